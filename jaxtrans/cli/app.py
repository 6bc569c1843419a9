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
from jaxtrans.cli.each import endings, run_each
from jaxtrans.cli.options import (
    Folder,
    Formats,
    Highest,
    Inputs,
    Instruments,
    Lowest,
    Model,
    Overwrite,
    Parts,
    Performances,
    ProfileFile,
    Seed,
)
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.pitch import HIGHEST_KEY, HIGHEST_MELODY, LOWEST_KEY, LOWEST_MELODY
from jaxtrans.formats.atomic import check_free

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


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
    inputs: Inputs,
    output: Folder = Path(),
    formats: Formats = "mid",
    model: Model = None,
    instruments: Instruments = None,
    parts: Parts = None,
    profile: ProfileFile = None,
    seed: Seed = 0,
    lowest_pitch: Lowest = LOWEST_KEY,
    highest_pitch: Highest = HIGHEST_KEY,
    shortest_note_s: Annotated[float, Option(help="Leave out shorter notes.")] = 0.0,
    least_confidence: Annotated[
        float | None, Option(help="Leave out less certain notes.", show_default="the model's best")
    ] = None,
    samples: Annotated[int, Option(help="Posterior draws to keep in the JSON (events).")] = 0,
    bends: Annotated[bool, Option("--bends", help="Write pitch bends (events).")] = False,
    prior: Annotated[
        str | None,
        Option(help="One of the model's priors; its page lists them."),
    ] = None,
    inference: Annotated[
        str | None,
        Option(help="em, vb or gibbs (intensity, variance); greedy or metropolis (oscillator)."),
    ] = None,
    onsets: Annotated[
        Path | None, Option(help="Notes whose onsets are known (performance).")
    ] = None,
    tempo_map: Annotated[
        bool, Option("--tempo-map", help="Give MIDI the beats and bars found.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Turn recordings into notes: X.wav becomes OUTPUT/X.mid."""
    run_each(
        "transcribe",
        inputs,
        output,
        endings(f"{formats},json" if samples else formats),  # only JSON holds the draws
        overwrite,
        model=model,
        instruments=instruments,
        parts=parts,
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
        onsets=onsets,
        tempo_map=tempo_map,
    )


@app.command()
def pitch(
    inputs: Inputs,
    output: Folder = Path(),
    formats: Formats = "csv",
    profile: ProfileFile = None,
    lowest_pitch: Lowest = LOWEST_MELODY,
    highest_pitch: Highest = HIGHEST_MELODY,
    overwrite: Overwrite = False,
) -> None:
    """Track one voice or instrument: its contour in X.f0.csv, and its notes in X.csv."""
    run_each(
        "pitch",
        inputs,
        output,
        ["f0.csv", *endings(formats)],
        overwrite,
        profile=profile,
        lowest_pitch=lowest_pitch,
        highest_pitch=highest_pitch,
    )


@app.command()
def chord(
    inputs: Inputs,
    output: Folder = Path(),
    formats: Formats = "csv",
    notes: Annotated[int | None, Option(help="How many notes there are, if known.")] = None,
    prior: Annotated[str, Option(help="envelope, piano, constant or flat.")] = "envelope",
    draws: Annotated[int, Option(help="Kept from each chain; more give better intervals.")] = 96,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Find the notes of one steady sound. The json format adds the posterior."""
    run_each(
        "chord",
        inputs,
        output,
        endings(formats),
        overwrite,
        notes=notes,
        prior=prior,
        draws=draws,
        seed=seed,
    )


@app.command()
def separate(
    inputs: Inputs,
    output: Folder = Path(),
    instruments: Instruments = None,
    parts: Parts = None,
    model: Model = None,
    profile: ProfileFile = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Write each part's audio: X.violin.wav and so on, and X.residual.wav."""
    run_each(
        "separate",
        inputs,
        output,
        ["residual.wav"],
        overwrite,
        instruments=instruments,
        parts=parts,
        model=model,
        profile=profile,
        seed=seed,
    )


@app.command()
def beats(
    inputs: Performances,
    output: Folder = Path(),
    formats: Annotated[
        str, Option("--format", help="Also mid, musicxml or json, with beats.")
    ] = "",
    model: Model = None,
    profile: ProfileFile = None,
    overwrite: Overwrite = False,
) -> None:
    """Find beats, downbeats and tempo, in X.beats.csv."""
    run_each(
        "beats",
        inputs,
        output,
        ["beats.csv", *endings(formats)],
        overwrite,
        model=model,
        profile=profile,
    )


@app.command()
def follow(
    inputs: Performances,
    score: Annotated[Path, Option(help="MIDI or MusicXML.")],
    output: Folder = Path(),
    offline: Annotated[bool, Option("--offline", help="Use later input too.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Follow a performance through its score, in X.alignment.csv."""
    run_each("follow", inputs, output, ["alignment.csv"], overwrite, score=score, offline=offline)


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
