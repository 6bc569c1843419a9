"""The frequency bands in which the likelihood measures audio.

They are 3.3 Hz wide in the bass and ten cents wide in the treble, so that every partial covers
about as many. They are the same for audio of any length, and so the sampler compiles once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxtrans.audio.resample import PASSBAND
from jaxtrans.core.arrays import AnyArray

RATE_HZ = 11_025
NUM_BANDS = 512
HIGHEST_HZ = PASSBAND * RATE_HZ / 2  # resampling weakens what lies above

_LOWEST_HZ = 25.0  # rumble below this shares the first band
_KNEE_HZ = 600.0  # bands are even in Hz below this, and even in cents above it
_WARPED, _WARPED_WIDTH = np.linspace(
    np.arcsinh(_LOWEST_HZ / _KNEE_HZ),
    np.arcsinh(HIGHEST_HZ / _KNEE_HZ),
    NUM_BANDS - 1,
    retstep=True,
)
_EDGES_HZ = _KNEE_HZ * np.sinh(_WARPED)  # between the bands; the first and the last are open
CENTRES_HZ = np.convolve(np.r_[0, _EDGES_HZ, RATE_HZ / 2], [0.5, 0.5], "valid")


class Bands(NamedTuple):
    """How the Fourier coefficients of audio of one length fall into the bands.

    Attributes:
        hz: The mean frequency of each band's coefficients.
        size: How many complex coefficients each has. Short audio leaves some with none.
        duration_s: The audio's length.
    """

    hz: Float[AnyArray, " band"]
    size: Float[AnyArray, " band"]
    duration_s: Float[AnyArray, ""]

    def resolution_hz(self, hz: Float[AnyArray, "*each"]) -> Float[jax.Array, "*each"]:
        """Half the width that a steady sinusoid seems to have, from the bands and the length."""
        return jnp.hypot(_WARPED_WIDTH * jnp.hypot(_KNEE_HZ, hz), 1 / self.duration_s) / 2


def bands_of(num_samples: int) -> Bands:
    band, share = coefficient_bands(num_samples)
    size = np.bincount(band, share, NUM_BANDS)
    moment = np.bincount(band, share * np.fft.rfftfreq(num_samples, 1 / RATE_HZ), NUM_BANDS)
    hz = np.divide(moment, size, out=CENTRES_HZ.copy(), where=size > 0)
    return Bands(hz, size, np.asarray(num_samples / RATE_HZ))


def coefficient_bands(
    num_samples: int,
) -> tuple[Int[np.ndarray, " bin"], Float[np.ndarray, " bin"]]:
    """Each coefficient's band and weight. Those that are real count as half a complex one."""
    index = np.arange(num_samples // 2 + 1)
    is_real = 2 * index % num_samples == 0
    return band_of(index * RATE_HZ / num_samples), np.where(is_real, 0.5, 1.0)


def band_of(hz: Float[AnyArray, "*each"]) -> Int[AnyArray, "*each"]:
    xp = namespace(hz)
    position = (xp.arcsinh(hz / _KNEE_HZ) - _WARPED[0]) / _WARPED_WIDTH
    return xp.ceil(position).clip(0, NUM_BANDS - 1).astype(int)


def periodogram(audio: Float[AnyArray, "*batch sample"]) -> Float[AnyArray, "*batch band"]:
    """Each band's mean power, scaled so that white noise gives its variance. One if it is empty."""
    xp, num_samples = namespace(audio), audio.shape[-1]
    band, share = coefficient_bands(num_samples)
    spectrum = xp.fft.rfft(audio, norm="ortho")
    power = share * (spectrum.real**2 + spectrum.imag**2)
    total: AnyArray
    if xp is np:
        total = np.apply_along_axis(lambda each: np.bincount(band, each, NUM_BANDS), -1, power)
    else:
        total = jnp.zeros((*audio.shape[:-1], NUM_BANDS), power.dtype).at[..., band].add(power)
    size = bands_of(num_samples).size
    return xp.where(size > 0, total / np.maximum(size, 0.5) + 1e-20, 1.0)


def namespace(*arrays: Any) -> Any:
    """NumPy for arrays on the host, where JAX would compile afresh for each length."""
    return jnp if any(isinstance(each, jax.Array) for each in arrays) else np
