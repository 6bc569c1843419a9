"""Short-time spectra, and their view on a musical frequency axis."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.music.pitch import LOWEST_KEY, pitch_to_hz

RATE_HZ = 16_000
BINS_PER_SEMITONE = 3
NUM_SEMITONES = 99  # A0 to just under the Nyquist frequency
NUM_BINS = BINS_PER_SEMITONE * NUM_SEMITONES


def stft(
    samples: Float[Array, " sample"], window: int, hop: int, fall: int | None = None
) -> Complex[Array, "frame bin"]:
    """Hann-windowed spectra of every whole window, in which a sinusoid shows its amplitude.

    A window that falls over only its last ``fall`` samples hears sooner, and leaks more.
    """
    starts = hop * jnp.arange((samples.shape[0] - window) // hop + 1)
    frames = jax.vmap(lambda start: jax.lax.dynamic_slice(samples, (start,), (window,)))(starts)
    turn = np.interp(np.arange(window), [0, window - (fall or window / 2), window], [0, 0.5, 1])
    taper = (np.sin(np.pi * turn) ** 2).astype(np.float32)
    return jnp.fft.rfft(frames * (2 * taper / taper.sum())[None])


def magnitude(spectra: Complex[Array, "frame bin"]) -> Float[Array, "frame bin"]:
    return jnp.sqrt(spectra.real**2 + spectra.imag**2)  # abs() guards against overflow, slowly


def bin_pitches() -> Float[np.ndarray, " bin"]:
    """The centre of each log-frequency bin. The middle bin of each three lies on a key."""
    return LOWEST_KEY + (np.arange(NUM_BINS) - 1) / BINS_PER_SEMITONE


def log_frequency_filters(
    window: int, tuning_cents: float | Float[AnyArray, ""]
) -> Float[AnyArray, "fft_bin bin"]:
    """Triangles that interpolate where FFT bins are sparse, and pool where they are dense.

    Inside a kernel they are built on the device, so that recordings of any tuning batch together.
    """
    xp = jnp if isinstance(tuning_cents, jax.Array) else np
    centres = 2 ** (tuning_cents / 1200) * (pitch_to_hz(bin_pitches()) * window / RATE_HZ)
    widths = xp.maximum(1.0, centres * (2 ** (1 / (12 * BINS_PER_SEMITONE)) - 1))
    distance = xp.abs(xp.arange(window // 2 + 1.0)[:, None] - centres[None])
    return xp.maximum(0.0, 1 - distance * (1 / widths)[None]).astype(np.float32)
