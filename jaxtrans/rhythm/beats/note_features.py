"""Notes gathered into onsets, each described for the beat network.

Nearly every feature is relative to the pace, register and loudness around it, and to its own bass
note, so that the network need not learn each tempo and each key apart.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxtrans.core.music.note import Note

Column = Float[np.ndarray, " onset"]

_TOGETHER_S = 0.035  # notes this close are one onset, which may spread over twice as long
_GAPS_S = 0.03, 4.0  # the shortest and longest times that are told apart
_NEIGHBOURS = 8  # onsets on each side that count as nearby
_REGISTER = 7  # semitones within which a later note takes over from an earlier one
_LOOK_AHEAD = 24  # notes that are searched for that one
_LAGS = (2, 3, 4, 6, 8, 9, 12, 16)  # the usual lengths of figures and bars, in onsets or in paces
_RATIOS = np.log([1 / 4, 1 / 3, 1 / 2, 2 / 3, 1, 3 / 2, 2, 3, 4])
NUM_HINTS = 10


class Played(NamedTuple):
    """Notes as columns, in order of onset."""

    onset_s: Float[np.ndarray, " note"]
    release_s: Float[np.ndarray, " note"]
    pitch: Int[np.ndarray, " note"]
    velocity: Float[np.ndarray, " note"]

    @classmethod
    def of(cls, notes: Sequence[Note]) -> Self:
        rows = np.reshape([(n.onset_s, n.key_up_s, n.pitch, n.velocity) for n in notes], (-1, 4))
        return cls(rows[:, 0], rows[:, 1], rows[:, 2].astype(int), rows[:, 3])


class Onsets(NamedTuple):
    """``first`` is each onset's first note. ``pace_s`` is the usual time between those nearby."""

    time_s: Column
    first: Int[np.ndarray, " onset"]
    gap_s: Column
    pace_s: Column


