"""The program's posterior, in the pieces that the sampler evaluates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.models.gabor.data import Data, Spectrum
from jaxtrans.models.gabor.evidence import band_evidence, waveform_evidence
from jaxtrans.models.gabor.likelihood.atoms import HoppedAudio
from jaxtrans.models.gabor.likelihood.lines import Misfit, lines
from jaxtrans.models.gabor.model import Model
from jaxtrans.models.gabor.sampling.proposal import PitchProposal
from jaxtrans.models.gabor.tones import Tones, partials_of

Observations = tuple[Spectrum, HoppedAudio | None]


def observations(model: Model, data: Data, least: int = 0) -> Observations:
    """All that the sampler needs of the data. A waveform is padded to ``least`` samples."""
    return data.spectrum(), data.waveform(
        model.hop, least
    ) if model.likelihood == "waveform" else None


class Target(NamedTuple):
    """A model and its data, with the tables that stay the same through a run."""

    model: Model
    spectrum: Spectrum
    waveform: HoppedAudio | None
    log_notes: Float[Array, " count"]
    log_normalisers: Float[Array, " count"]
    log_partials: Float[Array, " count"]
    misfit: Misfit
    colour: Float[Array, " band"]
    proposal: PitchProposal

    @staticmethod
    @jax.jit
    def of(model: Model, spectrum: Spectrum, waveform: HoppedAudio | None = None) -> "Target":
        return Target(
            model,
            spectrum,
            waveform,
            model.log_notes(),
            model.pitch_prior(spectrum.tuning).log_normalisers(model.places),
            model.log_partials(),
            Misfit.of(spectrum.bands, **model.scatter()),
            spectrum.colour**model.whitening,
            PitchProposal.of(model, spectrum),
        )

    @property
    def is_count_known(self) -> Bool[Array, ""]:
        return jnp.minimum(self.model.most_notes, self.model.places) == self.model.fewest_notes

    def spectra(self, tones: Tones) -> Float[Array, "*note band"]:
        return lines(partials_of(self.model, tones), self.model.skirts, self.spectrum.bands)

    def log_likelihood(
        self, tones: Tones, tonal: Float[Array, " band"], noise: AnyArray
    ) -> Float[Array, ""]:
        """Up to a constant, and raised to the model's power. ``tonal`` is the tones' spectrum."""
        if self.waveform is not None:
            return self.model.likelihood_power * self._evidence(self.waveform, tones, noise)
        noise = noise * self.colour + self.model.noise_floor
        kernel = self.misfit.log_kernel(self.spectrum.log_power, tonal, noise, self.spectrum.bands)
        return self.model.likelihood_power * kernel.sum()

    def log_likelihood_by_point(self, tones: Tones, noise: AnyArray) -> Float[Array, " point"]:
        """Of each band; or of each hop of the waveform, given the other hops. It has no power."""
        if self.waveform is None:
            return band_evidence(self.model, self.spectrum, tones, noise)
        samples, mask = self.waveform

        def without(hop: Array) -> Array:
            kept = (jnp.arange(len(mask)) != hop)[:, None]
            return self._evidence(HoppedAudio(kept * samples, kept & mask), tones, noise)

        each = jax.lax.map(without, jnp.arange(len(mask) + 1))  # the last leaves none out
        return jnp.where(mask.any(axis=1), each[-1] - each[:-1], 0)

    def log_prior(self, tones: Tones, log_noise: AnyArray) -> Float[Array, ""]:
        """Of the living notes' number and pitches, in any one order, and of the noise's logarithm.

        A move that changes any other variable answers for that variable's prior in its own ratio.
        """
        pitches = self.model.pitch_prior(self.spectrum.tuning).log_kernel(tones.pitch, tones.alive)
        count = (self.log_notes - self.log_normalisers)[tones.alive.sum()]
        mean, deviation = self.model.log_noise
        return count + pitches - ((log_noise - mean) / deviation) ** 2 / 2

    def log_whole_prior(self, tones: Tones, log_noise: AnyArray) -> Float[Array, ""]:
        """The log prior of all the program's sites, in the empty places too, up to a constant."""
        span = self.model.highest_pitch - self.model.lowest_pitch
        normals = sum(jnp.sum(each**2) for each in (tones.timbre, tones.stiffness, tones.detuning))
        rest = self.log_partials[tones.partials].sum() + tones.alive.sum() * jnp.log(span)
        return self.log_prior(tones, log_noise) - log_noise + rest - normals / 2

    def _evidence(self, waveform: HoppedAudio, tones: Tones, noise: AnyArray) -> Float[Array, ""]:
        return waveform_evidence(self.model, waveform, self.spectrum.colour, tones, noise)
