"""From a follower's steps to the score pointer, the tempo and the confidence at each time."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtrans.rhythm.following.pointer import Chords, Step

Times = Float[np.ndarray, " _time"]

_SHORT_S = 0.003  # the pointer waits this far before a chord until it is heard
_CAUTION = 0.3  # the chance that the performer is still behind the place reported
_JUMP_CAUTION = 0.01  # the same for a jump forwards, which might turn a page
_RIGHT_S = 1.0  # a guess this near in the score counts towards the confidence
_STRAYING = 0.01  # the chance, at each step, of leaving the score or of coming back to it
_MOST_SUPPORT = 2.0  # nats from one step, so that a slip or two does not look like being lost
_LONGEST_SKIP = 12  # chords; the pointer glides over fewer, and jumps over more


class ScorePath(NamedTuple):
    """``period`` is the log of performed seconds over written ones."""

    place_s: Times
    period: Times
    confidence: Times


class CausalPointer:
    """Gives what is known at each time from the steps up to then, over any number of calls."""

    def __init__(self, chords: Chords) -> None:
        self._chords, self._chord, self._on_score = chords, 0, 0.5
        self._last: tuple[float, ...] = (-np.inf, 0, 0.0, 0.0, 0.0)

    def read(self, steps: Iterable[Step], time_s: Times) -> ScorePath:
        """No time may be before the last step of the call before."""
        rows = [self._last, *map(self._summary, steps)]
        self._last, table, chords = rows[-1], np.array(rows), self._chords
        latest = np.searchsorted(table[:, 0], time_s, "right") - 1
        chord, (since_s, period, confidence) = table[latest, 1].astype(int), table[latest, 2:].T
        start_s, next_s = chords.time_s[chord], np.append(chords.time_s, chords.end_s)[chord + 1]
        moving = start_s + (time_s - since_s) * np.exp(-period)
        place_s = np.minimum(moving, np.maximum(next_s - _SHORT_S, start_s))
        return ScorePath(np.where(chord > 0, place_s, start_s - _SHORT_S), period, confidence)

    def _summary(self, step: Step) -> tuple[float, ...]:
        guesses, written_s = step.guesses, self._chords.time_s
        chances = np.exp(guesses.log_weight - guesses.log_weight[0])
        order = np.argsort(guesses.chord, kind="stable")
        mass = np.cumsum(chances[order])
        chord = guesses.chord[order[np.searchsorted(mass, _CAUTION * mass[-1])]]
        if chord > self._chord + _LONGEST_SKIP:
            chord = guesses.chord[order[np.searchsorted(mass, _JUMP_CAUTION * mass[-1])]]
        self._chord, best = chord, np.argmax(guesses.chord == chord)
        near = np.abs(written_s[guesses.chord] - written_s[chord]) <= _RIGHT_S
        self._on_score = _on_score(self._on_score, step.support)
        confidence = (chord > 0) * self._on_score * chances[near].sum() / mass[-1]
        return step.time_s, chord, guesses.since_s[best], guesses.period[best], confidence


def _on_score(before: float, support: float) -> float:
    """One step of a two-state filter: the chance that what is played is this score at all."""
    prior = _STRAYING + (1 - 2 * _STRAYING) * before
    odds = prior / (1 - prior) * np.exp(min(max(support, -_MOST_SUPPORT), _MOST_SUPPORT))
    return odds / (1 + odds)


def smoothed(chords: Chords, steps: Iterable[Step], time_s: Times) -> ScorePath:
    """Along the best path through the whole performance."""
    trail = [
        (
            step.parent.astype(np.int8),
            step.guesses.chord.astype(np.int32),
            step.time_s,
            step.support,
        )
        for step in steps
    ]
    path, at = [], 0
    for parent, chord, _, _ in reversed(trail):
        path.append(chord[at])
        at = parent[at]
    curve = ScorePath(
        np.full(len(time_s), chords.time_s[0] - _SHORT_S), *np.zeros((2, len(time_s)))
    )
    reached, steps_s = np.array(path[::-1], int), np.array([each[2] for each in trail])
    if not (arrivals := np.flatnonzero(np.diff(reached, prepend=0))).size:
        return curve
    moves = np.diff(reached[arrivals])
    for run in np.split(arrivals, 1 + np.flatnonzero((moves < 0) | (moves > _LONGEST_SKIP))):
        later = slice(np.searchsorted(time_s, steps_s[run[0]]), None)
        curve.place_s[later], curve.period[later] = _glide(
            chords, reached[run], steps_s[run], time_s[later]
        )
    first_s = steps_s[arrivals[0]]
    curve.period[time_s < first_s] = np.interp(first_s, time_s, curve.period)
    on_score = _both_ways([each[3] for each in trail]) * (reached > 0)
    return curve._replace(confidence=np.interp(time_s, steps_s, on_score, left=0))


def _glide(
    chords: Chords, order: np.ndarray, played_s: Times, time_s: Times
) -> tuple[Times, Times]:
    """The place and the log period, through chords that were played with no jump between."""
    written_s = chords.time_s[order]
    early, late = (np.interp(played_s + shift_s, played_s, written_s) for shift_s in (-1, 1))
    spans_s = (played_s + 1).clip(max=played_s[-1]) - (played_s - 1).clip(min=played_s[0])
    period = np.log((spans_s + 1e-3) / (late - early + 1e-3))
    limit_s = np.append(chords.time_s - _SHORT_S, chords.end_s)[order[-1] + 1]
    limit_s = max(limit_s, written_s[-1])
    ending_s = played_s[-1] + (limit_s - written_s[-1]) * np.exp(period[-1])
    place_s = np.interp(time_s, np.append(played_s, ending_s), np.append(written_s, limit_s))
    return place_s, np.interp(time_s, played_s, period)


def _both_ways(supports: list[float]) -> Times:
    """The two-state filter's odds from the steps before, times those from the steps after."""
    odds = np.ones(len(supports))
    for way in (1, -1):
        chance = 0.5
        for index in range(len(supports))[::way]:
            chance = _on_score(chance, supports[index])
            odds[index] *= chance / (1 - chance)
    return odds / (1 + odds)
