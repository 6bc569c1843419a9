"""The ``jaxtrans`` command. Tasks load when they are called, so ``--help`` does not import JAX."""

import json
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import jaxtrans
from jaxtrans.cli import files, process
from jaxtrans.cli.options import Model, Overwrite, ProfileFile, Seed
from jaxtrans.core.errors import JaxtransError
from jaxtrans.formats.atomic import check_free

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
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


@app.command()
def stream(
    rate: Annotated[float, Option(help="The sample rate, in Hz.")],
    model: Annotated[
        str | None, Option(help="events, or oscillator for one line with little delay.")
    ] = None,
    profile: ProfileFile = None,
) -> None:
    """Read 16-bit little-endian mono PCM on standard input, and print events as JSON lines."""
    live = jaxtrans.Stream(rate, model=model, profile=profile)
    with suppress(KeyboardInterrupt):
        for block in process.pcm_blocks():
            for event in live.feed(block):
                print(json.dumps(event._asdict()), flush=True)
    for event in live.finish():
        print(json.dumps(event._asdict()), flush=True)


@app.command()
def learn(
    paths: Annotated[list[Path], Argument(help="Audio files, or folders of them.")],
    output: Annotated[Path, Option("-o", "--output", help="The profile to write.")],
    model: Model = None,
    overwrite: Overwrite = False,
) -> None:
    """Learn an instrument from notes named by pitch, or from audio with aligned MIDI or CSV."""
    check_free(output, overwrite=overwrite)
    profile = jaxtrans.learn(paths, model=model)
    profile.save(output, overwrite=overwrite)
    print(f"{profile.model} profile -> {output}")


@app.command()
def synth(
    output: Annotated[Path, Option("-o", "--output", help="The .wav or .flac file to write.")],
    notes: Annotated[Path | None, Argument(help="MIDI, CSV or JSON to play.")] = None,
    model: Model = None,
    profile: ProfileFile = None,
    duration_s: Annotated[float, Option(help="The length of a draw from the prior.")] = 10.0,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Draw audio from a model. With no NOTES they come from its prior, and go to X.notes.csv."""
    truth = output.parent / f"{output.stem}.notes.csv"
    for target in [output] if notes else [output, truth]:
        check_free(target, overwrite=overwrite)
    result = jaxtrans.synth(notes, model=model, profile=profile, duration_s=duration_s, seed=seed)
    result.save(output, overwrite=overwrite)
    if not notes:
        result.transcription.save(truth, overwrite=overwrite)
    print(f"{len(result.transcription)} notes -> {output}")


@app.command()
def evaluate(
    reference: Annotated[Path, Argument(help="The true notes, or a folder of them.")],
    estimate: Annotated[Path, Argument(help="The notes to score, or a folder of them.")],
    model: Annotated[str | None, Option(help="ESTIMATE is audio, for this model to hear.")] = None,
) -> None:
    """Score notes against a reference, and print JSON."""
    scores = jaxtrans.evaluate(reference, estimate, model=model)
    print(json.dumps({name: round(value, 4) for name, value in scores.items()}, indent=2))


def main() -> None:
    process.use_compile_cache()
    process.print_any_name()
    with warnings.catch_warnings():
        process.show_warnings_plainly()
        try:
            app(prog_name="jaxtrans")
        except JaxtransError as error:
            process.say(f"error: {error}")
            sys.exit(1)
