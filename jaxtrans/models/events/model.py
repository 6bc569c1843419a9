"""The generative story, as a NumPyro program. Every kernel in this folder is tested against it."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxtrans.models.events import sound
from jaxtrans.models.events.priors import ROOMS_S, Hyperparameters, Opinion
from jaxtrans.models.events.sound import FADES_S, STEP_S, Notes, Stage
from jaxtrans.priors.notes import NotePrior


def score(prior: NotePrior, hyper: Hyperparameters, duration_s: float, places: int) -> Notes:
    """Note events. With many more places than notes, their number is close to Poisson."""
    with numpyro.plate("places", places):
        alive = numpyro.sample("alive", dist.Bernoulli(prior.occupancy(duration_s, places)))
        key = numpyro.sample("key", dist.Categorical(jnp.asarray(prior.key_probabilities())))
        onset_s = numpyro.sample("onset_s", dist.Uniform(0.0, duration_s))
        length = dist.LogNormal(jnp.log(prior.median_duration_s), prior.log_duration_spread)
        length_s = numpyro.sample("length_s", length)
        held = numpyro.sample("held", dist.Beta(0.3, 0.3))
        strength = _gamma(hyper.amplitude, hyper.amplitude_worth).expand([len(FADES_S)])
        amplitude = numpyro.sample("amplitude", strength.to_event(1))
    return Notes(key, onset_s, onset_s + length_s, held, amplitude, alive.astype(bool))


def events(
    prior: NotePrior,
    hyper: Hyperparameters,
    steps: int,
    places: int,
    counts: Float[Array, "step bin"] | None = None,
    opinion: Opinion | None = None,
) -> None:
    """Notes sound through templates, in a room, over noise. ``opinion`` is the proposal's."""
    notes = score(prior, hyper, steps * STEP_S, places)
    templates = numpyro.sample(
        "templates", dist.Gamma(hyper.templates + 1, hyper.template_rate).to_event(3)
    )
    hiss = _gamma(hyper.noise, hyper.noise_worth).expand([steps, len(hyper.bands)])
    noise = numpyro.sample("noise", hiss.to_event(2))
    room = numpyro.sample("room", dist.Categorical(logits=jnp.zeros(len(ROOMS_S))))
    stage = Stage(templates, hyper.bands, noise, jnp.array(ROOMS_S)[room])
    mean = sound.render(notes.at(jnp.lexsort((notes.onset_s, notes.key))), stage)
    if opinion is not None:
        numpyro.factor("opinion", opinion.log_factor(notes).sum())
    with numpyro.handlers.scale(scale=1.0 if opinion is None else opinion.weight):
        numpyro.sample("counts", dist.Poisson(mean, validate_args=False).to_event(2), obs=counts)


def _gamma(mode: float, worth: float) -> dist.Distribution:
    return dist.Gamma(worth + 1, worth / mode)
