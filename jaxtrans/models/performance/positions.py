"""From a follower's steps to the score pointer and the tempo at each time."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from jaxtrans.models.performance.pointer import Chords, Step

_SHORT_S = 0.003  # the pointer waits this far before a chord until it is heard
_CAUTION = 0.3  # the chance that the performer is still behind the place reported

Curve = tuple[Float[np.ndarray, " time"], Float[np.ndarray, " time"]]  # the place; the log period


def filtered(chords: Chords, steps: Iterable[Step], time_s: Float[np.ndarray, " time"]) -> Curve:
    """What is known at each time, from the steps up to then."""
    rows = [(-np.inf, 0, 0.0, 0.0)]
    for now_s, guesses, _ in steps:
        order = np.argsort(guesses.chord, kind="stable")
        mass = np.cumsum(np.exp(guesses.log_weight - guesses.log_weight[0])[order])
        chord = guesses.chord[order[np.searchsorted(mass, _CAUTION * mass[-1])]]
        best = np.argmax(guesses.chord == chord)
        rows.append((now_s, chord, guesses.since_s[best], guesses.period[best]))
    table = np.array(rows)
    _, chord, since_s, period = table[np.searchsorted(table[:, 0], time_s, "right") - 1].T
    start_s = chords.time_s[chord.astype(int)]
    next_s = np.append(chords.time_s, chords.end_s)[chord.astype(int) + 1]
    moving = start_s + (time_s - since_s) * np.exp(-period)
    place_s = np.minimum(moving, np.maximum(next_s - _SHORT_S, start_s))
    return np.where(chord > 0, place_s, start_s - _SHORT_S), period


def smoothed(chords: Chords, steps: Iterable[Step], time_s: Float[np.ndarray, " time"]) -> Curve:
    """Along the best path through the whole performance."""
    trail = [
        (step.parent.astype(np.int8), step.guesses.chord.astype(np.int32), step.time_s)
        for step in steps
    ]
    reached, at = {}, 0
    for parent, chord, now_s in reversed(trail):
        reached[int(chord[at])], at = now_s, parent[at]
    order = sorted(reached.keys() - {0})
    if len(order) < 2:
        return np.full(len(time_s), chords.time_s[0] - _SHORT_S), np.zeros(len(time_s))
    played_s, written_s = np.array([reached[chord] for chord in order]), chords.time_s[order]
    early, late = (np.interp(played_s + shift_s, played_s, written_s) for shift_s in (-1, 1))
    spans_s = (played_s + 1).clip(max=played_s[-1]) - (played_s - 1).clip(min=played_s[0])
    period = np.log((spans_s + 1e-3) / (late - early + 1e-3))
    limit_s = np.append(chords.time_s, chords.end_s)[order[-1] + 1]
    played_s = np.append(played_s, played_s[-1] + (limit_s - written_s[-1]) * np.exp(period[-1]))
    place_s = np.interp(
        time_s, played_s, np.append(written_s, limit_s), left=written_s[0] - _SHORT_S
    )
    return place_s, np.interp(time_s, played_s[:-1], period)
