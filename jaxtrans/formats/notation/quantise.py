"""Played onsets as written ones: the simplest division of each beat that explains them."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from math import floor
from typing import NamedTuple

import numpy as np

from jaxtrans.core.results.beats import Beats
from jaxtrans.core.viterbi import viterbi
from jaxtrans.formats.notation.timeline import TICKS

TOGETHER_S = 0.045
_RUN_S = 0.015  # the least time between two notes of a run
_JITTER_S, _UNEVENNESS = 0.02, 0.035  # an onset's error: in seconds, and as a share of the beat
_SOFT_JITTER_S = 0.04  # a voice or a wind starts its notes less sharply
_EARLY = 0.06  # of a beat; an onset this much before the next beat is judged with that one
_SHORTEST_S = 0.06  # no division is finer
_GRACE_S = 0.2  # no grace note is longer
# The ways to divide a beat, each with what it costs a reader, in nats.
_SIMPLE = {1: 0.0, 2: 0.5, 4: 1.5, 3: 2.5, 6: 4.5, 8: 4.5, 12: 8.0, 16: 8.0}
_COMPOUND = {1: 0.0, 3: 0.5, 6: 2.0, 2: 4.0, 12: 5.0}
_SWITCH = 1.0  # the cost of going between halves and thirds from one beat to the next
_ROLLED, _MERGED = 1.5, 5.0  # of writing two onsets as one: if the first is held, and if it is not


class Tone(NamedTuple):
    """A note on its way to the page. ``onset`` and ``release`` are in beats.

    ``name`` is on the line of fifths. ``firm`` says that the release is the player's own, and not
    the pedal's or the room's. Of two notes that cannot both be written, ``weight`` picks one.
    """

    onset_s: float
    release_s: float
    onset: float
    release: float
    pitch: int
    name: int
    firm: bool = True
    weight: float = 1.0


class Slot(NamedTuple):
    """The notes written at one tick, from low to high, and the grace notes before them."""

    tick: int
    tones: tuple[Tone, ...]
    graces: tuple[Tone, ...]


def struck_together(tones: Sequence[Tone]) -> list[list[Tone]]:
    """Notes in order of onset, grouped into chords as they were played."""
    groups: list[list[Tone]] = []
    for tone in tones:
        apart = not groups or tone.onset_s - groups[-1][0].onset_s > TOGETHER_S
        if apart or any(_runs_into(earlier, tone) for earlier in groups[-1]):
            groups.append([])
        groups[-1].append(tone)
    return groups


def _runs_into(earlier: Tone, tone: Tone) -> bool:
    """Whether two notes a step apart are part of a quick run or a turn, and not a cluster."""
    in_turn = tone.onset_s - earlier.onset_s > _RUN_S
    brief = earlier.release_s - tone.onset_s < 2 * TOGETHER_S
    return in_turn and brief and _is_neighbour(earlier, [tone])


def quantise(tones: Sequence[Tone], beats: Beats, *, single: bool = False) -> list[Slot]:
    """One staff's notes on the grid. A ``single`` line gets only one note at a time."""
    by_beat = defaultdict(list)
    for group in struck_together(tones):
        by_beat[floor(_onset(group) + _EARLY)].append(group)
    if not by_beat:
        return []
    costs = _COMPOUND if beats.compound else _SIMPLE
    counts, prior = np.array(list(costs)), np.array(list(costs.values()))
    beats_s = 60 / beats.bpm.take(list(by_beat), mode="clip")
    each = zip(by_beat.values(), beats_s, strict=True)
    misfits = np.array([_misfit(groups, counts, beat_s, single) for groups, beat_s in each])
    thirds, divided = counts % 3 == 0, counts > 1
    steps = -_SWITCH * ((thirds[:, None] != thirds) & divided[:, None] & divided)
    path = viterbi(-misfits - prior, steps)
    # A division that the staff seldom needs is likelier to be loose playing, so choose again.
    share = (np.bincount(path, minlength=len(counts)) + 1) / (len(path) + 1)
    path = viterbi(-misfits - prior * 0.7 + np.where(prior > 1, np.log(share), 0), steps)

    by_tick = defaultdict(list)
    for groups, count in zip(by_beat.values(), counts[path].tolist(), strict=True):
        for group in groups:
            by_tick[round(_onset(group) * count) * TICKS // count].append(group)
    return [_slot(tick, by_tick[tick], single) for tick in sorted(by_tick)]


def _onset(group: Sequence[Tone]) -> float:
    return sum(tone.onset for tone in group) / len(group)


def _misfit(
    groups: Sequence[Sequence[Tone]], counts: np.ndarray, beat_s: float, single: bool
) -> np.ndarray:
    """The cost of each division, for the onsets in one beat."""
    jitter_s = _SOFT_JITTER_S if single else _JITTER_S
    onsets = np.array([_onset(group) for group in groups])[:, None]
    places, variance = np.round(onsets * counts), (jitter_s / beat_s) ** 2 + _UNEVENNESS**2
    errors = 4.5 * np.log1p((onsets - places / counts) ** 2 / (8 * variance))  # Student's t
    merging = [
        _ROLLED if not single and _is_rolled(group, later) else _MERGED
        for group, later in pairwise(groups)
    ]
    too_fine = (counts > 1) & (beat_s / counts < _SHORTEST_S)
    return errors.sum(axis=0) + merging @ (np.diff(places, axis=0) == 0) + 1e3 * too_fine


def _is_rolled(group: Sequence[Tone], later: Sequence[Tone]) -> bool:
    gap_s = later[0].onset_s - group[0].onset_s
    held = all(tone.release_s > later[0].onset_s + gap_s for tone in group)
    return gap_s < 2 * TOGETHER_S and held and not _is_neighbour(group[-1], later)


def _is_neighbour(tone: Tone, others: Sequence[Tone]) -> bool:
    return any(0 < abs(tone.pitch - other.pitch) <= 2 for other in others)


def _slot(tick: int, groups: Sequence[Sequence[Tone]], single: bool) -> Slot:
    if single:
        line = [max(group, key=lambda tone: tone.weight) for group in groups]
        main = max(line[::-1], key=lambda tone: min(tone.release_s - tone.onset_s, _GRACE_S))
        before = [tone for tone in line if tone.onset_s < main.onset_s and tone.pitch != main.pitch]
        return Slot(tick, (main,), tuple(before))
    last_s = groups[-1][0].onset_s
    graces = [
        group[0]
        for group, later in pairwise(groups)
        if len(group) == 1
        and last_s - group[0].onset_s < 2 * _GRACE_S
        and (group[0].release_s < last_s + TOGETHER_S or _is_neighbour(group[0], later))
    ]
    chord = {tone.pitch: tone for group in groups for tone in group if tone not in graces}
    return Slot(tick, tuple(chord[pitch] for pitch in sorted(chord)), tuple(graces))
