"""What the level of the audio says about the notes.

The voices hear audio whose level has been made steady. That hides the dip before a repeated note,
and makes a rest as loud as a note. So the program has a factor that reads both from the level.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.models.performance.voices import Voices

_FALL, _RISE = 12, 10  # blocks over which the level falls into a dip, and rises out of it
_ATTACK = 3  # blocks; the onset is where the dip is deep and the level rises most over these
_APART = 4  # blocks within which there is only one dip
_TREMOLO, _TREMOLO_SHARE = 20, 0.8  # dips within so many blocks explain this share of each other
REACH = _FALL + _APART + _TREMOLO  # blocks on each side on which a block's values depend
_DEEPEST_DB = 6.0  # a deeper dip is no surer
_QUIET_DB, _SILENT_DB = -25.0, -32.0  # against the loud passages; quieter is no surer


class Dynamics(NamedTuple):
    """The nats that each block adds for an onset, and takes off if any note sounds."""

    onset_gain: Float[AnyArray, "*block"]
    sounding_cost: Float[AnyArray, "*block"]

    def score(self, voices: Voices) -> Float[Array, ""]:
        return self.onset_gain * voices.struck.any() - self.sounding_cost * voices.sounding.any()


@jax.jit
def read_dynamics(
    audio: Float[AnyArray, "block sample"],
    level: Float[AnyArray, "block sample"],
    dip_weight: float,
    quiet_weight: float,
) -> Dynamics:
    """``audio`` has been divided by ``level``. The weights are in nats for each dB."""

    def highest(values: Array, before: int, after: int) -> Array:
        size = (before + after + 1,)
        return jax.lax.reduce_window(values, -jnp.inf, jax.lax.max, size, (1,), [(before, after)])

    power = ((audio * level) ** 2).mean(axis=1).clip(10 ** (_SILENT_DB / 10))
    quietness = (_QUIET_DB - 10 * jnp.log10(power)).clip(0)
    db = 20 * jnp.log10(level[:, 0])
    dip = jnp.minimum(highest(db, _FALL, 0), highest(db, 0, _RISE)) - db
    attack = dip * (highest(db, 0, _ATTACK) - db) * (quietness == 0)
    dip *= (attack > 0) & (attack == highest(attack, _APART, _APART))
    padded = jnp.pad(dip, 1)
    others = jnp.maximum(
        highest(padded, _TREMOLO - 1, 0)[:-2], highest(padded, 0, _TREMOLO - 1)[2:]
    )
    dip -= _TREMOLO_SHARE * jnp.minimum(dip, others)
    return Dynamics(dip_weight * dip.clip(max=_DEEPEST_DB), quiet_weight * quietness)
