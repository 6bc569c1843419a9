"""Generalised EM for the mode of ``factorization`` (Figs. 1 and 2)."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrans.core.kernels import precise
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.factorization import conjugate
from jaxtrans.models.factorization.conjugate import Factors
from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.likelihoods import Likelihood, Moments, Spectrogram, product
from jaxtrans.models.factorization.parameters import factor_problem
from jaxtrans.priors.gamma import Gamma

if TYPE_CHECKING:
    from jaxtrans.models.factorization.model import Model

START_SPREAD = 0.1  # in the logarithm of an excitation; it makes restarts differ


class FitInfo(NamedTuple):
    objective: Float[Array, ""]


class em(eqx.Module):
    """EM for the ``templates`` and ``excitations``. Its objective is the program's log density.

    >>> fit = infer.fit(factorization.em(model, data), key, num_steps=30)
    """

    model: "Model"
    data: Data

    def init(self, key: PRNGKeyArray, latents: Latents | None = None) -> Factors:
        problem = factor_problem(self.model, self.data)
        return conjugate.first_factors(problem, key, START_SPREAD, latents)

    def step(self, key: PRNGKeyArray, state: Factors) -> tuple[Factors, FitInfo]:
        """Each factor in turn moves to its mode, after an E step of its own."""
        problem = factor_problem(self.model, self.data)
        sign, (templates, excitations) = problem.likelihood.sign, conjugate.natural(problem, state)

        links = Moments.of(conjugate.link_conditional(problem, excitations))
        evidence = conjugate.excitation_evidence(problem, templates, excitations)
        excitations = mode(conjugate.excitation_prior(problem, links).updated(evidence), sign)

        evidence = conjugate.template_evidence(problem, templates, excitations)
        templates = mode(conjugate.template_prior(problem).updated(evidence), sign)

        state = Factors(templates.mean**sign, excitations.mean**sign)
        return state, FitInfo(conjugate.log_density(problem, state))


def mode(conditional: Gamma, sign: int) -> Moments:
    """The natural form at the mode of the parameter itself, which for an inverse has a Jacobian."""
    return Moments.at(conditional.updated(Gamma(1 - sign, 0)).mode)


@precise("likelihood", "iterations")
def free_excitations(
    likelihood: Likelihood,
    templates: Float[Array, "source bin"],
    active: Float[Array, "frame source"],
    rest: Spectrogram | float,
    magnitudes: Spectrogram,
    iterations: int,
) -> Float[Array, "frame source"]:
    """Maximum-likelihood excitations under fixed templates, on top of ``rest``.

    For ``intensity`` the multiplicative update is the EM step. For ``variance`` it is a
    majorise-minimise step, which gets there in far fewer iterations than EM.
    """

    def update(_: int, excitations: Array) -> Array:
        slopes = likelihood.slopes(magnitudes, product(excitations, templates) + rest)
        rising, falling = (product(slope, templates.T) for slope in slopes)
        return excitations * (rising / falling) ** (1 / likelihood.power)

    first = active * product(jnp.asarray(magnitudes) ** likelihood.power, templates.T)
    return jax.lax.fori_loop(0, iterations, update, first)
