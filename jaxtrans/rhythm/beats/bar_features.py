"""Onsets described by the beats that they fall in, for the network's second reading of the notes.

Once the beats are known, music can be compared with itself a whole number of beats away, whatever
the rubato. Figures and accents recur at the length of a bar.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import uniform_filter1d

from jaxtrans.rhythm.beats.note_features import Onsets, Played

Rows = Float[np.ndarray, "beat _value"]

_EARLY = 0.08  # of a beat; a note this much before one is counted with it
_DIVISIONS = (0, 1 / 3, 1 / 2, 2 / 3, 1)  # the phases that tell simple metres from compound ones
_CELLS = 12  # in a beat's pattern, to hold both its quarters and its thirds
_LAGS = (1, 2, 3, 4, 5, 6, 8, 9, 12)  # in beats
_BARS = (2, 3, 4, 5)  # the lengths of bar that are tried
_NEARBY = 33  # beats over which a likeness is averaged: eight bars or more
NUM_BAR_FEATURES = 63


def bar_features(
    notes: Played, onsets: Onsets, position: Float[np.ndarray, " onset"]
) -> Float[np.ndarray, "onset feature"]:
    """Each onset's phase, then the accents and the repetitions around its beat.

    ``position`` is in beats, and is not negative.
    """
    position = position + _EARLY
    beat, phase = position.astype(int), position % 1 - _EARLY
    at = np.repeat(position, np.diff(onsets.first, append=len(notes.pitch)))
    beat, at = beat - beat[0], at - beat[0]
    chroma = _unit(_totals(at.astype(int), notes.pitch % 12, 12, np.ones(len(at))))
    accents = _accents(notes, at, chroma)

    by_beat = [accents, _likeness(chroma), *map(_likeness, _patterns(notes, at))]
    for length in _BARS:
        others = np.mean([_moved(accents, n * length) for n in (-3, -2, -1, 1, 2, 3)], axis=0)
        by_beat += [1.5 * others[:, :3], 3 * _nearby(others * accents)[:, :3]]
    phases = [np.exp(-0.5 * ((phase - each) / 0.06) ** 2) for each in _DIVISIONS]
    columns = np.ones(len(beat)), *phases, np.sin(2 * np.pi * phase), np.hstack(by_beat)[beat]
    return np.column_stack(columns).astype(np.float32).clip(-4, 4)


def _patterns(notes: Played, at: Float[np.ndarray, " note"]) -> tuple[Rows, Rows]:
    """Where notes are struck in each beat, low and high, and the shape that their pitches make."""
    beat = at.astype(int)
    cell = ((at % 1 - _EARLY) * _CELLS).round().clip(0, _CELLS - 1).astype(int)
    ones, high = np.ones(len(at)), notes.pitch > np.median(notes.pitch)
    rhythm = np.sqrt(_totals(beat, cell + _CELLS * high, 2 * _CELLS, ones))
    counts, sums = (_totals(beat, cell, _CELLS, each) for each in (ones, notes.pitch))
    middle = sums.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True).clip(1)
    shape = (counts > 0) * np.tanh((sums / counts.clip(1) - middle) / 4)
    return _unit(_blurred(rhythm)), _unit(_blurred(shape))


def _accents(notes: Played, at: Float[np.ndarray, " note"], chroma: Rows) -> Rows:
    """How much each beat stands out: by new harmony, length, weight, bass and loudness."""
    on_beat = at % 1 < 2 * _EARLY

    def most(values: np.ndarray) -> np.ndarray:
        each = np.zeros(len(chroma))
        np.maximum.at(each, at[on_beat].astype(int), values[on_beat])
        return each

    before = _unit(_moved(chroma, 1) + 0.7 * _moved(chroma, 2))
    after = _unit(chroma + 0.7 * _moved(chroma, -1))
    bass, loudness = most(128 - notes.pitch) / 12, most(notes.velocity) / 12
    size = np.sqrt(np.bincount(at.astype(int), on_beat))
    length = np.log1p(4 * most(notes.release_s - notes.onset_s).clip(max=4))
    accents = np.c_[-(before * after).sum(axis=1), length, size + bass + loudness, bass, loudness]
    accents -= uniform_filter1d(accents, 7, axis=0)
    return accents / np.sqrt(_nearby(accents**2) + 1e-3)


def _likeness(rows: Rows) -> Float[np.ndarray, "beat lag"]:
    """How well the beats nearby match those at each lag, against the other lags."""
    matches = [(rows * (_moved(rows, lag) + _moved(rows, -lag))).sum(axis=1) for lag in _LAGS]
    nearby = _nearby(np.stack(matches, axis=1))
    return 6 * (nearby - nearby.mean(axis=1, keepdims=True))


def _totals(
    beat: Int[np.ndarray, " note"], column: Int[np.ndarray, " note"], width: int, values: np.ndarray
) -> Rows:
    return np.bincount(beat * width + column, values, (beat[-1] + 1) * width).reshape(-1, width)


def _moved(rows: Rows, lag: int) -> Rows:
    """Later by so many beats, with zeros beyond the ends."""
    source = np.arange(len(rows)) - lag
    return rows.take(source, axis=0, mode="clip") * ((source >= 0) & (source < len(rows)))[:, None]


def _nearby(rows: Rows) -> Rows:
    return uniform_filter1d(rows, _NEARBY, axis=0)


def _blurred(rows: Rows) -> Rows:
    return rows + 0.5 * (np.roll(rows, 1, axis=1) + np.roll(rows, -1, axis=1))


def _unit(rows: Rows) -> Rows:
    return rows / np.sqrt((rows**2).sum(axis=1, keepdims=True) + 1e-6)