def gather(onset_s: Float[np.ndarray, " note"]) -> Onsets:
    """Join the notes that are struck together. There must be at least one."""
    firsts, times_s = [0], onset_s.tolist()
    for note, now_s in enumerate(times_s):
        apart = note > 0 and now_s - times_s[note - 1] > _TOGETHER_S
        if apart or now_s - times_s[firsts[-1]] > 2 * _TOGETHER_S:
            firsts.append(note)
    time_s = np.add.reduceat(onset_s, firsts) / np.diff(firsts, append=len(onset_s))
    gap_s = np.diff(time_s, append=time_s[-1] + 1).clip(*_GAPS_S)
    nearby = sliding_window_view(np.pad(gap_s, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)
    return Onsets(time_s, np.array(firsts), gap_s, np.sort(nearby)[:, _NEIGHBOURS])


def note_features(notes: Played, onsets: Onsets) -> Float[np.ndarray, "onset feature"]:
    """Timing, accent, melody, harmony and repetition at each onset."""
    sizes = np.diff(onsets.first, append=len(notes.pitch))
    owner = np.repeat(np.arange(len(sizes)), sizes)
    by_pitch = np.lexsort((notes.pitch, owner))
    bottom, top = by_pitch[onsets.first], by_pitch[onsets.first + sizes - 1]
    held_s, reign_s = (notes.release_s - notes.onset_s).clip(*_GAPS_S), _heard_lengths_s(notes)
    chroma = np.zeros((len(sizes), 12))
    np.add.at(chroma, (owner, notes.pitch % 12), 1)

    accents = [np.log(sizes), _contrast(np.log(sizes))]
    for lengths_s in (held_s, reign_s):
        longest_s = np.maximum.reduceat(lengths_s, onsets.first)
        accents += [np.log(each / onsets.pace_s) for each in (lengths_s[bottom], lengths_s[top])]
        accents += [np.log(longest_s / onsets.gap_s), _contrast(np.log(longest_s))]
    loudest = np.maximum.reduceat(notes.velocity, onsets.first)
    accents += [_contrast(each) / 10 for each in (loudest, notes.velocity[bottom])]
    ended = np.searchsorted(np.sort(notes.release_s), onsets.time_s + 0.5 * onsets.gap_s)
    still_held = np.log1p((onsets.first - ended).clip(0))
    accents += [still_held, _contrast(still_held)]

    low, high = notes.pitch[bottom], notes.pitch[top]
    weight = _contrast(np.log(np.add.reduceat(reign_s, onsets.first)) - low / 24 + loudest / 40)
    columns = [
        np.ones(len(sizes)),  # one at an onset, and zero in the padding
        *_timing(onsets),
        *accents,
        *_contour(low),
        *_contour(high),
        *_harmony(onsets, chroma, low),
        *_repetition(onsets, chroma, (low + high) / 2, weight),
    ]
    return np.stack(columns, axis=1, dtype=np.float32).clip(-4, 4)


def hint_features(
    onsets: Onsets, period_s: float | None, per_bar: int | None, compound: bool | None
) -> Float[np.ndarray, "onset hint"]:
    """What the user knows of the tempo and the metre. What is not known is zero."""
    hints = np.zeros((len(onsets.time_s), NUM_HINTS), np.float32)
    if period_s is not None:
        hints[:, 0], hints[:, 1] = 1, 2 * np.log(period_s / 0.6)
        hints[:, 2], hints[:, 3] = np.log(period_s / np.stack([onsets.gap_s, onsets.pace_s])) - 1
    if per_bar in (2, 3, 4, 5):
        hints[:, 2 + per_bar] = 1
    if compound is not None:
        hints[:, 8 + compound] = 1
    return hints


def _timing(onsets: Onsets) -> list[Column]:
    gap, pace = np.log(onsets.gap_s), np.log(onsets.pace_s)
    before = _shifted(gap, 1)
    columns = [gap + 1.5, pace + 1.5, gap - pace, before - pace, _nearby(gap, 48) + 1.5]
    columns += [np.tanh(4 * (gap - pace)), np.tanh(4 * (gap - before))]  # a slight delay
    columns += [_bump(gap - np.log(each), 0.4) for each in np.geomspace(0.05, 1.6, 6)]
    return columns + [_bump(gap - each - at, 0.17) for each in (before, pace) for at in _RATIOS]


def _contour(pitch: Int[np.ndarray, " onset"]) -> list[Column]:
    nearby = sliding_window_view(np.pad(pitch, 4, "edge"), 9)
    columns = [(pitch - 62) / 12, _contrast(pitch) / 8]
    columns += [np.tanh((pitch - edge) / 6) for edge in (nearby.min(axis=1), nearby.max(axis=1))]
    for step in (pitch - _shifted(pitch, 1), _shifted(pitch, -1) - pitch):
        columns += [np.tanh(step / 4), step == 0, np.abs(step) == 1, np.abs(step) == 2]
    return columns


def _harmony(
    onsets: Onsets, chroma: Float[np.ndarray, "onset 12"], bass: Int[np.ndarray, " onset"]
) -> list[Column]:
    """How the pitch classes before an onset differ from those after it, over several spans."""
    total, columns = np.cumsum(np.r_[np.zeros((1, 12)), chroma], axis=0), []
    for paces in (1.5, 3.5, 7.5, 40):
        first, last = (
            np.searchsorted(onsets.time_s, onsets.time_s + way * paces * onsets.pace_s)
            for way in (-1, 1)
        )
        before, after = _unit(total[:-1] - total[first]), _unit(total[last] - total[:-1])
        change = 1 - (before * after).sum(axis=1)
        columns += [4 * (change - _nearby(change, 2)), 2 * change]
        columns += [2 * (_unit(chroma) * side).sum(axis=1) - 1 for side in (before, after)]
        if paces == 3.5:  # the chord that follows, and the one before, above this bass note
            above = (bass[:, None] + np.arange(12)) % 12
            columns += [*2 * np.take_along_axis(after, above, axis=1).T]
            columns += [*2 * np.take_along_axis(before, above[:, [0, 2, 5, 7, 11]], axis=1).T]
    return columns


def _repetition(
    onsets: Onsets, chroma: Float[np.ndarray, "onset 12"], pitch: Column, weight: Column
) -> list[Column]:
    """How well the music matches itself some onsets away, and how accents recur some paces away."""
    step, gap = np.tanh((pitch - _shifted(pitch, 1)) / 3), np.log(onsets.gap_s)
    chroma, columns = _unit(chroma), []
    for lag in _LAGS:
        shape = np.abs(step - _shifted(step, lag)) + np.abs(gap - _shifted(gap, lag)).clip(max=1)
        same = (chroma * _shifted(chroma, lag)).sum(axis=1)
        recurring = np.zeros(len(weight))
        for way in (-1, 1):
            due_s = onsets.time_s + way * lag * onsets.pace_s
            other = np.interp(due_s, onsets.time_s, np.arange(len(weight))).round().astype(int)
            nearness = _bump((onsets.time_s[other] - due_s) / onsets.pace_s, 0.3)
            recurring += nearness * (weight[other] + 0.5) / 2
        agreement = _nearby(recurring * weight, 24) / (_nearby(weight**2, 24) + 0.02)
        columns += [2 * _nearby(shape, 16) - 1.5, _shifted(same, -lag) - same]
        columns += [recurring, 3 * agreement]
    return columns


def _heard_lengths_s(notes: Played) -> Float[np.ndarray, " note"]:
    """How long until a later note in its register: a note's length as heard, even if staccato."""
    onset_s, pitch = (
        sliding_window_view(np.r_[each, np.full(_LOOK_AHEAD, np.inf)], _LOOK_AHEAD + 1)
        for each in (notes.onset_s, notes.pitch)
    )
    wait_s = onset_s - onset_s[:, :1]
    takes_over = (wait_s > 2 * _TOGETHER_S) & (np.abs(pitch - pitch[:, :1]) <= _REGISTER)
    takes_over[:, -1] = True
    return np.where(takes_over, wait_s, np.inf).min(axis=1).clip(*_GAPS_S)


def _nearby(values: np.ndarray, reach: int) -> Column:
    """The mean over ``reach`` onsets on each side."""
    total, index = np.r_[0, np.cumsum(values)], np.arange(len(values))
    first, last = np.maximum(index - reach, 0), np.minimum(index + reach + 1, len(values))
    return (total[last] - total[first]) / (last - first)


def _contrast(values: np.ndarray) -> Column:
    return values - _nearby(values, _NEIGHBOURS)


def _shifted(values: np.ndarray, lag: int) -> np.ndarray:
    return values.take(np.arange(len(values)) - lag, axis=0, mode="clip")


def _bump(distance: Column, width: float) -> Column:
    return np.exp(-0.5 * np.minimum((distance / width) ** 2, 30))


def _unit(chroma: Float[np.ndarray, "onset 12"]) -> Float[np.ndarray, "onset 12"]:
    return chroma / np.sqrt((chroma**2).sum(axis=1, keepdims=True) + 1e-6)
