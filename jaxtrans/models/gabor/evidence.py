"""The evidence of a given chord."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxtyping import Array, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.models.gabor.data import Data, Spectrum
from jaxtrans.models.gabor.hyperparameters import Hyperparameters
from jaxtrans.models.gabor.likelihood.atoms import HoppedAudio, atom_posterior
from jaxtrans.models.gabor.likelihood.lines import Misfit, lines
from jaxtrans.models.gabor.tones import Tones, partials_of, sites_of_chord, tones_from


def log_evidence(
    model: Hyperparameters, data: Data, chord: Sequence[float] | AnyArray | Mapping[str, Any]
) -> Float[Array, ""]:
    """The log density of the audio given a chord, with the amplitudes integrated out.

    It has its constant, so models with one kind of likelihood can be compared on the same data.
    The program counts it ``model.likelihood_power`` times.

    >>> data = gabor.Data(np.sin(2 * np.pi * 440 * np.arange(3000) / gabor.RATE_HZ))
    >>> evidence = jax.jit(gabor.log_evidence)(gabor.Model(), data, np.array([69.0]))

    Args:
        chord: MIDI pitches, which may be fractional; or the program's sites by name, such as one
            of a run's draws. A site that is left out is at its prior's median, and every partial
            sounds.
    """
    sites = sites_of_chord(model, chord)
    tones, noise = tones_from(model, sites), sites["noise"]
    if model.likelihood == "waveform":
        return waveform_evidence(model, data.waveform(model.hop), data.colour, tones, noise)
    return band_evidence(model, data.spectrum(), tones, noise).sum()


def band_evidence(
    model: Hyperparameters, spectrum: Spectrum, tones: Tones, noise: AnyArray
) -> Float[Array, " band"]:
    """The log density of each band's Fourier coefficients."""
    tonal = lines(partials_of(model, tones), model.skirts, spectrum.bands).sum(axis=0)
    misfit, noise = (
        Misfit.of(spectrum.bands, **model.scatter()),
        model.noise_spectrum(noise, spectrum.colour),
    )
    return misfit.log_densities(spectrum.log_power, tonal, noise, spectrum.bands)


def atoms_of(
    model: Hyperparameters, colour: Float[AnyArray, " band"], tones: Tones, noise: AnyArray
) -> tuple[Float[Array, " partial"], Float[Array, " partial"]]:
    """The frequency and the ξ² of every partial of every place."""
    partials = partials_of(model, tones)
    snr = model.atom_snr(partials.power, model.noise_spectrum(noise, colour).mean())
    return partials.hz.ravel(), snr.ravel()


def waveform_evidence(
    model: Hyperparameters,
    waveform: HoppedAudio,
    colour: Float[AnyArray, " band"],
    tones: Tones,
    noise: AnyArray,
) -> Float[Array, ""]:
    """Eq. 20."""
    posterior = atom_posterior(waveform, *atoms_of(model, colour, tones, noise))
    return posterior.log_evidence(model.noise_prior)
