"""Played times as written ones, given the beats."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import pairwise
from math import ceil, floor

import numpy as np

from jaxtrans.core.beats import Beats
from jaxtrans.core.note import Note

_JITTER_S = 0.03
_EARLY = 0.08  # of a beat; an onset this much before the next beat is judged with that one
_ARTICULATION = 0.45  # a silence under this share of the way to the next onset is no rest
# The ways to divide a beat, each with what it costs a reader, in nats.
_SIMPLE = {1: 0.0, 2: 0.5, 4: 1.5, 3: 2.5, 6: 5.0, 8: 5.5}
_COMPOUND = {1: 0.0, 3: 0.5, 6: 2.0, 12: 6.0}

Written = tuple[Fraction, Fraction, tuple[int, ...]]  # start and stop in beats, and the pitches


def quantise(notes: Sequence[Note], beats: Beats) -> list[Written]:
    """One staff as a run of chords, each lasting at most until the next."""
    onsets, offsets = beats.position(
        np.reshape([(n.onset_s, n.offset_s) for n in notes], (-1, 2))
    ).T
    by_beat = defaultdict(list)
    for index, onset in enumerate(onsets):
        by_beat[floor(onset + _EARLY)].append(index)
    costs, chords = _COMPOUND if beats.compound else _SIMPLE, defaultdict(list)
    beats_s = 60 / beats.bpm[np.clip(list(by_beat), 0, len(beats.bpm) - 1).astype(int)]
    for _ in range(2):  # a division that the staff seldom needs is likelier to be loose playing
        each = zip(by_beat.items(), beats_s, strict=True)
        divisions = {beat: _division(onsets[own], beat_s, costs) for (beat, own), beat_s in each}
        used = Counter(divisions.values())
        rarity = {n: np.log((len(divisions) + 1) / (used[n] + 1)) for n in list(costs)[2:]}
        costs = {count: cost + rarity.get(count, 0) for count, cost in costs.items()}
    for beat, members in by_beat.items():
        count = divisions[beat]
        for index in members:
            chords[Fraction(round(onsets[index] * count), count)].append(index)

    starts, written = sorted(chords), []
    for start, following in zip(starts, [*starts[1:], None], strict=False):
        end = offsets[chords[start]].max()
        if following is not None and following - end < min(
            _ARTICULATION * (following - start), 0.45
        ):
            stop = following
        else:
            plain = 3 if beats.compound else 2
            count, own = (max(divisions.get(floor(at), 1), plain) for at in (end, start))
            stop = max(Fraction(floor(end * count + 0.7), count), start + Fraction(1, own))
            stop = stop if following is None else min(stop, following)
        written.append(
            (start, stop, tuple(sorted({notes[index].pitch for index in chords[start]})))
        )
    return written


def _division(onsets: np.ndarray, beat_s: float, costs: dict[int, float]) -> int:
    def cost(count: int) -> float:
        errors_s = beat_s * (onsets - np.round(onsets * count) / count)
        return costs[count] + (errors_s**2).sum() / (2 * _JITTER_S**2)

    return min(costs, key=cost)


def pieces(
    chords: Iterable[Written], first: int, last: int
) -> Iterator[tuple[Written, bool, bool]]:
    """A bar's chords and rests, cut so that the beats show, and whether each is tied in and out."""
    now, barline = Fraction(first), Fraction(last)
    for start, stop, pitches in [*chords, (barline, barline, ())]:
        if now < start:
            yield from (((left, right, ()), False, False) for left, right in _cut(now, start))
        for left, right in _cut(max(start, now), min(stop, barline)):
            yield (left, right, pitches), left > start, right < stop
        now = stop


def _cut(start: Fraction, stop: Fraction) -> Iterable[tuple[Fraction, Fraction]]:
    dotted = stop - start == Fraction(3, 2) and start.denominator == 1
    inside = [
        Fraction(beat) for beat in (ceil(start), floor(stop)) if start < beat < stop and not dotted
    ]
    return pairwise(sorted({start, stop, *inside})) if start < stop else ()
