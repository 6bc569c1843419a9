"""What the beat networks say, as a likelihood for the timer.

A beat that starts at some frame and lasts some period puts each onset or frame inside it at a
phase. Its score is the network's log probability of those phases, and of that period.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtrans.rhythm.beats.network import NUM_PHASES, PERIOD_CLASSES_S, Heads
from jaxtrans.rhythm.beats.pulse import FRAME_S, PERIODS

_EARLY = 3  # frames; an onset this much before a beat is counted with it
_FLOOR = 0.004  # under every probability, since the network is sometimes sure and wrong
_JITTER_S = 0.018  # of an onset about its place
_UNEVENNESS = 0.04  # of a beat; onsets between beats stray by this as well
_STEPS_AT_ONCE = 4096


class Trust(NamedTuple):
    """The power of each probability. Neighbouring steps err together, so most are far below one."""

    phase: float
    period: float
    pulse: float
    bar: float  # for each beat, in ``metre.py``


class BeatEvidence(NamedTuple):
    """``heads`` has a network's distributions at ``time_s``: at ``onsets``, or else at frames.

    ``reread`` gives better ones for the bars, from each step's position in beats.
    """

    time_s: Float[np.ndarray, " step"]
    heads: Heads
    trust: Trust
    onsets: bool
    reread: Callable[[Float[np.ndarray, " step"]], Heads] | None = None

    def given_beats(self, edges_s: Float[np.ndarray, " edge"]) -> "BeatEvidence":
        if self.reread is None:
            return self
        position = np.interp(self.time_s, edges_s, np.arange(len(edges_s)))
        return self._replace(heads=self.reread(position))


def add_scores(
    scores: Float[np.ndarray, "frame period"], evidence: BeatEvidence, start_s: float
) -> None:
    """Add the log likelihood of a beat at each frame after ``start_s``, and of each period."""
    frames, trust = np.round((evidence.time_s - start_s) / FRAME_S).astype(int), evidence.trust
    for first in range(0, len(frames), _STEPS_AT_ONCE):
        own = slice(first, first + _STEPS_AT_ONCE)
        periods = trust.period * np.log(evidence.heads["period"][own] @ _period_kernel() + _FLOOR)
        for column, period in enumerate(PERIODS):
            into = np.arange(period) - _EARLY  # frames from the beat to the step
            phases = evidence.heads["phase"][own] @ _phase_kernel(into, period, evidence.onsets)
            fit = trust.phase * np.log(phases + _FLOOR) + periods[:, column, None]
            starts, earliest = frames[own, None] - into, frames[first] - into[-1]
            totals = np.bincount((starts - earliest).ravel(), fit.ravel())
            scores[earliest : earliest + len(totals), column] += totals
    if trust.pulse:
        off_beat = evidence.heads["pulse"][:, 0]
        log_odds = np.log((1 - off_beat + _FLOOR) / (off_beat + _FLOOR))
        log_odds -= np.log(np.mean(1 - off_beat) + _FLOOR)
        scores += trust.pulse * np.interp(np.arange(len(scores)), frames, log_odds, 0, 0)[:, None]


def _phase_kernel(into: np.ndarray, period: int, onsets: bool) -> Float[np.ndarray, "phase into"]:
    """How well each class of phase agrees with being so many frames into the beat."""
    classes = np.arange(NUM_PHASES)[:, None]
    error = (into / period - classes / NUM_PHASES + 0.5) % 1 - 0.5
    if not onsets:
        return (1 - NUM_PHASES * np.abs(error)).clip(0).astype(np.float32)
    variance = (_JITTER_S / (period * FRAME_S)) ** 2 + (classes > 0) * _UNEVENNESS**2
    return ((1 + error**2 / (4 * variance)) ** -2.5).astype(np.float32)  # Student's t


def _period_kernel() -> Float[np.ndarray, "class period"]:
    octaves = np.log2(PERIODS * FRAME_S / PERIOD_CLASSES_S[:, None])
    return np.exp(-0.5 * (octaves / 0.12) ** 2).round(6).astype(np.float32)
