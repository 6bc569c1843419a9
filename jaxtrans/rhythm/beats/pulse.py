"""The timer read once a beat, on a grid of times and periods, by dynamic programming.

The log period takes a step of its random walk at each beat. Given a score for every possible beat,
one sweep finds the best run of beats, and another lets runs be drawn from the posterior.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtrans.core.music.known import FASTEST_BPM, SLOWEST_BPM
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.priors.timer import Timer

FRAME_S = 0.01
_PERIODS_S = np.geomspace(60 / FASTEST_BPM, 60 / SLOWEST_BPM, 100)
PERIODS = np.unique((_PERIODS_S / FRAME_S).round().astype(int))  # in frames
_CHUNK = 2048
_DEGREES_OF_FREEDOM = 4
# A beat that doubles or halves at once is nearly always the same tempo, counted at another level.
_LEAP = -25.0  # its extra log chance
_LEAP_OCTAVES = 0.6, 0.9  # the changes of period over which that sets in


def log_steps(timer: Timer) -> Float[np.ndarray, "period period"]:
    """The score of each change of period from one beat to the next.

    It is the timer's walk with the tails of Student's t, since a player may also stop and start
    again. A steady beat costs nothing, or else slow tempos would win for having fewer steps.
    """
    rounding = 0.5 * np.log2(1 + 1 / PERIODS) ** 2  # a steady beat is no whole number of frames
    variance = timer.walk_variance(PERIODS * FRAME_S) + rounding
    octaves = np.log2(PERIODS / PERIODS[:, None])
    walk = np.log1p(octaves**2 / variance[:, None] / _DEGREES_OF_FREEDOM)
    leap = np.interp(np.abs(octaves), _LEAP_OCTAVES, (0, _LEAP))
    return (leap - (_DEGREES_OF_FREEDOM + 1) / 2 * walk).astype("f")


@precise("maximise")
def _sweep(
    later: Float[Array, "ahead period"],
    scores: Float[Array, "frame period"],
    over: Array,
    steps: Float[Array, "period period"],
    maximise: bool,
) -> tuple[Array, Array]:
    """``later`` holds, for the coming frames, the value of ending a beat of each period there.

    It is a ring, in which a frame's row is its number modulo the length.
    """
    chances, columns = jnp.exp(steps), np.arange(len(PERIODS))

    def step(later: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        frame, score, ended = now
        value = score + later[(frame + PERIODS) % len(later), columns]
        if maximise:
            onward = (steps + value[None]).max(axis=1)
        else:
            onward = value.max() + jnp.log(chances @ jnp.exp(value - value.max()))
        return later.at[frame % len(later)].set(jnp.where(ended, 0, onward)), value

    return jax.lax.scan(step, later, (jnp.arange(len(scores)), scores, over), reverse=True)


def backward(
    scores: Float[np.ndarray, "frame period"], steps: np.ndarray, last: int, *, maximise: bool
) -> Float[np.ndarray, "frame period"]:
    """The best, or the summed, score of the beats from each one on. None starts after ``last``.

    Each chunk of frames has its own constant taken off, so that float32 serves for any length.
    """
    values = np.pad(scores, ((0, -len(scores) % _CHUNK), (0, 0)))
    later = np.zeros((256, len(PERIODS)), np.float32)  # divides a chunk, and exceeds any period
    for start in reversed(range(0, len(values), _CHUNK)):
        span, over = slice(start, start + _CHUNK), np.arange(start, start + _CHUNK) > last
        carried, values[span] = _sweep(later, values[span], over, steps, maximise)
        later = np.asarray(carried) - np.max(np.asarray(carried))
    return values[: len(scores)]


def trace(
    values: Float[np.ndarray, "frame period"],
    steps: np.ndarray,
    first: int,
    last: int,
    rng: np.random.Generator | None = None,
) -> Int[np.ndarray, " beat"]:
    """The frames of the best beats or, with ``rng``, of a posterior draw.

    The first beat holds frame ``first``. The last frame returned ends the last beat.
    """

    def choose(scores: np.ndarray) -> int:
        return int(np.argmax(scores if rng is None else scores + rng.gumbel(size=scores.shape)))

    holds_first = np.arange(first + 1)[:, None] + PERIODS > first
    frame, period = divmod(
        choose(np.where(holds_first, values[: first + 1], -np.inf)), len(PERIODS)
    )
    frames = [frame]
    while (frame := frame + PERIODS[period]) <= last:
        frames.append(frame)
        period = choose(steps[period] + values[frame])
    return np.array([*frames, frame])
