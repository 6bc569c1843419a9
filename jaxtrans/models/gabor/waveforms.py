"""Each note's waveform, from the posterior of its amplitudes (Eq. 22)."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.masks import extended
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.gabor.data import Data
from jaxtrans.models.gabor.hyperparameters import Hyperparameters
from jaxtrans.models.gabor.likelihood.atoms import HoppedAudio, atom_posterior
from jaxtrans.models.gabor.likelihood.bands import coefficient_bands
from jaxtrans.models.gabor.tones import Tones, partials_of, sites_of_chord, tones_from

_NOISE_ROUNDS = 3  # of fitting a white noise's variance; it has settled to a few per cent by then
_PARTIAL_STEP, _SAMPLE_STEP = 32, 6000  # sizes are multiples of these, so that few are compiled


def note_waveforms(
    model: Hyperparameters,
    data: Data,
    chord: Sequence[float] | AnyArray | Mapping[str, Any],
    *,
    key: PRNGKeyArray | None = None,
) -> Float[np.ndarray, "note sample"]:
    """Each living note's waveform: its posterior mean given a chord, or with a ``key`` a draw.

    The waveforms are at 11,025 Hz and at the audio's scale, and run on through unobserved samples.

    >>> time = np.arange(1200) / gabor.RATE_HZ
    >>> data = gabor.Data(np.sin(2 * np.pi * 440 * time) + np.sin(2 * np.pi * 622.25 * time))
    >>> gabor.note_waveforms(gabor.Model(most_partials=4), data, [69, 75]).shape
    (2, 1200)

    Args:
        chord: As for ``log_evidence``. If the model's likelihood is ``spectrum``, the atoms have
            the powers of its partials, and the variance of their white noise is fitted.
    """
    sites = sites_of_chord(model, chord)
    tones = tones_from(model, sites)
    return waveforms_of(model, data, tones, sites["noise"], key)[0][np.asarray(tones.alive)]


def waveforms_of(
    model: Hyperparameters, data: Data, tones: Tones, noise: AnyArray, key: PRNGKeyArray | None
) -> tuple[Float[np.ndarray, "note sample"], float]:
    """For every place, and the variance of the noise over the square of ``data.level``."""
    partials = jax.device_get(jax.jit(partials_of)(model.for_kernels(), tones))
    place, number = np.nonzero(partials.power)
    size = _rounded_up(len(place) + 1, _PARTIAL_STEP)
    hz, power = (extended(each[place, number], size) for each in (partials.hz, partials.power))
    members = extended(place, size, -1) == np.arange(len(tones.rows))[:, None]
    waveform = data.waveform(model.hop, _rounded_up(len(data.audio), _SAMPLE_STEP))
    variance = np.mean(model.noise_spectrum(np.asarray(noise), np.asarray(data.colour)))
    sounds, inferred = _infer(model.for_kernels(), waveform, hz, power, variance, members, key)
    return float(data.level) * np.asarray(sounds)[:, : len(data.audio)], float(inferred)


def predict(
    model: Hyperparameters, data: Data, sites: Mapping[str, Any], key: PRNGKeyArray
) -> Float[np.ndarray, " sample"]:
    """A draw of the notes given the audio, and fresh noise of the model's own colour."""
    sites = sites_of_chord(model, sites)
    sounds, variance = waveforms_of(model, data, tones_from(model, sites), sites["noise"], key)
    length, rng = len(data.audio), np.random.default_rng(np.asarray(jax.random.key_data(key)))
    if model.likelihood == "spectrum":
        by_band = model.noise_spectrum(np.asarray(sites["noise"]), np.asarray(data.colour))
        variance = np.asarray(by_band)[coefficient_bands(length)[0]]
    noise = np.fft.irfft(np.sqrt(variance) * np.fft.rfft(rng.normal(size=length)), length)
    return sounds.sum(axis=0) + float(data.level) * noise


@precise()
def _infer(
    model: Hyperparameters,
    waveform: HoppedAudio,
    hz: Float[Array, " partial"],
    power: Float[Array, " partial"],
    variance: Float[Array, ""],
    members: Bool[Array, "note partial"],
    key: PRNGKeyArray | None,
) -> tuple[Float[Array, "note sample"], Float[Array, ""]]:
    def refit(_: int, variance: Array) -> Array:
        posterior = atom_posterior(waveform, hz, model.atom_snr(power, variance))
        return posterior.noise_variance(model.noise_prior)

    if model.likelihood == "spectrum":
        variance = jax.lax.fori_loop(0, _NOISE_ROUNDS, refit, variance)
    posterior = atom_posterior(waveform, hz, model.atom_snr(power, variance))
    if key is None:
        variance = posterior.noise_variance(model.noise_prior)
        return posterior.sounds(posterior.amplitudes(), members), variance
    noise_key, amplitude_key = jax.random.split(key)
    variance = posterior.noise_variance(model.noise_prior, noise_key)
    shock = jnp.sqrt(variance) * jax.random.normal(amplitude_key, posterior.whitened.shape)
    return posterior.sounds(posterior.amplitudes(shock), members), variance


def _rounded_up(size: int, step: int) -> int:
    return -(-size // step) * step
