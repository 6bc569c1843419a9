"""Generalised EM for the mode of ``factorization`` (Figs. 1 and 2)."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrans.core.fields import PROBABILITY, Checked, numeric
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.factorization import conjugate
from jaxtrans.models.factorization.conjugate import Factors, State
from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.likelihoods import Likelihood, Spectrogram, product
from jaxtrans.models.factorization.moments import Moments
from jaxtrans.models.factorization.parameters import factor_problem
from jaxtrans.priors.gamma import Gamma

if TYPE_CHECKING:
    from jaxtrans.models.factorization.model import Model

START_SPREAD = 0.1  # in the logarithm of an excitation; it makes restarts differ


class FitInfo(NamedTuple):
    objective: Float[Array, ""]


class em(Checked):
    """EM for the ``templates`` and ``excitations``. Its objective is the program's log density.

    >>> fit = infer.fit(factorization.em(model, data), key, num_steps=30)

    Attributes:
        overshoot: How far past its mode each M step goes, as a share of the way that it came. This
            over-relaxation saves steps. With 0, the steps are the paper's.
    """

    model: "Model"
    data: Data
    overshoot: float = numeric(0.8, PROBABILITY)

    def init(self, key: PRNGKeyArray, latents: Latents | None = None) -> State:
        problem = factor_problem(self.model, self.data)
        factors = conjugate.first_factors(problem, key, START_SPREAD, latents)
        return conjugate.state_at(problem, factors)

    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, FitInfo]:
        """One E step, after which each factor in turn moves towards its mode."""
        problem = factor_problem(self.model, self.data)
        likelihood, sign = problem.likelihood, problem.likelihood.sign
        at = conjugate.expectation(
            problem, *conjugate.natural(problem, state.latents), predicted=state.predicted
        )

        links = Moments.of(conjugate.link_conditional(problem, at.excitations))
        prior, evidence = (
            conjugate.excitation_prior(problem, links),
            likelihood.excitation_evidence(at),
        )
        excitations = self._moved(at.excitations.mean, prior, evidence)

        evidence = likelihood.template_evidence(at, excitations)
        templates = self._moved(at.templates.mean, conjugate.template_prior(problem), evidence)

        factors = Factors(templates.mean**sign, excitations.mean**sign)
        state = conjugate.state_at(problem, factors, state.constant)
        return state, FitInfo(conjugate.log_density(problem, state))

    def _moved(self, old: Array, prior: Gamma, evidence: Gamma) -> Moments:
        """Past the mode, by less than the old value's distance from it.

        That distance is a difference on the way up, and a ratio on the way down. A gamma density
        is then higher at the new value than at the old, so the objective still never falls. Only
        the part of the step that is owed to the data is slow, and so only that part is stretched.
        """
        conditional = prior.updated(evidence)
        best = mode(conditional, self.model.observation.sign).mean
        stretch = self.overshoot * evidence.concentration / conditional.concentration
        further = stretch * (1 - old / best)
        return Moments.at(jnp.where(further > 0, best * (1 + further), best / (1 - further)))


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
