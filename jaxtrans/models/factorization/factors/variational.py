"""Mean-field variational Bayes for ``factorization`` (Section II-B)."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrans.core.runtime.kernels import highest_precision
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.factors import conjugate
from jaxtrans.models.factorization.factors.em import START_SPREAD, FitInfo
from jaxtrans.models.factorization.likelihoods import Natural
from jaxtrans.models.factorization.model import Model
from jaxtrans.models.factorization.problems import FactorProblem, factor_problem
from jaxtrans.priors.gamma import Gamma

_START_CONCENTRATION = 1e4  # the first distributions are all but points


class Posterior(NamedTuple):
    """Independent gamma distributions: of the sites for ``intensity``, or else their inverses."""

    templates: Gamma
    excitations: Gamma


class vb(eqx.Module):
    """Variational Bayes. Its objective is a lower bound on the log evidence, with its constant.

    >>> model = factorization.Model()
    >>> fit = infer.fit(factorization.vb(model, model.prepare("take.wav")), jax.random.key(0))
    >>> shapes = fit.state.excitations.concentration

    The latents are the means, which for ``variance`` are harmonic means.
    """

    model: Model
    data: Data

    @highest_precision
    def init(self, key: PRNGKeyArray, latents: Latents | None = None) -> Posterior:
        problem = factor_problem(self.model, self.data)
        factors = conjugate.first_factors(problem, key, START_SPREAD, latents)
        rates = (_START_CONCENTRATION / each.mean for each in conjugate.natural(problem, factors))
        return Posterior(*(Gamma(_START_CONCENTRATION + 0 * rate, rate) for rate in rates))

    @highest_precision
    def step(self, key: PRNGKeyArray, state: Posterior) -> tuple[Posterior, FitInfo]:
        problem = factor_problem(self.model, self.data)
        at = conjugate.expectation(
            problem, Natural.of(state.templates), Natural.of(state.excitations)
        )

        links = Natural.of(conjugate.link_conditional(problem, at.excitations))
        evidence = problem.likelihood.excitation_evidence(at)
        excitations = conjugate.excitation_prior(problem, links).updated(evidence)

        evidence = problem.likelihood.template_evidence(at, Natural.of(excitations))
        state = Posterior(conjugate.template_prior(problem).updated(evidence), excitations)
        return state, FitInfo(lower_bound(problem, state))

    def latents(self, state: Posterior) -> Latents:
        sign = self.model.observation.sign
        return {name: gamma.mean**sign for name, gamma in state._asdict().items()}


def lower_bound(problem: FactorProblem, posterior: Posterior) -> Float[Array, ""]:
    templates, excitations = map(Natural.of, posterior)
    at = conjugate.expectation(problem, templates, excitations)
    expected = conjugate.expected_log_joint(problem, at)
    entropy = posterior.excitations.entropy.sum(where=problem.priors.own[:, None])
    return expected + conjugate.data_constant(problem) + posterior.templates.entropy.sum() + entropy
