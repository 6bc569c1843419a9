"""The commands that turn each of many files into results. Every argument goes on to ``batch``."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from jaxtrans.cli.each import run_each
from jaxtrans.cli.options import (
    Device,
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
    Scheduler,
    Seed,
    Workers,
)
from jaxtrans.core.pitch import HIGHEST_KEY, HIGHEST_MELODY, LOWEST_KEY, LOWEST_MELODY

app = typer.Typer()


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
    workers: Workers = 1,
    scheduler: Scheduler = None,
    device: Device = None,
) -> None:
    """Turn recordings into notes: X.wav becomes OUTPUT/X.mid."""
    run_each("transcribe", **locals())


@app.command()
def pitch(
    inputs: Inputs,
    output: Folder = Path(),
    formats: Formats = "csv",
    profile: ProfileFile = None,
    lowest_pitch: Lowest = LOWEST_MELODY,
    highest_pitch: Highest = HIGHEST_MELODY,
    overwrite: Overwrite = False,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    device: Device = None,
) -> None:
    """Track one voice or instrument: its contour in X.f0.csv, and its notes in X.csv."""
    run_each("pitch", **locals())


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
    workers: Workers = 1,
    scheduler: Scheduler = None,
    device: Device = None,
) -> None:
    """Find the notes of one steady sound. The json format adds the posterior."""
    run_each("chord", **locals())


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
    workers: Workers = 1,
    scheduler: Scheduler = None,
    device: Device = None,
) -> None:
    """Write each part's audio: X.violin.wav and so on, and X.residual.wav."""
    run_each("separate", **locals())


@app.command()
def beats(
    inputs: Performances,
    output: Folder = Path(),
    formats: Annotated[
        str, Option("--format", help="Also mid, musicxml or json, with beats.")
    ] = "",
    bpm: Annotated[float | None, Option(help="Roughly the tempo, if it is known.")] = None,
    model: Model = None,
    profile: ProfileFile = None,
    overwrite: Overwrite = False,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    device: Device = None,
) -> None:
    """Find beats, downbeats and tempo, in X.beats.csv."""
    run_each("beats", **locals())


@app.command()
def follow(
    inputs: Performances,
    score: Annotated[Path, Option(help="MIDI or MusicXML.")],
    output: Folder = Path(),
    offline: Annotated[bool, Option("--offline", help="Use later input too.")] = False,
    overwrite: Overwrite = False,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    device: Device = None,
) -> None:
    """Follow a performance through its score, in X.alignment.csv."""
    run_each("follow", **locals())
