"""Bars and a time signature, given the beats: a Markov chain over the place in the bar."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtrans.core.viterbi import viterbi
from jaxtrans.rhythm.beats.evidence import BeatEvidence
from jaxtrans.rhythm.beats.network import PLACES, UNITS

_EARLY = 0.1  # of a beat; a step this much before one is counted with it
_EARLY_S = 0.06  # a beat this much before the first sound is still its beat
_FLOOR = 0.01
_LENGTH_TRUST = 0.4  # the network's view of a bar's length changes little from beat to beat
# Log chances:
_NO_PICKUP = 2.0  # that the first beat starts a bar, against each other place
_CHANGE = -14.0  # that the metre changes at a barline
_REGROUP = -30.0  # that it goes between two and four, which differ too little to print a change
_SLIP = -12.0  # that one bar is cut short, or has a beat too many
_HOLD = -3.5  # that a beat without an onset is the rest of a fermata


class Bars(NamedTuple):
    """``counted`` is false for what only seemed to be a beat, during a fermata."""

    downbeat: Bool[np.ndarray, " beat"]
    counted: Bool[np.ndarray, " beat"]
    opening: int  # the beats in a bar, at the start


def find_bars(
    evidence: Sequence[BeatEvidence],
    edges_s: Float[np.ndarray, " edge"],
    empty: Bool[np.ndarray, " beat"],
    per_bar: int | None = None,
) -> Bars:
    """The beats lie between ``edges_s``, and nothing is struck in the ``empty`` ones."""
    places = PLACES if per_bar is None else [(per_bar, index) for index in range(per_bar)]
    length, index = np.array(places).T
    fits = np.sum([each.trust.bar * _fits(each, edges_s, places) for each in evidence], axis=0)
    first = np.searchsorted(edges_s, min(each.time_s[0] for each in evidence) - _EARLY_S)
    fits[first : first + 1] += _NO_PICKUP * (index == 0)
    ends, starts, same = index == length - 1, index == 0, length[:, None] == length
    steps = np.where(same & (index == index[:, None] + 1), 0, -np.inf)
    steps[same & starts] = _SLIP
    barline = np.where(same, 0, np.where(length[:, None] * length == 8, _REGROUP, _CHANGE))
    steps = np.where(ends[:, None] & starts, barline, steps)
    steps[ends, ends] = _SLIP
    # Each place has a second state, for a beat that is only the last one held.
    holds = np.where(np.eye(len(places)), _HOLD, -np.inf)
    held_fits = np.where(empty[:, None], np.max(fits, axis=1, keepdims=True) + 0 * fits, -np.inf)
    path = viterbi(np.c_[fits, held_fits], np.block([[steps, holds], [steps, holds / 2]]))
    counted, place = path < len(places), path % len(places)
    return Bars(counted & starts[place], counted, int(length[place[0]]))


def _fits(
    evidence: BeatEvidence, edges_s: np.ndarray, places: Sequence[tuple[int, int]]
) -> Float[np.ndarray, "beat place"]:
    """The log likelihood of each place, from all the steps in a beat and from those right on it."""
    count = len(edges_s) - 1
    position = np.interp(evidence.time_s, edges_s, np.arange(count + 1), -1, -1)
    beat = np.floor(position + _EARLY).astype(int)
    near = np.abs(position - beat) < _EARLY
    pulse = _sums(evidence.heads["pulse"][near], beat[near], count)
    log_odds = np.log((pulse[:, 2] + _FLOOR) / (pulse[:, 1] / 2 + pulse[:, 2] / 2 + 2 * _FLOOR))
    log_rest = np.log((pulse[:, 1] + _FLOOR) / (pulse[:, 1] / 2 + pulse[:, 2] / 2 + 2 * _FLOOR))
    length, index = np.array(places).T
    fits = np.where(index == 0, log_odds[:, None], log_rest[:, None]) / 2
    if places[0] not in PLACES:
        return 2 * fits
    chances = _sums(evidence.heads["place"], beat, count)
    chances = chances / (chances.sum(axis=1, keepdims=True) + 1e-9) + _FLOOR
    chances = chances[:, [PLACES.index(place) for place in places]]
    of_length = chances @ (length[:, None] == length)
    heard = _sums(np.ones((len(beat), 1)), beat, count) > 0
    return fits + heard * (np.log(length * chances / of_length) + _LENGTH_TRUST * np.log(of_length))


def _sums(values: np.ndarray, beat: Int[np.ndarray, " step"], count: int) -> np.ndarray:
    sums, inside = np.zeros((count, values.shape[1])), (beat >= 0) & (beat < count)
    np.add.at(sums, beat[inside], values[inside])
    return sums


def time_signature(
    evidence: Sequence[BeatEvidence], edges_s: Float[np.ndarray, " edge"], per_bar: int
) -> tuple[int, int]:
    """Whether the beats are dotted, and their note value, by the vote of all the steps."""

    def vote(head: str) -> np.ndarray:
        votes = [each.trust.bar * each.heads[head].mean(axis=0) for each in evidence]
        return np.sum(votes, axis=0) / sum(each.trust.bar for each in evidence)

    compound = vote("compound")[1] > 0.5
    for each in (each for each in evidence if each.onsets):
        phase = np.interp(each.time_s, edges_s, np.arange(len(edges_s))) % 1
        first, half, second = (np.sum(np.abs(phase - at) < 0.07) for at in (1 / 3, 1 / 2, 2 / 3))
        if half > first + second:
            compound = False  # the beats that were found divide in two, whatever was expected
    if compound:
        return 3 * per_bar, 8
    unit = UNITS[vote("unit").argmax()]
    return (per_bar, unit) if (per_bar, unit) in ((3, 8), (2, 2)) else (per_bar, 4)
