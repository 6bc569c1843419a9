"""The arguments that several commands share, and the groups in which --help lists them."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxtrans.models.family import DEFAULT_MODEL, MODELS

OUTPUT, MUSIC, EXCERPT = "Output", "What you know of the music", "Excerpt"
DAMAGE = "What to mend"
NOTES, MODEL, RUNNING = "Which notes to report", "Model", "Running"


def option(group: str, metavar: str, text: str, *names: str, default: str | bool = True) -> Any:
    """``default`` is what --help shows as the default, if not the value itself."""
    return Option(*names, help=text, metavar=metavar, rich_help_panel=group, show_default=default)


def flag(group: str, name: str, text: str) -> Any:
    return option(group, "", text, name, default=False)


def argument(metavar: str, text: str) -> Any:
    return Argument(help=text, metavar=metavar, show_default=False)


Inputs = Annotated[list[Path], argument("AUDIO...", "Audio or video files, or folders of them.")]
Performances = Annotated[
    list[Path], argument("INPUT...", "Audio, or MIDI or other files of notes; or folders.")
]
OutputPath = Annotated[
    str,
    option(
        OUTPUT, "PATH", "A folder; or, for one input, a file such as song.mid.", "-o", "--output"
    ),
]
SoundOutput = Annotated[
    str, option(OUTPUT, "PATH", "A folder; or, for one input, a .wav file.", "-o", "--output")
]
Folder = Annotated[str, option(OUTPUT, "FOLDER", "The folder for results.", "-o", "--output")]
Overwrite = Annotated[bool, flag(OUTPUT, "--overwrite", "Redo the work, and replace any output.")]


def formats(usual: str | bool) -> Any:
    text = "The notes' formats: any of mid, csv, json, musicxml, png, html, with commas between."
    return option(OUTPUT, "LIST", text, "--format", default=usual)


Instruments = Annotated[
    str | None,
    option(MUSIC, "LIST", "Each part's instrument or family, as in violin,drums; or auto."),
]
PartCount = Annotated[
    int | None, option(MUSIC, "N", "How many parts, if their instruments are unknown.")
]
A4 = Annotated[
    float | None, option(MUSIC, "HZ", "The reference pitch, such as 415.", "--a4", default="440")
]
Bpm = Annotated[float | None, option(MUSIC, "BPM", "Roughly the tempo.", "--bpm")]
Metre = Annotated[
    str | None, option(MUSIC, "N/N", "The time signature, such as 6/8.", "--metre", "--meter")
]
KeyName = Annotated[str | None, option(MUSIC, "KEY", 'The key, such as "F# minor".', "--key")]

Start = Annotated[
    float, option(EXCERPT, "SECONDS", "Start here. Times stay on the recording's clock.")
]
End = Annotated[float | None, option(EXCERPT, "SECONDS", "Stop here.")]

Lowest = Annotated[int, option(NOTES, "MIDI", "The lowest pitch to report.")]
Highest = Annotated[int, option(NOTES, "MIDI", "The highest pitch to report.")]

ModelName = Annotated[
    str | None, option(MODEL, "NAME", f"One of {', '.join(MODELS)}.", default=DEFAULT_MODEL)
]
ProfileFile = Annotated[
    Path | None, option(MODEL, "FILE", "A profile from learn, or a saved model.")
]
Seed = Annotated[int, option(MODEL, "N", "Fixes whatever is drawn at random.")]

Workers = Annotated[int, option(RUNNING, "N", "How many local processes share the files.")]
Scheduler = Annotated[
    str | None, option(RUNNING, "ADDRESS", "A Dask scheduler, whose workers share the files.")
]
Device = Annotated[
    str | None, option(RUNNING, "KIND", "auto, cpu, gpu or tpu; prints what was used.")
]
