"""The generative stories, as NumPyro programs. Every kernel here is tested against them."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.transforms import PowerTransform

from jaxtrans.core.errors import JaxtransError
from jaxtrans.models.factorization.likelihoods import Custom, Intensity, Likelihood, Spectrogram
from jaxtrans.models.factorization.problems import FactorPriors, Keyboard, Nuisance
from jaxtrans.priors.distributions import GammaChain, MarkovRoll
from jaxtrans.priors.roll import RollPrior

_LEAST_POWER = 1e-20  # a gamma density has no value at zero


def factorization(
    likelihood: Likelihood, priors: FactorPriors, magnitudes: Spectrogram | None = None
) -> None:
    """Templates times excitations (Section II), with a gamma chain wherever frames are linked.

    Both have gamma priors for ``intensity``. For ``variance`` their reciprocals do.
    """
    sign = likelihood.sign

    def sample(name: str, natural: dist.Distribution) -> Spectrogram:
        inverse = dist.TransformedDistribution(natural, PowerTransform(-1.0))
        return jnp.asarray(numpyro.sample(name, natural if sign > 0 else inverse))

    shape = priors.template_concentration
    templates = sample("templates", dist.Gamma(shape, shape / priors.templates**sign).to_event(2))
    shape = priors.excitation_concentration
    rate, decay = shape / priors.excitations**sign, priors.decay**sign
    linked = jnp.zeros(rate.shape, bool) if priors.linked is None else priors.linked
    excitations = sample(
        "excitations", GammaChain(shape, rate, priors.coupling, decay, linked=linked)
    )
    mean = jnp.matmul(excitations * priors.active, templates, precision="highest")

    if isinstance(likelihood, Intensity):  # between whole numbers the density continues smoothly
        cells = dist.Poisson(mean, validate_args=False).to_event(2)
        numpyro.sample("spectrogram", cells, obs=magnitudes)
    else:  # real and imaginary parts; the phase tells nothing, so it is observed as zero
        parts = dist.Normal(0.0, jnp.sqrt(jnp.stack([mean, mean], axis=-1) / 2)).to_event(3)
        observed = None if magnitudes is None else jnp.stack([magnitudes, 0 * magnitudes], axis=-1)
        numpyro.sample("spectrogram", parts, obs=observed)


def piano_roll(
    likelihood: Likelihood,
    keyboard: Keyboard,
    prior: RollPrior,
    given: Nuisance,
    magnitudes: Spectrogram | None = None,
) -> None:
    """A roll of velocities picks each key's excitation from the map F (Section III).

    Neighbouring cells overlap, so the likelihood is raised to a power below one. That equals the
    likelihood of fewer Poisson counts, or of a wider gamma distribution of power, and so the same
    program can draw a spectrogram.
    """
    roll = numpyro.sample("roll", MarkovRoll(*prior, num_frames=len(given.noise)))
    mean, weight = keyboard.sound(jnp.asarray(roll), given), keyboard.likelihood_weight

    if isinstance(likelihood, Custom):
        if magnitudes is None:
            raise JaxtransError("a likelihood of your own cannot draw a spectrogram")
        numpyro.factor("counts", weight * likelihood.log_prob(magnitudes, mean).sum())
    elif isinstance(likelihood, Intensity):
        cells = dist.Poisson(weight * mean, validate_args=False).to_event(2)
        counts = None if magnitudes is None else weight * magnitudes
        numpyro.deterministic("magnitudes", numpyro.sample("counts", cells, obs=counts) / weight)
    else:
        cells = dist.Gamma(weight, weight / mean).to_event(2)
        power = None if magnitudes is None else jnp.maximum(magnitudes**2, _LEAST_POWER)
        numpyro.deterministic("magnitudes", jnp.sqrt(numpyro.sample("power", cells, obs=power)))
