"""The gamma conditionals of ``factorization``, which EM, variational Bayes and Gibbs all use.

The three differ only in what they take from a conditional: its mode, its moments or a draw. Each
brings back the links that ``GammaChain`` integrates out, since those make the chain conjugate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrans.infer.protocol import Latents
from jaxtrans.models.factorization.likelihoods import Moments
from jaxtrans.models.factorization.parameters import FactorProblem
from jaxtrans.priors.gamma import Gamma


class Factors(NamedTuple):
    """Values of the program's two latent sites."""

    templates: Float[Array, "source bin"]
    excitations: Float[Array, "frame source"]


def first_factors(
    problem: FactorProblem, key: PRNGKeyArray, spread: float, latents: Latents | None
) -> Factors:
    """The centres of the priors, with the excitations scattered by ``spread`` in the logarithm."""
    centres = problem.priors.excitations
    scattered = centres * jnp.exp(spread * jax.random.normal(key, centres.shape))
    return Factors(problem.priors.templates, scattered)._replace(**latents or {})


def natural(problem: FactorProblem, factors: Factors) -> tuple[Moments, Moments]:
    templates, excitations = (Moments.at(each**problem.likelihood.sign) for each in factors)
    return templates, excitations


def excitation_evidence(problem: FactorProblem, templates: Moments, excitations: Moments) -> Gamma:
    likelihood, priors, magnitudes = problem
    masks = priors.active, jnp.ones_like(priors.templates)
    return likelihood.expected_evidence(magnitudes, excitations, templates, masks)


def template_evidence(problem: FactorProblem, templates: Moments, excitations: Moments) -> Gamma:
    likelihood, priors, magnitudes = problem
    own, other = (Moments(each.mean.T, each.log.T) for each in (templates, excitations))
    masks = jnp.ones_like(own.mean), priors.active.T
    evidence = likelihood.expected_evidence(magnitudes.T, own, other, masks)
    return Gamma(evidence.concentration.T, evidence.rate.T)


def template_prior(problem: FactorProblem) -> Gamma:
    concentration, centres = problem.priors.template_concentration, problem.priors.templates
    rate = concentration / centres**problem.likelihood.sign
    return Gamma(jnp.broadcast_to(concentration, rate.shape), rate)


def excitation_prior(problem: FactorProblem, links: Moments) -> Gamma:
    """An excitation's conditional before the data: given its own link, and the next frame's."""
    priors = problem.priors
    concentration, inverse_mean = _given_link(problem, links)
    leads = priors.coupling * jnp.roll(priors.linked, -1, axis=0)
    onward = leads * priors.decay**problem.likelihood.sign * jnp.roll(links.mean, -1, axis=0)
    return Gamma(concentration + leads, concentration * inverse_mean.mean + onward)


def link_conditional(problem: FactorProblem, excitations: Moments) -> Gamma:
    priors = problem.priors
    rate = _decayed(problem, excitations).mean + priors.linked * excitations.mean
    return Gamma(priors.coupling * (1.0 + priors.linked), priors.coupling * rate)


def expected_log_joint(
    problem: FactorProblem, templates: Moments, excitations: Moments
) -> Float[Array, ""]:
    """For the data and the natural forms, with the links bounded by their best distribution.

    At point values that distribution is their posterior, so they are integrated out exactly.
    """
    likelihood, priors, magnitudes = problem
    links = link_conditional(problem, excitations)
    link_terms = links.entropy + _log_gamma(
        Moments.of(links), priors.coupling, _decayed(problem, excitations)
    )
    inverse_centres = Moments.at(priors.templates**-likelihood.sign)
    return (
        likelihood.bound(magnitudes, excitations, templates, priors.active)
        + _log_gamma(templates, priors.template_concentration, inverse_centres).sum()
        + _log_gamma(excitations, *_given_link(problem, Moments.of(links))).sum()
        + jnp.sum(priors.linked * link_terms)
    )


def log_density(problem: FactorProblem, factors: Factors) -> Float[Array, ""]:
    """The program's log density."""
    templates, excitations = natural(problem, factors)
    jacobian = (1 - problem.likelihood.sign) * (templates.log.sum() + excitations.log.sum())
    return expected_log_joint(problem, templates, excitations) + jacobian


def _given_link(problem: FactorProblem, links: Moments) -> tuple[Array, Moments]:
    """An excitation's concentration, and the inverse of its mean: a link, or else a constant."""
    priors = problem.priors
    own = Moments.at(priors.excitations**-problem.likelihood.sign)
    inverse = Moments(*(jnp.where(priors.linked, a, b) for a, b in zip(links, own, strict=True)))
    return jnp.where(priors.linked, priors.coupling, priors.excitation_concentration), inverse


def _decayed(problem: FactorProblem, excitations: Moments) -> Moments:
    """The inverse of a link's mean: the excitation before it, decayed. Unused links have one."""
    linked, decay = problem.priors.linked, problem.priors.decay**problem.likelihood.sign
    mean, log = (jnp.roll(each, 1, axis=0) for each in excitations)
    return Moments(jnp.where(linked, decay * mean, 1.0), linked * (jnp.log(decay) + log))


def _log_gamma(x: Moments, concentration: Array, inverse_mean: Moments) -> Array:
    """E[log Gamma(x | a, a * inverse_mean)], grouped so that large terms cancel first."""
    a, ratio = concentration, x.mean * inverse_mean.mean
    gaps = (x.log - jnp.log(x.mean)) + (inverse_mean.log - jnp.log(inverse_mean.mean))
    return a * (jnp.log(ratio) + gaps - (ratio - 1)) - x.log + (a * jnp.log(a) - a - gammaln(a))
