"""The commands that turn each of many files into results. Every argument goes on to ``batch``."""

from pathlib import Path
from typing import Annotated

import typer

from jaxtrans.cli import options as shared
from jaxtrans.cli.each import run_each
from jaxtrans.cli.help import Command
from jaxtrans.cli.options import DAMAGE, MODEL, MUSIC, NOTES, OUTPUT, flag, option
from jaxtrans.core.music.pitch import HIGHEST_KEY, HIGHEST_TRACKED, LOWEST_KEY

app = typer.Typer()


@app.command(cls=Command)
def transcribe(
    inputs: shared.Inputs,
    output: shared.OutputPath = ".",
    formats: Annotated[str | None, shared.formats("mid")] = None,
    bends: Annotated[bool, flag(OUTPUT, "--bends", "Write pitch bends.")] = False,
    tempo_map: Annotated[
        bool, flag(OUTPUT, "--tempo-map", "Give MIDI the beats and bars found.")
    ] = False,
    samples: Annotated[int, option(OUTPUT, "N", "Posterior draws to keep in the JSON.")] = 0,
    overwrite: shared.Overwrite = False,
    instruments: shared.Instruments = None,
    parts: shared.PartCount = None,
    a4: shared.A4 = None,
    bpm: shared.Bpm = None,
    metre: shared.Metre = None,
    key: shared.KeyName = None,
    given: Annotated[
        Path | None, option(MUSIC, "FILE", "Notes known to be right; the rest is inferred.")
    ] = None,
    ruled_out: Annotated[Path | None, option(MUSIC, "FILE", "Notes known to be wrong.")] = None,
    onsets: Annotated[
        Path | None, option(MUSIC, "FILE", "Notes whose onsets are known (performance).")
    ] = None,
    start_s: shared.Start = 0.0,
    end_s: shared.End = None,
    lowest_pitch: shared.Lowest = LOWEST_KEY,
    highest_pitch: shared.Highest = HIGHEST_KEY,
    shortest_note_s: Annotated[float, option(NOTES, "SECONDS", "Leave out shorter notes.")] = 0.0,
    least_confidence: Annotated[
        float | None,
        option(NOTES, "CHANCE", "Leave out less certain notes.", default="the model's best"),
    ] = None,
    model: shared.ModelName = None,
    profile: shared.ProfileFile = None,
    prior: Annotated[
        str | None, option(MODEL, "NAME", "One of the model's priors; its page lists them.")
    ] = None,
    inference: Annotated[
        str | None,
        option(
            MODEL, "NAME", "em, vb, gibbs (intensity, variance); greedy, metropolis (oscillator)."
        ),
    ] = None,
    seed: shared.Seed = 0,
    workers: shared.Workers = 1,
    scheduler: shared.Scheduler = None,
    device: shared.Device = None,
) -> None:
    """Turn recordings into notes: X.wav becomes X.mid."""
    run_each("transcribe", **locals())


@app.command(cls=Command)
def pitch(
    inputs: shared.Inputs,
    output: shared.OutputPath = ".",
    formats: Annotated[str | None, shared.formats("csv")] = None,
    overwrite: shared.Overwrite = False,
    lowest_pitch: shared.Lowest = LOWEST_KEY,
    highest_pitch: shared.Highest = HIGHEST_TRACKED,
    a4: shared.A4 = None,
    start_s: shared.Start = 0.0,
    end_s: shared.End = None,
    profile: shared.ProfileFile = None,
    workers: shared.Workers = 1,
    scheduler: shared.Scheduler = None,
    device: shared.Device = None,
) -> None:
    """Track one voice or instrument: its contour in X.f0.csv, and its notes in X.csv."""
    run_each("pitch", **locals())


@app.command(cls=Command)
def chord(
    inputs: shared.Inputs,
    output: shared.OutputPath = ".",
    formats: Annotated[str | None, shared.formats("csv")] = None,
    overwrite: shared.Overwrite = False,
    notes: Annotated[int | None, option(MUSIC, "N", "How many notes there are.")] = None,
    a4: shared.A4 = None,
    start_s: shared.Start = 0.0,
    end_s: shared.End = None,
    prior: Annotated[
        str, option(MODEL, "NAME", "envelope, piano, constant, flat or waveform.")
    ] = "envelope",
    draws: Annotated[
        int, option(MODEL, "N", "Kept from each chain; more give better intervals.")
    ] = 96,
    seed: shared.Seed = 0,
    workers: shared.Workers = 1,
    scheduler: shared.Scheduler = None,
    device: shared.Device = None,
) -> None:
    """Find the notes of one steady sound. The json format adds the posterior."""
    run_each("chord", **locals())


