"""Beats, bars and a tempo curve from notes."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxtrans.core.beats import Beats
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.note import Note
from jaxtrans.models.performance.accents import Onsets, gather
from jaxtrans.models.performance.pulse import (
    COMPOUND,
    FRAME_S,
    PERIODS,
    SIMPLE,
    Pulse,
    backward,
    beat_scores,
    trace,
)

_FEWEST_ONSETS, _SHORTEST_S = 6, 1.5
_SLACK = 5  # frames by which an onset may miss its beat
_DRAWS = 40
_BARS = {4: 0.0, 3: -0.5, 2: -1.0}  # beats in a bar, and the log prior
_SLIP = -7.0  # the log chance of a bar of another length


def find_beats(notes: Sequence[Note], pulse: Pulse = Pulse()) -> Beats:  # noqa: B008
    """``notes`` are in order of onset."""
    onsets = gather(notes) if notes else None
    if onsets is None or len(onsets.time_s) < _FEWEST_ONSETS or np.ptp(onsets.time_s) < _SHORTEST_S:
        raise JaxtransError(
            f"there are too few notes for a tempo, which takes {_FEWEST_ONSETS} separate onsets "
            f"over {_SHORTEST_S} s"
        )
    start_s, log_steps = onsets.time_s[0] - (PERIODS[-1] + _SLACK) * FRAME_S, pulse.log_steps()
    first, last = np.round((onsets.time_s[[0, -1]] - start_s) / FRAME_S).astype(int) + _SLACK
    readings = []
    for divisions in (SIMPLE, COMPOUND):
        scores = beat_scores(onsets, divisions, pulse, start_s, last + 1)
        frames, total = trace(
            backward(scores, log_steps, last, maximise=True), log_steps, first, last
        )
        readings.append((total, divisions is COMPOUND, frames, scores))
    _, compound, frames, scores = max(readings, key=lambda reading: reading[0])

    summed, rng = backward(scores, log_steps, last, maximise=False), np.random.default_rng(0)
    middles, drawn = (frames[:-1] + frames[1:]) / 2, []
    for _ in range(_DRAWS):
        draw = trace(summed, log_steps, first, last, rng)[0]
        drawn.append(np.diff(draw)[np.searchsorted(draw[1:-1], middles)])
    bpm = 60 / (FRAME_S * np.diff(frames))
    low, high = np.percentile(60 / (FRAME_S * np.array(drawn)), [5, 95], axis=0)

    time_s = start_s + FRAME_S * frames
    per_bar, downbeat = _bars(_strengths(notes, onsets, time_s))
    kept = time_s[:-1] >= max(onsets.time_s[0], 0) - _SLACK * FRAME_S
    columns = time_s[:-1].clip(0), downbeat, bpm, np.minimum(low, bpm), np.maximum(high, bpm)
    metre = (3 * per_bar, 8) if compound else (per_bar, 4)
    return Beats._make([*(each[kept] for each in columns), metre])


def _strengths(
    notes: Sequence[Note], onsets: Onsets, time_s: Float[np.ndarray, " edge"]
) -> Float[np.ndarray, " beat"]:
    """How like a downbeat each beat is: by its accent, its long notes and a change of harmony."""
    count = len(time_s) - 1
    beat = np.interp(onsets.time_s, time_s, np.arange(count + 1))
    nearest, accents = beat.round().astype(int), np.full(count + 1, -1.0)
    on_beat = np.abs(beat - nearest) < 0.12
    np.maximum.at(accents, nearest[on_beat], onsets.accent[on_beat])
    chroma, held = np.zeros((count + 4, 12)), np.zeros(count + 1)
    for note, onset in zip(notes, onsets.owner, strict=True):
        chroma[2 + int(beat[onset] + 0.12), note.pitch % 12] += min(note.duration_s, 1)
        held[nearest[onset]] += on_beat[onset] * min(note.duration_s, 3) * 2 ** (-note.pitch / 24)
    pairs = chroma[:-1] + chroma[1:] + 1e-3
    pairs /= np.linalg.norm(pairs, axis=1, keepdims=True)
    change = 1 - (pairs[:count] * pairs[2:][:count]).sum(axis=1)
    clues = np.stack([accents[:count], np.sqrt(held[:count]), change])
    clues -= clues.mean(axis=1, keepdims=True)
    return (clues / (clues.std(axis=1, keepdims=True) + 0.1)).mean(axis=0)


def _bars(strengths: Float[np.ndarray, " beat"]) -> tuple[int, Bool[np.ndarray, " beat"]]:
    """The number of beats in a bar, and the downbeats, by Viterbi over the place in the bar."""
    readings = []
    for per_bar, log_prior in _BARS.items():
        means = np.array([1.0, 0, 0.35 * (per_bar == 4), 0][:per_bar])
        means -= means.mean()
        steps = np.where(np.roll(np.eye(per_bar), 1, axis=1), 0, -np.inf)
        steps[1:-1, 0] = steps[-1, -1] = _SLIP
        best, origins = np.r_[3.0, np.zeros(per_bar - 1)], []  # pieces tend to start on one
        for strength in strengths:
            routes = (best + 2 * means * strength - means**2)[:, None] + steps
            best = routes.max(axis=0)
            origins.append(routes.argmax(axis=0))
        places = [best.argmax()]
        for origin in origins[::-1]:
            places.append(origin[places[-1]])
        readings.append((best.max() + log_prior, per_bar, np.array(places[:0:-1]) == 0))
    return max(readings, key=lambda reading: reading[0])[1:]
