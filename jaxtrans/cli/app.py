"""The ``jaxtrans`` command. Tasks load when they are called, so ``--help`` does not import JAX."""

import json
import shlex
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, cast

import typer
from typer import Option

import jaxtrans
from jaxtrans.cli import files, process
from jaxtrans.cli import options as shared
from jaxtrans.cli.help import Command, Commands
from jaxtrans.cli.options import MODEL, OUTPUT, argument, option
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.limits import check_a4
from jaxtrans.core.runtime.cache import use_compile_cache
from jaxtrans.formats.atomic import check_free
from jaxtrans.formats.locks import locked

_BAD_USAGE = 2  # the status for arguments that cannot be parsed

app = typer.Typer(
    cls=Commands,
    rich_markup_mode=None,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="To start: jaxtrans transcribe song.mp3 -o song.mid",
)
app.registered_commands += files.app.registered_commands  # first in the help


def _print_version(asked: bool) -> None:
    if asked:
        print(jaxtrans.__version__)
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Bayesian music transcription in JAX."""


@app.command(cls=Command)
def stream(
    rate: Annotated[
        float | None, option("Input", "HZ", "The sample rate, if there is no WAV header.")
    ] = None,
    model: Annotated[
        str | None, option(MODEL, "NAME", "events, or oscillator for one line with little delay.")
    ] = None,
    profile: shared.ProfileFile = None,
    a4: shared.A4 = None,
    instruments: shared.Instruments = None,
) -> None:
    """Hear WAV or 16-bit mono samples on standard input, and print notes as JSON lines."""
    from jaxtrans.audio.sources.piped import Pipe

    def listener(rate_hz: float) -> "jaxtrans.Stream":
        return jaxtrans.Stream(
            rate_hz, model=model, profile=profile, a4=a4, instruments=instruments
        )

    check_a4(a4)
    live = None if rate is None else listener(rate)  # so that it compiles before the sound starts
    pipe = Pipe(cast(Any, sys.stdin.buffer))
    if (stated := pipe.encoding.rate) and stated != rate:
        if rate is not None:
            process.say(f"the WAV header's rate of {stated} Hz is used, not --rate {rate:g}")
        live = listener(stated)
    if live is None:
        raise JaxtransError("standard input has no WAV header, so give its sample rate with --rate")
    with suppress(KeyboardInterrupt):
        for block in pipe.blocks():
            for event in live.feed(block):
                print(json.dumps(event._asdict()), flush=True)
    process.interrupted.clear()  # Ctrl-C is the usual way to end a live input
    for event in live.finish():
        print(json.dumps(event._asdict()), flush=True)


@app.command(cls=Command)
def learn(
    paths: Annotated[list[Path], argument("AUDIO...", "Audio files, or folders of them.")],
    output: Annotated[
        Path, option(OUTPUT, "FILE", "The profile to write.", "-o", "--output", default=False)
    ],
    overwrite: shared.Overwrite = False,
    a4: shared.A4 = None,
    model: shared.ModelName = None,
) -> None:
    """Learn an instrument from notes named by pitch, or from audio with aligned MIDI or CSV."""
    check_free(output, overwrite=overwrite)
    profile = jaxtrans.learn(paths, model=model, a4=a4)
    profile.save(output, overwrite=overwrite)
    print(f"{profile.model} profile -> {output}")


@app.command(cls=Command)
def synth(
    output: Annotated[
        Path, option(OUTPUT, "FILE", "The .wav or .flac file.", "-o", "--output", default=False)
    ],
    notes: Annotated[Path | None, argument("[NOTES]", "MIDI, CSV or JSON to play.")] = None,
    duration_s: Annotated[
        float, option(OUTPUT, "SECONDS", "The length of a draw from the prior.")
    ] = 10.0,
    overwrite: shared.Overwrite = False,
    model: shared.ModelName = None,
    profile: shared.ProfileFile = None,
    seed: shared.Seed = 0,
) -> None:
    """Draw audio from a model. With no NOTES they come from its prior, and go to X.notes.csv."""
    truth = output.parent / f"{output.stem}.notes.csv"
    targets = [output] if notes else [output, truth]
    for target in targets:
        check_free(target, overwrite=overwrite)
    result = jaxtrans.synth(notes, model=model, profile=profile, duration_s=duration_s, seed=seed)
    with locked(output.parent):  # so that the sound and its notes come from one run
        for target in targets:
            check_free(target, overwrite=overwrite)
        result.save(output, overwrite=overwrite)
        if not notes:
            result.transcription.save(truth, overwrite=overwrite)
    print(f"{len(result.transcription)} notes -> {output}")


@app.command(cls=Command)
def evaluate(
    reference: Annotated[Path, argument("REFERENCE", "The true notes, or a folder of them.")],
    estimate: Annotated[Path, argument("ESTIMATE", "The notes to score, or a folder of them.")],
    model: Annotated[
        str | None, option(MODEL, "NAME", "ESTIMATE is audio, for this model to hear.")
    ] = None,
) -> None:
    """Score notes against a reference, and print JSON."""
    scores = jaxtrans.evaluate(reference, estimate, model=model)
    print(json.dumps({name: round(value, 4) for name, value in scores.items()}, indent=2))


def _catch_missing_command(arguments: list[str]) -> None:
    """For ``jaxtrans song.mp3``."""
    commands = {each.callback.__name__ for each in app.registered_commands if each.callback}
    first = arguments[0] if arguments else "-"
    if first in commands or first.startswith("-"):
        return
    if Path(first).suffix or Path(first).is_dir():
        line = shlex.join(["jaxtrans", "transcribe", *arguments])
        process.say(f"error: a command comes first. Did you mean: {line}")
        sys.exit(_BAD_USAGE)


def main() -> None:
    _catch_missing_command(sys.argv[1:])
    process.start_quickly()
    process.print_any_name()
    with process.stopping_on_interrupt(), warnings.catch_warnings():
        process.show_warnings_plainly()
        use_compile_cache()
        try:
            app(prog_name="jaxtrans")
        except JaxtransError as error:
            process.say(f"error: {error}")
            sys.exit(1)
