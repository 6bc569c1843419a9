"""Simulated performances of scores, and real ones, with the place of every note in its bar."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.random import Generator
from scipy.signal import lfilter

from jaxtrans.rhythm.beats.note_features import Played
from jaxtrans.training.rhythm.scores import BAR, TrainingScore

Option = TypeVar("Option")

_PERIODS_S = 0.25, 2.6  # the range of simulated beats
_SIGNATURES = {"op10": (2, 4), "op38": (6, 8), "K331": (6, 8), "D783": (3, 4)}  # of Vienna 4x22


class BeatGrid(NamedTuple):
    """A score's beats. ``unit`` is a beat's note value less its dot, such as 4 for a quarter."""

    quarter: Float[np.ndarray, " beat"]
    bar: Int[np.ndarray, " beat"]
    place: Int[np.ndarray, " beat"]
    per_bar: Int[np.ndarray, " beat"]
    compound: Bool[np.ndarray, " beat"]
    unit: Int[np.ndarray, " beat"]


class SimulatedPerformance(NamedTuple):
    """``position`` is each note's place in the score, in beats of ``grid``."""

    notes: Played
    part: Int[np.ndarray, " note"]
    position: Float[np.ndarray, " note"]
    grid: BeatGrid
    beat_s: Float[np.ndarray, " beat"]


def pick(rng: Generator, choices: Sequence[Option]) -> Option:
    return choices[int(rng.integers(len(choices)))]


def grid_of(bars: np.ndarray) -> BeatGrid:
    """The beats of a table of bars, with one to spare at each end. A pickup ends on its barline."""
    rows, after_short = [], True
    for bar, (start, length, _, numerator, denominator, _) in enumerate(bars.tolist()):
        compound = numerator in (6, 9, 12)
        per_bar = numerator // 3 if compound else numerator
        full = 4 * numerator / denominator
        short = length < full - 1e-3
        missing = full - length if short and after_short else 0
        for index in range(-per_bar if bar == 0 else 0, int(per_bar * length / full) + 2 * per_bar):
            quarter = index * full / per_bar - missing
            lead = full / per_bar if bar == 0 else 0
            tail = 2 * full / per_bar if bar == len(bars) - 1 else 0
            if -lead - 1e-3 < quarter < length + tail - 1e-3:
                unit = denominator // 2 if compound else denominator
                rows.append((start + quarter, bar, index % per_bar, per_bar, compound, unit))
        after_short = short and not missing
    return BeatGrid._make(map(np.array, zip(*rows, strict=True)))


def perform(
    rng: Generator,
    score: TrainingScore,
    rubatos: Sequence[np.ndarray],
    *,
    freedom: float,
    swing: tuple[int, float] = (1, 0.5),
) -> SimulatedPerformance:
    """Play a score.

    Args:
        rubatos: Real players' log tempo from each onset to the next, as ``rubato`` gives it.
        freedom: Zero is a metronome, and one is a Romantic pianist.
        swing: Into how many pairs a beat is divided, and the share of a pair that its first takes.
    """
    notes, grid = score.notes, grid_of(score.bars)
    beats = np.arange(len(grid.quarter))
    start, stop = (
        _swung(np.interp(quarter, grid.quarter, beats).round(4), *swing)
        for quarter in (notes["start"], notes["start"] + notes["length"])
    )
    knots = np.union1d(start, beats)
    beat = knots[:-1].astype(int)
    written = np.log(60 * np.diff(grid.quarter) / score.bars["quarters_a_minute"][grid.bar[:-1]])
    period = written.clip(*np.log(_PERIODS_S))[beat]
    period += freedom * _expression(rng, grid, knots, rubatos)
    if rng.random() < 0.1:  # a new section, in another tempo
        period[rng.integers(len(period)) :] += rng.normal(0, 0.3)
    spans_s = np.diff(knots) * np.exp(period)
    for end in np.unique(stop[notes["fermata"]]):
        spans_s[max(np.searchsorted(knots, end) - 1, 0)] += rng.uniform(0.2, 1.5)
    times_s = np.r_[0, np.cumsum(spans_s)]

    onset_s, release_s = np.interp(start, knots, times_s), np.interp(stop, knots, times_s)
    release_s = _articulated(rng, notes, onset_s, release_s)
    onset_s = _loosened(rng, notes, onset_s, np.searchsorted(knots, start), freedom)
    position = np.where(notes["grace"], np.interp(onset_s, times_s, knots), start)
    velocity = _dynamics(rng, notes, grid, start, stop, freedom)
    order = np.argsort(onset_s, kind="stable")
    played = Played(onset_s, np.maximum(release_s, onset_s + 0.04), notes["pitch"], velocity)
    return SimulatedPerformance(
        Played._make(each[order] for each in played),
        notes["part"][order],
        position[order],
        grid,
        np.interp(beats, knots, times_s),
    )


def _swung(position: np.ndarray, pairs: int, share: float) -> np.ndarray:
    whole, part = np.divmod(position * pairs, 1)
    thirds = np.isclose(part * 3, np.round(part * 3), atol=0.01)  # triplets are played as written
    return (whole + np.where(thirds, part, np.interp(part, [0, 0.5, 1], [0, share, 1]))) / pairs


