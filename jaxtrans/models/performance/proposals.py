"""Which pitches are worth trying in each block, by the spectrum of the audio that follows."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.performance.model import Model

AHEAD = 8  # blocks
_PADDING = 6  # the transform's length over the window's
_HARMONICS = 8
_COMPRESSION = 0.7
_SHARPNESS = 6  # the exponent on a pitch's salience, as a share of the best
_UNIFORM = 0.05  # the share that goes to all pitches alike, which bounds the importance weights


@precise()
def propose_pitches(
    model: Model, audio: Float[Array, "block sample"], tuning_cents: float
) -> Float[Array, "block pitch"]:
    """Half by the harmonics that are about to sound, and half by those that are about to rise."""
    count, length = len(audio), AHEAD * model.block
    padded = jnp.pad(audio, ((AHEAD, AHEAD), (0, 0)))
    frames = jnp.hstack([padded[first : first + count + AHEAD] for first in range(AHEAD)])
    size = _PADDING * length
    spectra = jnp.abs(jnp.fft.rfft(frames * np.hanning(length), size)) ** _COMPRESSION
    hz = 440 * 2 ** ((model.keys + tuning_cents / 100 - 69) / 12)
    numbers = np.arange(1, _HARMONICS + 1)
    bins = jnp.round(hz[:, None] * numbers * size / model.rate_hz).astype(int)
    harmonics = spectra.at[:, bins].get(mode="fill", fill_value=0)
    coming, past = harmonics[AHEAD:], harmonics[:-AHEAD]
    salience = jnp.stack([coming, (coming - past).clip(0)]) @ numbers**-0.5 + 1e-9
    favoured = (salience / salience.max(axis=2, keepdims=True)) ** _SHARPNESS
    favoured = (favoured / favoured.sum(axis=2, keepdims=True)).mean(axis=0)
    return (1 - _UNIFORM) * favoured + _UNIFORM / len(hz)
