"""Runs of beats that keep one tempo, which are then given exactly that tempo."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

Times = Float[np.ndarray, " beat"]

_FEWEST = 8, 16  # beats in a steady run: a third of the piece, within these limits
_JITTER_S = 0.022  # the most that its beats may scatter about a straight line
_DRIFT_S, _DRIFT_BEATS = 0.02, 5  # and the most that so many in a row may lie to one side
_FARTHEST_S = 0.06
_NORMAL_95 = 1.645


def steadied(time_s: Times, heard: Bool[np.ndarray, " beat"]) -> tuple[Times, Times]:
    """The beats with each steady run made even, and the 90% relative error of its tempo.

    Outside the runs, that error is NaN. Beats that were not ``heard`` count for less.
    """
    total_s, shares, error = np.zeros(len(time_s)), np.zeros(len(time_s)), np.nan * time_s
    for first, last, line_s in _runs(time_s, np.where(heard, 1, 0.3)):
        span, count = slice(first, last + 1), len(line_s)
        total_s[span] += count * line_s  # where two runs meet, the longer knows better
        shares[span] += count
        slope_error_s = np.std(time_s[span] - line_s) * np.sqrt(12 / count**3)
        error[first:last] = _NORMAL_95 * slope_error_s / (line_s[1] - line_s[0])
    return np.where(shares > 0, total_s / shares.clip(1), time_s), error


def _runs(time_s: Times, weights: np.ndarray) -> Iterator[tuple[int, int, Times]]:
    """Split where the tempo bends most until each piece is steady, or too short to tell."""
    pending = [(0, len(time_s) - 1)]
    while pending:
        first, last = pending.pop()
        own_s, index = time_s[first : last + 1], np.arange(last + 1 - first)
        if len(own_s) < np.clip(len(time_s) // 3, *_FEWEST):
            continue
        line_s = np.polyval(np.polyfit(index, own_s, 1, w=weights[first : last + 1]), index)
        errors_s = (own_s - line_s) * weights[first : last + 1]
        drift_s = np.convolve(errors_s, np.ones(_DRIFT_BEATS) / _DRIFT_BEATS, "valid")
        near = np.abs(drift_s).max() < _DRIFT_S and np.abs(errors_s).max() < _FARTHEST_S
        if near and errors_s.std() < _JITTER_S:
            yield first, last, line_s
        else:
            chord_s = np.linspace(own_s[0], own_s[-1], len(own_s))
            bend = 1 + int(np.abs(own_s - chord_s)[1:-1].argmax())
            pending += [(first, first + bend), (first + bend, last)]
