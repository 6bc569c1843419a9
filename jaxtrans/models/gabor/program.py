"""The generative story, as a NumPyro program."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.models.gabor.data import Data
from jaxtrans.models.gabor.distribution import AtomsInNoise, GaborHarmonics, SpacedPitches
from jaxtrans.models.gabor.evidence import atoms_of, band_evidence
from jaxtrans.models.gabor.hyperparameters import Hyperparameters
from jaxtrans.models.gabor.tones import TIMBRE, Tones, partials_of

ORIGIN = "gabor"  # the key under which the site `count` tells a sampler its model and data


def chord(
    model: Hyperparameters, data: Data, audio: Float[AnyArray, " sample"] | None = None
) -> None:
    """Eqs. 3, 7 and 12 to 18. There is a place for each possible note, and the first few sound."""

    def for_each_note(prior: dist.Distribution, *shape: int) -> dist.Distribution:
        return prior.expand((model.places, *shape)).to_event()

    counts = _counts(model.log_notes())
    count = numpyro.sample("count", counts, infer={ORIGIN: (model, data)})
    pitches = SpacedPitches(model.pitch_prior(data.tuning), count, model.places)
    pitch = numpyro.sample("pitch", pitches)
    number = _counts(model.log_partials())
    tones = Tones.of(
        alive=jnp.arange(len(pitch)) < count,
        pitch=pitch,
        partials=numpyro.sample("partials", for_each_note(number)),
        timbre=numpyro.sample("timbre", for_each_note(dist.Normal(), len(TIMBRE))),
        stiffness=numpyro.sample("stiffness", for_each_note(dist.Normal())),
        detuning=numpyro.sample("detuning", for_each_note(dist.Normal(), model.most_partials)),
    )
    noise = numpyro.sample("noise", dist.LogNormal(*model.log_noise))

    with numpyro.handlers.scale(scale=model.likelihood_power):
        if model.likelihood == "waveform":
            numpyro.sample("audio", _atoms(model, data, tones, noise), obs=audio)
        elif data.mask is None or audio is None:
            numpyro.sample("audio", _harmonics(model, data, tones, noise), obs=audio)
        else:  # the period is the stretch that was observed, and ``data`` holds its spectrum
            numpyro.factor("audio", band_evidence(model, data.spectrum(), tones, noise).sum())


def _harmonics(model: Hyperparameters, data: Data, tones: Tones, noise: AnyArray) -> GaborHarmonics:
    return GaborHarmonics(
        **partials_of(model, tones)._asdict(),
        noise=model.noise_spectrum(noise, data.colour),
        num_samples=len(data.audio),
        skirts=model.skirts,
        batch_ndims=0,
        **model.scatter(),
    )


def _atoms(model: Hyperparameters, data: Data, tones: Tones, noise: AnyArray) -> AtomsInNoise:
    mask = jnp.ones(len(data.audio), bool) if data.mask is None else data.mask
    hz, snr = atoms_of(model, data.colour, tones, noise)
    return AtomsInNoise(hz, snr, model.noise_prior, model.hop, mask)


def _counts(log_prior: Float[Array, " count"]) -> dist.Distribution:
    """NumPyro's check would refuse the logit of a count that is ruled out."""
    return dist.Categorical(logits=log_prior, validate_args=False)
