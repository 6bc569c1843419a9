"""Beats from onsets: the timer read once a beat, on a grid of times and periods.

The log period takes a step at each beat. A beat is divided in one of a few ways, and each division
may hold an onset, played a little early or late. Other onsets are ornaments, at a steady rate.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.kernels import precise
from jaxtrans.models.performance.accents import Onsets

FRAME_S = 0.01
PERIODS = np.unique(np.geomspace(28, 200, 80).round().astype(int))  # frames
_CHUNK = 2048
_FINEST, _WIDEST = 7, 20  # frames between divisions: the fewest, and past which jitter is steady

# A way of dividing a beat: its log prior, and the metrical level of each division.
Division = tuple[float, tuple[int, ...]]
SIMPLE: tuple[Division, ...] = (
    (0, (0,)), (0, (0, 1)), (0, (0, 2, 1, 2)), (-2, (0, 3, 2, 3, 1, 3, 2, 3)),
    (-3, (0, 1, 1)), (-4, (0, 2, 2, 1, 2, 2)),
)  # fmt: skip
COMPOUND: tuple[Division, ...] = (
    (-0.5, (0,)), (-0.3, (0, 1, 1)), (-0.3, (0, 2, 1, 2, 1, 2)),
    (-3, (0, 3, 2, 3, 1, 3, 2, 3, 1, 3, 2, 3)),
)  # fmt: skip


class Pulse(NamedTuple):
    usual_period_s: float = 0.65
    period_pull: float = 0.8  # nats a second, for a period one octave from the usual
    tempo_step: float = 0.05  # the scale of a step in the log period
    jitter_s: float = 0.022
    ornaments_per_s: float = 1.2
    accent: float = 0.7  # how far one metrical level raises the mean accent
    stress: float = 3.0  # the weight of accents against timing, whose errors are not independent
    filled: tuple[float, ...] = (0.95, 0.8, 0.7, 0.6)  # the chance of an onset at each level

    @classmethod
    def near(cls, bpm: float) -> Self:
        """With a firm prior on the tempo."""
        slowest, fastest = (60 / (FRAME_S * PERIODS[[-1, 0]])).round().astype(int)
        if not slowest <= bpm <= fastest:
            raise JaxtransError(f"the tempo must be from {slowest} to {fastest} bpm, not {bpm}")
        return cls(usual_period_s=60 / bpm, period_pull=12.0)

    def log_steps(self) -> Float[np.ndarray, "period period"]:
        """Student's t, since a performer may also stop and start again.

        A steady beat costs nothing, or else slow tempos would win for having fewer steps.
        """
        step = np.log(PERIODS / PERIODS[:, None]) / self.tempo_step
        return -2.5 * np.log1p(step**2 / 4).astype(np.float32)


def beat_scores(
    onsets: Onsets, divisions: Sequence[Division], pulse: Pulse, start_s: float, frames: int
) -> Float[np.ndarray, "frame period"]:
    """The log likelihood ratio, against ornaments alone, of a beat that starts at each frame."""
    near = np.round((onsets.time_s - start_s) / FRAME_S).astype(int)[:, None] + np.arange(-12, 13)
    error_s = start_s + near * FRAME_S - onsets.time_s[:, None]

    @cache
    def curve(level: int, mean_accent: float, spacing: int) -> Float[np.ndarray, " frame"]:
        """For one division. It may claim only the onsets that are nearer to it than to the next."""
        jitter_s = pulse.jitter_s * (spacing / _WIDEST) ** 0.5
        nearness = np.exp(-((error_s / jitter_s) ** 2) / 2) / (np.sqrt(2 * np.pi) * jitter_s)
        nearness *= np.abs(error_s) < spacing * FRAME_S / 2
        stress = np.exp(pulse.stress * mean_accent * (onsets.accent - mean_accent / 2))[:, None]
        odds = np.zeros(frames + PERIODS[-1])
        np.maximum.at(odds, near, nearness * stress / pulse.ornaments_per_s)
        return np.log1p(pulse.filled[level] * (odds - 1)).astype(np.float32)

    scores = np.full((len(PERIODS), frames), -np.inf, np.float32)
    for log_prior, levels in divisions:
        means = pulse.accent * (np.mean(levels) - np.array(levels))
        for row, period in zip(scores, PERIODS, strict=True):
            if (spacing := min(period // len(levels), _WIDEST)) >= _FINEST:
                places = np.round(np.arange(len(levels)) * period / len(levels)).astype(int)
                each = zip(places, levels, means, strict=True)
                total = sum(curve(level, mean, spacing)[at:][:frames] for at, level, mean in each)
                np.maximum(row, log_prior + total, out=row)
        curve.cache_clear()
    octaves = np.log2(PERIODS * FRAME_S / pulse.usual_period_s)
    return scores.T - (pulse.period_pull * PERIODS * FRAME_S * octaves**2).astype(np.float32)


@precise("maximise")
def _sweep(
    later: Float[Array, "ahead period"],
    scores: Float[Array, "frame period"],
    over: Array,
    log_steps: Float[Array, "period period"],
    maximise: bool,
) -> tuple[Array, Array]:
    """``later`` holds, for the coming frames, the worth of ending a beat of each period there."""

    def step(later: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        worth = now[0] + later[PERIODS - 1, np.arange(len(PERIODS))]
        if maximise:
            onward = (log_steps + worth).max(axis=1)
        else:
            onward = worth.max() + jnp.log(jnp.exp(log_steps) @ jnp.exp(worth - worth.max()))
        return jnp.vstack([jnp.where(now[1], 0, onward), later[:-1]]), worth

    return jax.lax.scan(step, later, (scores, over), reverse=True)


def backward(
    scores: Float[np.ndarray, "frame period"], log_steps: np.ndarray, last: int, *, maximise: bool
) -> Float[np.ndarray, "frame period"]:
    """The best, or the summed, score of the beats from each one on. None starts after ``last``."""
    padded = np.pad(scores, ((0, -len(scores) % _CHUNK), (0, 0)))
    later = np.zeros((PERIODS[-1], len(PERIODS)), np.float32)
    for start in reversed(range(0, len(padded), _CHUNK)):
        span, over = slice(start, start + _CHUNK), np.arange(start, start + _CHUNK) > last
        carried, padded[span] = _sweep(later, padded[span], over, log_steps, maximise)
        later = np.asarray(carried)
    return padded[: len(scores)]


def trace(
    worth: Float[np.ndarray, "frame period"],
    log_steps: np.ndarray,
    first: int,
    last: int,
    rng: np.random.Generator | None = None,
) -> tuple[Int[np.ndarray, " beat"], float]:
    """The frames of the best beats or, with ``rng``, of a posterior draw; and their worth.

    The first beat holds frame ``first``. The last frame returned ends the last beat.
    """

    def choose(scores: np.ndarray) -> int:
        return int(np.argmax(scores if rng is None else scores + rng.gumbel(size=scores.shape)))

    opening = np.where(np.arange(first + 1)[:, None] + PERIODS > first, worth[: first + 1], -np.inf)
    frame, period = divmod(choose(opening), len(PERIODS))
    frames, total = [frame], float(worth[frame, period])
    while (frame := frame + PERIODS[period]) <= last:
        frames.append(frame)
        period = choose(log_steps[period] + worth[frame])
    return np.array([*frames, frame]), total