def _drift(rng: Generator, count: int, memory: float) -> np.ndarray:
    """An autoregressive process of unit variance."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=count))


def _expression(
    rng: Generator, grid: BeatGrid, knots: np.ndarray, rubatos: Sequence[np.ndarray]
) -> np.ndarray:
    """The log period's departure from the written one, from each knot to the next."""
    beat, count = knots[:-1].astype(int), len(grid.place)
    by_beat = 0.08 * _drift(rng, count, 0.95) + rng.uniform(0, 0.05) * rng.normal(size=count)
    by_beat += rng.normal(0, 0.025, 16)[grid.place % 16]  # a lilt that every bar shares
    bars = np.cumsum(grid.place == 0) - 1 + grid.place / grid.per_bar
    phrase = np.interp(knots[:-1], np.arange(count), bars) / rng.choice([1, 2, 4, 4, 8]) % 1
    arch = rng.uniform(0, 0.2) * (2 * phrase - 1) ** 4
    real = np.resize(np.roll(pick(rng, rubatos), rng.integers(999)), len(beat))
    before_bar = (knots[1:] % 1 == 0) & (grid.place[knots[1:].astype(int)] == 0)
    lingering = rng.uniform(0, 0.1) * before_bar + rng.uniform(-0.02, 0.07) * (knots[:-1] % 1 == 0)
    breaths = before_bar * (rng.random(len(beat)) < 0.08) * rng.exponential(0.3, len(beat))
    return by_beat[beat] + arch + rng.uniform(0.2, 0.9) * real + lingering + breaths


def _articulated(
    rng: Generator, notes: np.ndarray, onset_s: np.ndarray, release_s: np.ndarray
) -> np.ndarray:
    """Players shorten notes, some values more than others, and overlap them in legato."""
    _, kind = np.unique(notes["length"] + 100 * notes["part"], return_inverse=True)
    detached = rng.random(kind.max() + 1) < rng.choice([0, 0.15, 0.5])
    share = np.where(detached, rng.uniform(0.3, 0.7), rng.uniform(0.8, 1.05))[kind]
    share *= rng.lognormal(0, rng.choice([0.02, 0.15, 0.3]), len(notes))
    held_s = (release_s - onset_s) * share.clip(max=1.3)
    return onset_s + np.where(notes["staccato"], np.minimum(held_s / 2, 0.14), held_s)


def _loosened(
    rng: Generator, notes: np.ndarray, onset_s: np.ndarray, chord: np.ndarray, freedom: float
) -> np.ndarray:
    """Motor noise, a melody that leads, rolled chords, and grace notes before their beat."""
    spread_s = rng.uniform(0, 0.014) + 0.006 * min(freedom, 1)
    onset_s = onset_s + spread_s * rng.normal(size=chord.max() + 1)[chord]
    onset_s += rng.uniform(0.3, 1) * spread_s * rng.standard_t(5, len(notes))
    height = (notes["pitch"] - 60) / 24
    rolled = rng.random(chord.max() + 1) < 0.02 * freedom
    onset_s += height * np.where(rolled[chord], 0.07, -rng.uniform(0, 0.015) * freedom)
    return onset_s - notes["grace"] * rng.uniform(0.05, 0.18, len(notes))


def _dynamics(
    rng: Generator,
    notes: np.ndarray,
    grid: BeatGrid,
    start: np.ndarray,
    stop: np.ndarray,
    freedom: float,
) -> np.ndarray:
    """Steady players may stress the metre, while free ones hardly do."""
    beat, on_beat = start.astype(int), start % 1 == 0
    place, per_bar = grid.place[beat], grid.per_bar[beat]
    stress = on_beat * (0.4 + 0.6 * (place == 0) + 0.2 * ((place == 2) & (per_bar == 4)))
    marked = rng.random() < (0.6 if freedom < 0.3 else 0.1)
    velocity = rng.uniform(50, 80) + stress * (rng.uniform(8, 28) if marked else rng.uniform(0, 5))
    velocity += rng.uniform(0, 12) * _drift(rng, len(grid.place), 0.9)[beat]
    velocity += rng.uniform(0, 0.6) * (notes["pitch"] - 60) + rng.normal(0, 5, 32)[notes["part"]]
    velocity += rng.uniform(0, 4) * np.log2((stop - start).clip(0.2, 2))
    velocity += rng.uniform(2, 8) * rng.normal(size=len(notes))
    return velocity.clip(15, 127)


def read_match(path: Path) -> SimulatedPerformance:
    """A performance from Vienna 4x22, whose notes have their places in the score."""
    numerator, denominator = next(each for name, each in _SIGNATURES.items() if name in path.name)
    names = ("onset_s", "release_s", "pitch", "velocity", "onset_beat")
    with path.open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if all(row[name] for name in names)]
    table = np.array(sorted([float(row[name]) for name in names] for row in rows))
    length, quarter = 4 * numerator / denominator, table[:, 4] * 4 / denominator
    starts = np.arange(-length, quarter.max() + length, length)
    grid = grid_of(np.array([(at, length, 0, numerator, denominator, 0) for at in starts], BAR))
    position = np.interp(quarter, grid.quarter, np.arange(len(grid.quarter))).round(4)
    beat_s = np.interp(np.arange(len(grid.quarter)), *_chord_times(position, table[:, 0]))
    notes = Played(table[:, 0], table[:, 1], table[:, 2].astype(int), table[:, 3])
    return SimulatedPerformance(notes, np.zeros(len(table), int), position, grid, beat_s)


def rubato(performance: SimulatedPerformance) -> np.ndarray:
    """The log period from each onset to the next, about its median."""
    position, time_s = _chord_times(performance.position, performance.notes.onset_s)
    period = np.log(np.diff(time_s).clip(0.01) / np.diff(position))
    return (period - np.median(period)).clip(-0.5, 1.0)


def _chord_times(position: np.ndarray, onset_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    places = np.unique(position)
    times_s = [np.median(onset_s[position == place]) for place in places]
    return places, np.maximum.accumulate(times_s)
