"""The gamma conditionals of ``factorization``, which EM, variational Bayes and Gibbs all use.

The three differ only in what they take from a conditional: its mode, its moments or a draw.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxtrans.models.factorization.likelihoods import Gamma, Likelihood, Moments, Spectrogram
from jaxtrans.models.factorization.parameters import Hyperparameters


class Factors(NamedTuple):
    """Values of the program's three latent sites."""

    templates: Float[Array, "source bin"]
    excitations: Float[Array, "frame source"]
    links: Float[Array, "frame source"]


class Beliefs(NamedTuple):
    templates: Moments
    excitations: Moments
    links: Moments


def point(natural: Array) -> Moments:
    return Moments(natural, jnp.log(natural))


def start(likelihood: Likelihood, hyper: Hyperparameters) -> Factors:
    """The centres of the priors."""
    links = jnp.where(hyper.linked, hyper.excitations**-likelihood.sign, 1.0)
    return Factors(hyper.templates, hyper.excitations, links)


def believe(likelihood: Likelihood, factors: Factors) -> Beliefs:
    templates, excitations = (point(each**likelihood.sign) for each in factors[:2])
    return Beliefs(templates, excitations, point(factors.links))


def values(likelihood: Likelihood, beliefs: Beliefs) -> Factors:
    templates, excitations = (each.mean**likelihood.sign for each in beliefs[:2])
    return Factors(templates, excitations, beliefs.links.mean)


def excitation_evidence(
    likelihood: Likelihood, hyper: Hyperparameters, magnitudes: Spectrogram, beliefs: Beliefs
) -> Gamma:
    masks = hyper.active, jnp.ones_like(hyper.templates)
    return likelihood.expected_evidence(magnitudes, beliefs.excitations, beliefs.templates, masks)


def template_evidence(
    likelihood: Likelihood, hyper: Hyperparameters, magnitudes: Spectrogram, beliefs: Beliefs
) -> Gamma:
    own, other = (Moments(each.mean.T, each.log.T) for each in beliefs[:2])
    masks = jnp.ones_like(own.mean), hyper.active.T
    evidence = likelihood.expected_evidence(magnitudes.T, own, other, masks)
    return Gamma(evidence.shape.T, evidence.rate.T)


def template_conditional(likelihood: Likelihood, hyper: Hyperparameters, evidence: Gamma) -> Gamma:
    rate = hyper.template_shape / hyper.templates**likelihood.sign
    return Gamma(hyper.template_shape + evidence.shape, rate + evidence.rate)


def excitation_conditional(
    likelihood: Likelihood, hyper: Hyperparameters, evidence: Gamma, links: Moments
) -> Gamma:
    shape, scale = _excitation_prior(likelihood, hyper, links)
    leads = hyper.coupling * jnp.roll(hyper.linked, -1, axis=0)
    onward = leads * hyper.decay[None] ** likelihood.sign * jnp.roll(links.mean, -1, axis=0)
    return Gamma(shape + leads + evidence.shape, shape * scale.mean + onward + evidence.rate)


def link_conditional(likelihood: Likelihood, hyper: Hyperparameters, excitations: Moments) -> Gamma:
    rate = _pull(likelihood, hyper, excitations).mean + hyper.linked * excitations.mean
    return Gamma(hyper.coupling * (1.0 + hyper.linked), hyper.coupling * rate)


def log_joint(
    likelihood: Likelihood, hyper: Hyperparameters, magnitudes: Spectrogram, beliefs: Beliefs
) -> Float[Array, ""]:
    """The expected log density of the data and the natural forms, up to a constant."""
    templates, excitations, links = beliefs
    return (
        likelihood.bound(magnitudes, excitations, templates, hyper.active)
        + _log_gamma(templates, hyper.template_shape, point(hyper.templates**-likelihood.sign))
        + _log_gamma(excitations, *_excitation_prior(likelihood, hyper, links))
        + _log_gamma(links, hyper.coupling, _pull(likelihood, hyper, excitations))
    )


def _excitation_prior(
    likelihood: Likelihood, hyper: Hyperparameters, links: Moments
) -> tuple[Array, Moments]:
    """The shape, and the rate over the shape."""
    own = point(hyper.excitations**-likelihood.sign)
    scale = Moments(*(jnp.where(hyper.linked, a, b) for a, b in zip(links, own, strict=True)))
    return jnp.where(hyper.linked, hyper.coupling, hyper.excitation_shape), scale


def _pull(likelihood: Likelihood, hyper: Hyperparameters, excitations: Moments) -> Moments:
    """A link's rate over its shape: the decayed excitation before it."""
    decay = hyper.decay[None] ** likelihood.sign
    mean, log = (jnp.roll(each, 1, axis=0) for each in excitations)
    return Moments(
        jnp.where(hyper.linked, decay * mean, 1.0), hyper.linked * (jnp.log(decay) + log)
    )


def _log_gamma(x: Moments, shape: Array, scale: Moments) -> Float[Array, ""]:
    normaliser = shape * (jnp.log(shape) + scale.log) - gammaln(shape)
    return jnp.sum(normaliser + (shape - 1) * x.log - shape * scale.mean * x.mean)
