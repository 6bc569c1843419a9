"""Two moves with the sources summed out, for the directions in which Gibbs draws only creep.

Given its part of the spectrogram, a source's excitation is far surer than it is in the posterior,
where overlapping sources can trade their parts, and a template can trade scale with its excitation.
Both moves take and return natural forms, under the excitations' ``prior`` given the links.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrans.models.factorization.factors.conjugate import Factors, template_prior
from jaxtrans.models.factorization.likelihoods import counted_bins, product
from jaxtrans.models.factorization.problems import FactorProblem
from jaxtrans.priors import streams
from jaxtrans.priors.gamma import Gamma

_STEP_SIZES = 0.25, 0.5  # drawn between these, so that no orbit returns to its start every time


def hamiltonian(
    problem: FactorProblem, key: PRNGKeyArray, natural: Factors, prior: Gamma, num_steps: int
) -> Factors:
    """Hamiltonian Monte Carlo on each frame's excitations, with a test for each frame.

    The position is in units in which a known source would leave a variance of one: a square root
    for counts, and a logarithm for variances. No direction is stiffer, so nothing needs tuning.
    """
    likelihood, priors, magnitudes, counted = problem
    sign, active = likelihood.sign, priors.active
    templates, heard = natural.templates**sign, jnp.abs(likelihood.coefficients(magnitudes))
    if sign > 0:
        unit = 2 * jnp.sqrt(prior.rate + counted_bins(counted, templates))
        start = unit * jnp.sqrt(natural.excitations)
    else:
        unit = jnp.sqrt(prior.concentration + counted_bins(counted, jnp.ones_like(templates)))
        start = unit * jnp.log(natural.excitations)

    def value(position: Array) -> Float[Array, "frame source"]:
        return (position / unit) ** 2 if sign > 0 else jnp.exp(position / unit)

    def log_terms(position: Array) -> tuple[Array, Array]:
        """By source and by cell, so that two states can be subtracted before any sum rounds."""
        u, shape = value(position), prior.concentration - (sign > 0) / 2  # with the Jacobian
        fit = likelihood.log_prob(heard, product(active * u**sign, templates))
        return active * (shape * jnp.log(u) - prior.rate * u), counted * fit

    force = jax.grad(lambda position: sum(each.sum() for each in log_terms(position)))
    least, most = _STEP_SIZES
    size = least + (most - least) * streams.uniform(key, 0, (len(start), 1))
    first = active * streams.normal(key, 1, start.shape)

    def leapfrog(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        position = state[0] + size / 2 * state[1]
        momentum = state[1] + size * force(position)
        return position + size / 2 * momentum, momentum

    end, last = jax.lax.fori_loop(0, num_steps, leapfrog, (start, first))
    pairs = *zip(log_terms(end), log_terms(start), strict=True), (first**2 / 2, last**2 / 2)
    gain = sum((new - old).sum(axis=1, keepdims=True) for new, old in pairs)
    accepted = jnp.log(streams.uniform(key, 2, size.shape)) < gain
    return natural._replace(excitations=jnp.where(accepted, value(end), natural.excitations))


def rescale(problem: FactorProblem, key: PRNGKeyArray, natural: Factors, prior: Gamma) -> Factors:
    """Multiply each template by a factor and divide its excitations by it, which only priors feel.

    The factor's logarithm is proposed from the Laplace approximation to its conditional.
    """
    moved, of_templates = (
        problem.priors.active * problem.priors.own[:, None],
        template_prior(problem),
    )
    slope = of_templates.concentration.sum(axis=1) - jnp.sum(moved * prior.concentration, axis=0)
    above = jnp.sum(of_templates.rate * natural.templates, axis=1)
    below = jnp.sum(moved * prior.rate * natural.excitations, axis=0)
    curvature = jnp.sqrt(slope**2 + 4 * above * below)
    rising, falling = (curvature + slope) / 2, (curvature - slope) / 2  # the two terms at the mode
    centre = jnp.log(rising / above)

    def log_weight(offset: Array) -> Float[Array, " source"]:
        """The conditional's log density less the proposal's, at some distance from the mode."""
        excess = rising * (jnp.expm1(offset) - offset) + falling * (jnp.expm1(-offset) + offset)
        return curvature * offset**2 / 2 - excess

    offset = streams.normal(key, 0, slope.shape) / jnp.sqrt(curvature)
    gain = log_weight(offset) - log_weight(-centre)
    factor = jnp.where(
        jnp.log(streams.uniform(key, 1, slope.shape)) < gain, jnp.exp(centre + offset), 1
    )
    return Factors(natural.templates * factor[:, None], natural.excitations / factor**moved)
