"""A short-time Fourier transform that can be inverted, for models that give sound back.

It treats a block as a circle, so the block needs a margin at each end, and a length that is a
multiple of the window's. Coefficients are scaled so that white noise of unit variance gives unit
variance in every cell.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.runtime.kernels import precise

_UNIT_S = 0.016
_QUICK_SIZES = np.outer(2 ** np.arange(3, 13), (8, 9, 10, 12, 15)).ravel()  # for an FFT


def window_size(seconds: float, rate_hz: float) -> int:
    """About that many samples. At one rate, any two sizes differ by a power of two."""
    unit = int(_QUICK_SIZES[np.abs(np.log(_QUICK_SIZES / (_UNIT_S * rate_hz))).argmin()])
    return max(8, int(unit * 2.0 ** max(-1, round(math.log2(seconds / _UNIT_S)))))


def window(size: int, overlap: int) -> Float[np.ndarray, " size"]:
    """Hann's window, or its root where only two frames overlap. Its squares sum to one."""
    taper = np.sin(np.pi * np.arange(size) / size) ** (1 if overlap == 2 else 2)
    return (taper / np.linalg.norm(taper)).astype(np.float32)


def stft(
    samples: Float[AnyArray, "*each sample"], size: int, overlap: int = 4
) -> Complex[Array, "*each frame bin"]:
    """Frame ``n`` is centred on sample ``n * size / overlap``."""
    hops = samples.reshape(*samples.shape[:-1], -1, size // overlap)
    frames = [jnp.roll(hops, overlap // 2 - k, axis=-2) for k in range(overlap)]
    return jnp.fft.rfft(jnp.concatenate(frames, axis=-1) * window(size, overlap))


def istft(
    coefficients: Complex[AnyArray, "*each frame bin"], overlap: int = 4
) -> Float[Array, "*each sample"]:
    size = 2 * (coefficients.shape[-1] - 1)
    frames = jnp.fft.irfft(coefficients) * (window(size, overlap) * (size // overlap))
    pieces = jnp.split(frames, overlap, axis=-1)
    hops = sum(jnp.roll(piece, k - overlap // 2, axis=-2) for k, piece in enumerate(pieces))
    return jnp.reshape(hops, (*coefficients.shape[:-2], -1))


def power(coefficients: Complex[AnyArray, "*cell"]) -> Float[AnyArray, "*cell"]:
    return coefficients.real**2 + coefficients.imag**2


# The same, compiled, for code on the host.
analysed, synthesised = precise("size")(stft), precise()(istft)
