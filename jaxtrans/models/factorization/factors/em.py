"""Generalised EM for the mode of ``factorization`` (Figs. 1 and 2)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrans.core.fields import PROBABILITY, Checked, numeric
from jaxtrans.core.runtime.kernels import highest_precision
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.factors import conjugate
from jaxtrans.models.factorization.factors.conjugate import Factors, State
from jaxtrans.models.factorization.likelihoods import Natural
from jaxtrans.models.factorization.model import Model
from jaxtrans.models.factorization.problems import factor_problem
from jaxtrans.priors.gamma import Gamma

START_SPREAD = 0.1  # in the logarithm of an excitation; it makes restarts differ


class FitInfo(NamedTuple):
    objective: Float[Array, ""]


class em(Checked):
    """EM for the ``templates`` and ``excitations``. Its objective is the program's log density.

    >>> model = factorization.Model()
    >>> fit = infer.fit(factorization.em(model, model.prepare("take.wav")), jax.random.key(0))

    Attributes:
        overshoot: How far past its mode each M step goes, as a share of the way that it came. This
            over-relaxation saves steps. With 0, the steps are the paper's.
    """

    model: Model
    data: Data
    overshoot: float = numeric(0.8, PROBABILITY)

    @highest_precision
    def init(self, key: PRNGKeyArray, latents: Latents | None = None) -> State:
        problem = factor_problem(self.model, self.data)
        factors = conjugate.first_factors(problem, key, START_SPREAD, latents)
        return conjugate.state_at(problem, factors)

    @highest_precision
    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, FitInfo]:
        """One E step, after which each factor in turn moves towards its mode."""
        problem = factor_problem(self.model, self.data)
        likelihood, sign = problem.likelihood, problem.likelihood.sign
        factors = conjugate.natural(problem, state.latents)
        at = conjugate.expectation(problem, *factors, predicted=state.predicted)

        links = Natural.of(conjugate.link_conditional(problem, at.excitations))
        prior = conjugate.excitation_prior(problem, links)
        excitations = self._moved(at.excitations.mean, prior, likelihood.excitation_evidence(at))

        evidence = likelihood.template_evidence(at, excitations)
        templates = self._moved(at.templates.mean, conjugate.template_prior(problem), evidence)

        moved = conjugate.held(problem, Factors(templates.mean**sign, excitations.mean**sign))
        state = conjugate.state_at(problem, moved, state.constant)
        return state, FitInfo(conjugate.log_density(problem, state))

    def _moved(self, old: Array, prior: Gamma, evidence: Gamma) -> Natural:
        """Past the mode, by less than the old value's distance from it.

        That distance is a difference on the way up, and a ratio on the way down. A gamma density
        is then higher at the new value than at the old, so the objective still never falls. Only
        the part of the step that is owed to the data is slow, and so only that part is stretched.
        """
        conditional = prior.updated(evidence)
        best = mode(conditional, self.model.observation.sign).mean
        stretch = self.overshoot * evidence.concentration / conditional.concentration
        further = stretch * (1 - old / best)
        return Natural.at(jnp.where(further > 0, best * (1 + further), best / (1 - further)))


def mode(conditional: Gamma, sign: int) -> Natural:
    """The natural form at the mode of the parameter itself, which for an inverse has a Jacobian."""
    return Natural.at(conditional.updated(Gamma(1 - sign, 0)).mode)
