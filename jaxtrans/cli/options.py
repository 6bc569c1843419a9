"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxtrans.models.family import DEFAULT_MODEL, MODELS

Inputs = Annotated[list[Path], Argument(help="Audio files, or folders of them.")]
Performances = Annotated[list[Path], Argument(help="Audio, or MIDI or other files of notes.")]
Folder = Annotated[Path, Option("-o", "--output", help="The folder for results.")]
Formats = Annotated[str, Option("--format", help="Any of mid,csv,json,musicxml,png,html.")]
Model = Annotated[
    str | None, Option(help=f"One of {', '.join(MODELS)}.", show_default=DEFAULT_MODEL)
]
ProfileFile = Annotated[
    Path | None, Option(help="A profile from `learn`. It brings its own model.")
]
Instruments = Annotated[
    str | None, Option(help="Each part's instrument or family, as in violin,reed.")
]
Parts = Annotated[int | None, Option(help="How many parts, if their instruments are unknown.")]
Seed = Annotated[int, Option(help="Fixes whatever is drawn at random.")]
Lowest = Annotated[int, Option(help="The lowest MIDI pitch to report.")]
Highest = Annotated[int, Option(help="The highest MIDI pitch to report.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Redo the work, and replace any output.")]
Workers = Annotated[int, Option(help="How many local processes share the files.")]
Scheduler = Annotated[str | None, Option(help="The address of a Dask scheduler to share them.")]
Device = Annotated[str | None, Option(help="auto, cpu, gpu or tpu; prints what was used.")]
