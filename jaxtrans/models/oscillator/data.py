"""What the oscillator model observes."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import PROBABILITY, REAL, Checked, count, numeric

RATE_HZ = 8000


class Data(Checked):
    """A waveform. Samples after the last whole block are left out of inference.

    Attributes:
        audio: Mono, with its loud passages at about unit RMS.
        rate_hz: Its sample rate.
        tuning_cents: How far the keys lie from those of A4 = 440 Hz.
        sounding: Whether a note sounds in each block, if that is known.

    Example:
        >>> oscillator.Data(np.cos(0.3 * np.arange(800)), rate_hz=8000)
    """

    audio: Float[AnyArray, " sample"] = numeric(support=REAL, shape=("sample",))
    rate_hz: int = count(RATE_HZ, least=1)
    tuning_cents: float = numeric(0.0, REAL)
    sounding: Bool[AnyArray, " block"] | None = numeric(None, PROBABILITY, ("block",))

    def blocks(self, size: int) -> Float[Array, "block sample"]:
        whole = len(self.audio) // size
        if not whole:
            raise JaxtransError(f"audio has {len(self.audio)} samples, but one block has {size}")
        return jnp.asarray(self.audio)[: whole * size].reshape(whole, size)
