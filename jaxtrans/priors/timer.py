"""The score prior and the timer (Section 2.1). Score time is in beats.

The tempo's random walk is written here alone. The particle filter draws from it, ``beats`` sums
over it on a grid, and ``follow`` tracks it with a Kalman filter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.core.arrays import AnyArray

FIRST_POSITIONS = 4  # a performance starts on any sixteenth of a beat
_SYNCOPATION_NATS = 1.0  # against a note off the beat, and again if it is off the half beat
_ON_GRID = 1e-2  # beats; a position that is closer to a division than this lies on it


class Timer(NamedTuple):
    """A pointer that moves through a score at a tempo that wanders.

    It takes a step every ``step_s``; a step of one sample is the paper's.

    >>> performance.Timer(step_s=0.01, wander=0.5).walk_variance(4.0)
    1.0
    """

    step_s: float
    gaps: Float[AnyArray, " gap"] = np.array([0, 0.25, 0.5, 1, 1.5, 2, 4])  # from note to note
    gap_chances: Float[AnyArray, " gap"] = np.array([0.1, 0.15, 0.25, 0.3, 0.05, 0.1, 0.05])
    mean_duration: float = 1.0  # durations are gamma, of shape two
    first_period: tuple[float, float] = (-1.0, 0.3)  # the mean and spread of log2 seconds a beat
    wander: float = 0.1  # the spread of its walk after a second
    accuracy: float = 40.0  # the sigmoid's slope
    readiness: float = 0.3  # the chance of an onset that is overdue; the paper's is one
    stray: float = 1e-4  # and of one that is not yet due
    resync: float = 1.0  # how far an onset pulls the pointer to its note; the paper's is zero

    def walk_variance(self, elapsed_s: Any) -> Any:
        """The variance of the change in log2 period over so long: a number, or any array."""
        return self.wander**2 * elapsed_s

    def advance(self, period: Array, shock: Array) -> tuple[Array, Array]:
        """The next log period, and the beats that pass."""
        period = period + jnp.sqrt(self.walk_variance(self.step_s)) * shock
        return period, self.step_s * 2**-period

    def onset_chance(self, ahead: Float[Array, "*each"]) -> Float[Array, "*each"]:
        """``ahead`` is how far the pointer has passed the next note."""
        return self.stray + (self.readiness - self.stray) * jax.nn.sigmoid(self.accuracy * ahead)

    def gap_chances_at(self, position: Float[AnyArray, "*each"]) -> Float[Array, "*each gap"]:
        """From a note at this position. The chance of a chord is the same everywhere."""
        divisions = (jnp.asarray(position)[..., None] + jnp.asarray(self.gaps))[
            ..., None
        ] * np.array([1, 2])
        weakness = (jnp.abs(divisions - jnp.round(divisions)) > _ON_GRID).sum(axis=-1)
        moving = jnp.where(jnp.asarray(self.gaps) > 0, jnp.asarray(self.gap_chances), 0)
        weights = moving * jnp.exp(-_SYNCOPATION_NATS * weakness)
        scale = moving.sum() / weights.sum(axis=-1, keepdims=True).clip(1e-30)
        return jnp.asarray(self.gap_chances) - moving + scale * weights

    def log_lasting(self, beats: Float[Array, "*each"]) -> Float[Array, "*each"]:
        """The log chance that a note's duration is longer."""
        scaled = 2 * beats / self.mean_duration
        return jnp.log1p(scaled) - scaled
