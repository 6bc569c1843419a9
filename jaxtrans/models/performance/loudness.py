"""What the level of the audio says about the notes.

The voices hear audio whose level has been made steady. That hides the dip before a repeated note,
and makes a rest as loud as a note. So the program has a factor that reads both from the level.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, PROBABILITY, REAL, Checked, count, numeric
from jaxtrans.models.performance.data import LEAST_POWER, LEVEL_WINDOW_S

_UNKNOWN_DB = -1e4  # under any level, so that an unobserved block is never a dip's rim


class Loudness(Checked):
    """How the audio is levelled, and what counts as a dip or a rest. Lengths are in blocks.

    Attributes:
        window_s: ``prepare`` divides the audio by its level over this long.
        least_power: It adds this share of the recording's power, to bound the gain.
        fall, rise: The blocks over which the level falls into a dip, and rises out of it.
        attack: The onset is where the dip is deep and the level rises most over this many.
        apart: There is only one dip within this many.
        tremolo, tremolo_share: Dips within so many blocks explain this share of each other.
        deepest_db: A deeper dip is no surer.
        quiet_db, silent_db: Against the loud passages, a rest is under the first of these, and is
            no surer under the second.

    Example:
        >>> model = performance.Model(loudness=performance.Loudness(quiet_db=-30))
    """

    window_s: float = numeric(LEVEL_WINDOW_S, POSITIVE)
    least_power: float = numeric(LEAST_POWER, POSITIVE)
    fall: int = count(12, least=1)
    rise: int = count(10, least=1)
    attack: int = count(3, least=1)
    apart: int = count(4)
    tremolo: int = count(20, least=1)
    tremolo_share: float = numeric(0.8, PROBABILITY)
    deepest_db: float = numeric(6.0, NONNEGATIVE)
    quiet_db: float = numeric(-25.0, REAL)
    silent_db: float = numeric(-32.0, REAL)

    @property
    def reach(self) -> int:
        """The blocks on each side on which a block's dip depends."""
        return max(self.fall, self.rise, self.attack) + self.apart + self.tremolo

    def quietness(self, power: Float[Array, " block"]) -> Float[Array, " block"]:
        """In dB under ``quiet_db``."""
        return (self.quiet_db - 10 * jnp.log10(power.clip(10 ** (self.silent_db / 10)))).clip(0)

    def dips(
        self,
        db: Float[Array, "block level"],
        known: Bool[Array, "block 1"],
        loud: Bool[Array, "block 1"],
    ) -> Float[Array, "block level"]:
        """The depth of each dip, at the block where the next note starts, and zero elsewhere."""
        heard = jnp.where(known, db, _UNKNOWN_DB)
        dip = known * (
            jnp.minimum(_highest(heard, self.fall, 0), _highest(heard, 0, self.rise)) - db
        )
        attack = dip * (_highest(heard, 0, self.attack) - db) * loud
        dip *= (attack > 0) & (attack == _highest(attack, self.apart, self.apart))
        padded, span = jnp.pad(dip, ((1, 1), (0, 0))), self.tremolo - 1
        others = jnp.maximum(_highest(padded, span, 0)[:-2], _highest(padded, 0, span)[2:])
        return (dip - self.tremolo_share * jnp.minimum(dip, others)).clip(max=self.deepest_db)


def _highest(
    values: Float[Array, "block level"], before: int, after: int
) -> Float[Array, "block level"]:
    size, padding = (before + after + 1, 1), [(before, after), (0, 0)]
    return jax.lax.reduce_window(values, -jnp.inf, jax.lax.max, size, (1, 1), padding)
