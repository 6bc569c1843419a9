"""The generative story, as a NumPyro program."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxtrans.models.gabor.data import Data
from jaxtrans.models.gabor.distribution import GaborHarmonics, SpacedPitches
from jaxtrans.models.gabor.hyperparameters import Hyperparameters
from jaxtrans.models.gabor.tones import TIMBRE, Tones, partials_of

ORIGIN = "gabor"  # the key under which the site `count` tells a sampler its model and data


def chord(model: Hyperparameters, data: Data, audio: Float[Array, " sample"] | None = None) -> None:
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
        numpyro.sample("audio", harmonics(model, data, tones, noise), obs=audio)


def harmonics(
    model: Hyperparameters, data: Data, tones: Tones, noise: Float[Array, ""]
) -> GaborHarmonics:
    """The distribution of the audio, given a chord."""
    return GaborHarmonics(
        **partials_of(model, tones)._asdict(),
        noise=model.noise_spectrum(noise, data.colour),
        num_samples=len(data.audio),
        skirts=model.skirts,
        **model.scatter(),
    )


def _counts(log_prior: Float[Array, " count"]) -> dist.Distribution:
    """NumPyro's check would refuse the logit of a count that is ruled out."""
    return dist.Categorical(logits=log_prior, validate_args=False)
