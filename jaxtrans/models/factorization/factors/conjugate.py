"""The gamma conditionals of ``factorization``, which EM, variational Bayes and Gibbs all use.

The three differ only in what they take from a conditional: its mode, its moments or a draw. Each
brings back the links that ``GammaChain`` integrates out, since those make the chain conjugate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrans.infer.protocol import Latents
from jaxtrans.models.factorization.likelihoods import Expectation, Natural, Spectrogram
from jaxtrans.models.factorization.problems import FactorProblem
from jaxtrans.priors.gamma import Gamma, log_density_at_mean


class Factors(NamedTuple):
    """Values of the program's two latent sites."""

    templates: Float[Array, "source bin"]
    excitations: Float[Array, "frame source"]


def first_factors(
    problem: FactorProblem, key: PRNGKeyArray, spread: float, latents: Latents | None
) -> Factors:
    """The centres of the priors, with the excitations scattered by ``spread`` in the logarithm.

    Given sites take their place, except for values of zero, which no step could leave.
    """
    centres = problem.priors.excitations
    scattered = centres * jnp.exp(spread * jax.random.normal(key, centres.shape))
    usual = Factors(problem.priors.templates, scattered)
    given = usual._replace(**latents or {})
    return held(problem, jax.tree.map(lambda x, own: jnp.where(x == 0, own, x), given, usual))


def held(problem: FactorProblem, factors: Factors) -> Factors:
    """With the excitations in any padding at one."""
    own = problem.priors.own[:, None]
    return factors._replace(excitations=jnp.where(own, factors.excitations, 1))


def natural(problem: FactorProblem, factors: Factors) -> tuple[Natural, Natural]:
    templates, excitations = (Natural.at(each**problem.likelihood.sign) for each in factors)
    return templates, excitations


def expectation(
    problem: FactorProblem, templates: Natural, excitations: Natural, predicted: Array | None = None
) -> Expectation:
    likelihood, priors, magnitudes, counted = problem
    if predicted is None:
        predicted = likelihood.predict(excitations, templates, priors.active)
    return Expectation(magnitudes, predicted, excitations, templates, priors.active, counted)


def template_prior(problem: FactorProblem) -> Gamma:
    concentration, centres = problem.priors.template_concentration, problem.priors.templates
    rate = concentration / centres**problem.likelihood.sign
    return Gamma(jnp.broadcast_to(concentration, rate.shape), rate)


def excitation_prior(problem: FactorProblem, links: Natural) -> Gamma:
    """An excitation's conditional before the data: given its own link, and the next frame's."""
    priors = problem.priors
    concentration, inverse_mean = _given_link(problem, links)
    if priors.linked is None:
        return Gamma(concentration, concentration * inverse_mean.mean)
    leads = priors.coupling * jnp.roll(priors.linked, -1, axis=0)
    onward = leads * priors.decay**problem.likelihood.sign * jnp.roll(links.mean, -1, axis=0)
    return Gamma(concentration + leads, concentration * inverse_mean.mean + onward)


def link_conditional(problem: FactorProblem, excitations: Natural) -> Gamma:
    """Where nothing is linked, the links are of no consequence, and have a mean of one."""
    coupling, linked = problem.priors.coupling, problem.priors.linked
    if linked is None:
        return Gamma(coupling, coupling)
    rate = _decayed(problem, linked, excitations).mean + linked * excitations.mean
    return Gamma(coupling * (1.0 + linked), coupling * rate)


def expected_log_joint(problem: FactorProblem, at: Expectation) -> Float[Array, ""]:
    """For the data and the natural forms, less the likelihood's ``constant``.

    The links are bounded by their best distribution. At point values that is their posterior, so
    they are integrated out exactly.
    """
    (likelihood, priors, *_), templates, excitations = problem, at.templates, at.excitations
    links = link_conditional(problem, excitations)
    own = priors.own[:, None]
    inverse_centres = Natural.at(priors.templates**-likelihood.sign)
    total = (
        likelihood.bound(at)
        + _log_gamma(templates, priors.template_concentration, inverse_centres).sum()
        + _log_gamma(excitations, *_given_link(problem, Natural.of(links))).sum(where=own)
    )
    if priors.linked is None:
        return total
    decayed = _decayed(problem, priors.linked, excitations)
    link_terms = links.entropy + _log_gamma(Natural.of(links), priors.coupling, decayed)
    return total + jnp.sum(priors.linked * link_terms)


class State(NamedTuple):
    """The two sites, their spectrogram's mean, and the likelihood's ``constant``."""

    latents: Factors
    predicted: Spectrogram
    constant: Float[Array, ""]


def data_constant(problem: FactorProblem) -> Float[Array, ""]:
    return jnp.sum(problem.counted * problem.likelihood.constant(problem.magnitudes))


def state_at(problem: FactorProblem, factors: Factors, constant: Array | None = None) -> State:
    if constant is None:
        constant = data_constant(problem)
    return State(factors, expectation(problem, *natural(problem, factors)).predicted, constant)


def log_density(problem: FactorProblem, state: State) -> Float[Array, ""]:
    """The program's log density."""
    templates, excitations = natural(problem, state.latents)
    at = expectation(problem, templates, excitations, predicted=state.predicted)
    total = expected_log_joint(problem, at) + state.constant
    if problem.likelihood.sign > 0:
        return total
    return total + 2 * (templates.log.sum() + excitations.log.sum())  # the Jacobian of inverting


def _given_link(problem: FactorProblem, links: Natural) -> tuple[Array, Natural]:
    """An excitation's concentration, and the inverse of its mean: a link, or else a constant."""
    priors = problem.priors
    own = Natural.at(priors.excitations**-problem.likelihood.sign)
    if (linked := priors.linked) is None:
        return priors.excitation_concentration, own
    inverse = Natural(*(jnp.where(linked, a, b) for a, b in zip(links, own, strict=True)))
    return jnp.where(linked, priors.coupling, priors.excitation_concentration), inverse


def _decayed(problem: FactorProblem, linked: Array, excitations: Natural) -> Natural:
    """The inverse of a link's mean: the excitation before it, decayed. Unused links have one."""
    decay = problem.priors.decay**problem.likelihood.sign
    mean, gap = (jnp.roll(each, 1, axis=0) for each in excitations)
    return Natural(jnp.where(linked, decay * mean, 1.0), linked * gap)


def _log_gamma(x: Natural, concentration: Array, inverse_mean: Natural) -> Array:
    """E[log Gamma(x | a, a * inverse_mean)], grouped so that large terms cancel first."""
    a, ratio = concentration, x.mean * inverse_mean.mean
    log_ratio = jnp.log(ratio) + x.gap + inverse_mean.gap
    log_x = log_ratio - inverse_mean.log
    return a * (log_ratio - (ratio - 1)) - log_x + log_density_at_mean(a)
