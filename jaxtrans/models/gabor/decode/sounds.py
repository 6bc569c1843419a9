"""Each note's sound, separated from the audio by a Wiener filter."""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.models.gabor.data import Spectrum
from jaxtrans.models.gabor.hyperparameters import Hyperparameters
from jaxtrans.models.gabor.likelihood.atoms import HOP
from jaxtrans.models.gabor.likelihood.bands import RATE_HZ, band_of, namespace
from jaxtrans.models.gabor.likelihood.lines import Partials, lines
from jaxtrans.models.gabor.tones import Tones, partials_of


@jax.jit
def wiener_gains(
    model: Hyperparameters, spectrum: Spectrum, tones: Tones, noise: AnyArray
) -> tuple[Partials, Float[Array, "note band"]]:
    """The notes' partials, and each note's share of each band's variance."""
    partials = partials_of(model, tones)
    spectra = lines(partials, model.skirts, spectrum.bands)
    return partials, spectra / (spectra.sum(axis=0) + model.noise_spectrum(noise, spectrum.colour))


def separate(
    audio: Float[AnyArray, " sample"], gains: Float[AnyArray, "note band"]
) -> Float[AnyArray, "note sample"]:
    """Each note's posterior mean. Padding keeps the audio's ends from leaking into each other."""
    xp, size = namespace(audio, gains), 2 * len(audio)
    by_bin = gains[:, band_of(np.fft.rfftfreq(size, 1 / RATE_HZ))]
    return xp.fft.irfft(by_bin * xp.fft.rfft(audio, size), size)[:, : len(audio)]


def atom_amplitudes(
    sounds: Float[np.ndarray, "note sample"], hz: Float[np.ndarray, "note partial"], atoms: int
) -> np.ndarray:
    """Complex, note by atom by partial: each sound's projection on Hann atoms ``HOP`` apart."""
    time = np.arange(-HOP, HOP)
    window = np.cos(np.pi / 2 * time / HOP) ** 2
    padded = np.pad(sounds, ((0, 0), (HOP, atoms * HOP)))
    index = HOP * np.arange(1, atoms + 1)[:, None] + time
    heard = (((index >= HOP) & (index < HOP + sounds.shape[1])) * window).sum(axis=1)
    waves = np.exp(-2j * np.pi * hz[..., None] / RATE_HZ * time).astype(np.complex64)
    frames = (padded[:, index] * window).astype(np.float32)
    return 2 * np.einsum("nat,npt->nap", frames, waves) / np.maximum(heard, HOP / 4)[:, None]
