"""The ``jaxtrans`` command. Tasks load when they are called, so ``--help`` does not import JAX."""

import json
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import jaxtrans
from jaxtrans.cli import process
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.pitch import HIGHEST_KEY, LOWEST_KEY
from jaxtrans.formats.atomic import check_free
from jaxtrans.formats.dispatch import check_format
from jaxtrans.models.family import DEFAULT_MODEL, MODELS

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

Model = Annotated[
    str | None, Option(help=f"One of {', '.join(MODELS)}.", show_default=DEFAULT_MODEL)
]
ProfileFile = Annotated[
    Path | None, Option(help="A profile from `learn`. It brings its own model.")
]
Seed = Annotated[int, Option(help="Fixes whatever is drawn at random.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace outputs that exist.")]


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
def transcribe(
    inputs: Annotated[list[Path], Argument(help="Audio files.")],
    output: Annotated[Path, Option("-o", "--output", help="The folder for results.")] = Path(),
    formats: Annotated[str, Option("--format", help="Any of mid,csv,json,png.")] = "mid",
    model: Model = None,
    profile: ProfileFile = None,
    seed: Seed = 0,
    lowest_pitch: Annotated[int, Option(help="The lowest MIDI pitch to report.")] = LOWEST_KEY,
    highest_pitch: Annotated[int, Option(help="The highest MIDI pitch to report.")] = HIGHEST_KEY,
    shortest_note_s: Annotated[float, Option(help="Leave out shorter notes.")] = 0.0,
    least_confidence: Annotated[
        float | None, Option(help="Leave out less certain notes.", show_default="the model's best")
    ] = None,
    samples: Annotated[int, Option(help="Posterior draws to keep in the JSON (events).")] = 0,
    bends: Annotated[bool, Option("--bends", help="Write pitch bends (events).")] = False,
    prior: Annotated[
        str | None, Option(help="independent, markov or decay (intensity, variance).")
    ] = None,
    inference: Annotated[str | None, Option(help="em, vb or gibbs (intensity, variance).")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Turn recordings into notes: X.wav becomes OUTPUT/X.mid."""
    names = list(dict.fromkeys(name.strip().lower() for name in formats.split(",")))
    if samples and "json" not in names:
        names.append("json")  # the one format that holds the draws
    for name in names:
        check_format(name)
    _check_distinct(inputs)
    failures: list[str] = []
    for path in dict.fromkeys(inputs):
        targets = [output / f"{path.stem}.{name}" for name in names]
        try:
            for target in targets:
                check_free(target, overwrite=overwrite)
            result = jaxtrans.transcribe(
                path,
                model=model,
                profile=profile,
                seed=seed,
                lowest_pitch=lowest_pitch,
                highest_pitch=highest_pitch,
                shortest_note_s=shortest_note_s,
                least_confidence=least_confidence,
                samples=samples,
                bends=bends,
                prior=prior,
                inference=inference,
            )
            for target in targets:
                result.save(target, overwrite=overwrite)
        except JaxtransError as error:
            if str(error) not in failures:  # a bad option fails every file alike
                process.say(f"error: {error}")
            failures.append(str(error))
        else:
            print(f"{path}: {len(result)} notes -> {', '.join(map(str, targets))}")
    raise typer.Exit(1 if failures else 0)


def _check_distinct(inputs: list[Path]) -> None:
    first: dict[str, Path] = {}
    for path in inputs:
        if (other := first.setdefault(path.stem, path)) != path:
            raise JaxtransError(f"{other} and {path} would share an output; give each its own -o")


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
) -> None:
    """Score notes against a reference, and print JSON."""
    scores = jaxtrans.evaluate(reference, estimate)
    print(json.dumps({name: round(value, 4) for name, value in scores.items()}, indent=2))


def main() -> None:
    process.use_compile_cache()
    with warnings.catch_warnings():
        process.show_warnings_plainly()
        try:
            app(prog_name="jaxtrans")
        except JaxtransError as error:
            process.say(f"error: {error}")
            sys.exit(1)