@app.command(cls=Command)
def separate(
    inputs: shared.Inputs,
    output: shared.Folder = ".",
    formats: Annotated[str | None, shared.formats(False)] = None,
    overwrite: shared.Overwrite = False,
    instruments: shared.Instruments = None,
    parts: shared.PartCount = None,
    given: Annotated[
        Path | None, option(MUSIC, "FILE", "The notes; each of their instruments is a part.")
    ] = None,
    score: Annotated[
        Path | None, option(MUSIC, "FILE", "The same from a score, which is aligned first.")
    ] = None,
    a4: shared.A4 = None,
    start_s: shared.Start = 0.0,
    end_s: shared.End = None,
    model: shared.ModelName = None,
    profile: shared.ProfileFile = None,
    seed: shared.Seed = 0,
    workers: shared.Workers = 1,
    scheduler: shared.Scheduler = None,
    device: shared.Device = None,
) -> None:
    """Write each part's audio: X.violin.wav and so on, and X.residual.wav."""
    run_each("separate", **locals())


@app.command(cls=Command)
def restore(
    inputs: shared.Inputs,
    output: shared.SoundOutput = ".",
    overwrite: shared.Overwrite = False,
    gaps: Annotated[
        Path | None, option(DAMAGE, "FILE", "More stretches to replace, as onset_s,offset_s rows.")
    ] = None,
    denoise: Annotated[bool, flag(DAMAGE, "--denoise", "Take out steady noise too.")] = False,
    workers: shared.Workers = 1,
    scheduler: shared.Scheduler = None,
    device: shared.Device = None,
) -> None:
    """Mend dropouts, clipping and clicks, in X.restored.wav."""
    run_each("restore", **locals())


@app.command(cls=Command)
def edit(
    inputs: shared.Inputs,
    before: Annotated[Path, option(MUSIC, "FILE", "The recording's notes.", default=False)],
    after: Annotated[
        Path, option(MUSIC, "FILE", "The same, with some removed or changed.", default=False)
    ],
    output: shared.SoundOutput = ".",
    overwrite: shared.Overwrite = False,
    a4: shared.A4 = None,
    workers: shared.Workers = 1,
    scheduler: shared.Scheduler = None,
    device: shared.Device = None,
) -> None:
    """Take notes out, or change their pitch or loudness, in X.edited.wav."""
    run_each("edit", **locals())


@app.command(cls=Command)
def beats(
    inputs: shared.Performances,
    output: shared.OutputPath = ".",
    formats: Annotated[str | None, shared.formats(False)] = None,
    overwrite: shared.Overwrite = False,
    bpm: shared.Bpm = None,
    metre: shared.Metre = None,
    key: shared.KeyName = None,
    a4: shared.A4 = None,
    start_s: shared.Start = 0.0,
    end_s: shared.End = None,
    model: shared.ModelName = None,
    profile: shared.ProfileFile = None,
    workers: shared.Workers = 1,
    scheduler: shared.Scheduler = None,
    device: shared.Device = None,
) -> None:
    """Find beats, downbeats and tempo, in X.beats.csv."""
    run_each("beats", **locals())


@app.command(cls=Command)
def follow(
    inputs: shared.Performances,
    score: Annotated[Path, option(MUSIC, "FILE", "The score: MIDI or MusicXML.", default=False)],
    output: shared.OutputPath = ".",
    formats: Annotated[str | None, shared.formats(False)] = None,
    overwrite: shared.Overwrite = False,
    a4: shared.A4 = None,
    start_s: shared.Start = 0.0,
    end_s: shared.End = None,
    offline: Annotated[bool, flag(MODEL, "--offline", "Use later input too.")] = False,
    workers: shared.Workers = 1,
    scheduler: shared.Scheduler = None,
    device: shared.Device = None,
) -> None:
    """Follow a performance through its score, in X.alignment.csv.

    The notes that --format writes are the score's, at the times when they were played.
    """
    run_each("follow", **locals())
