"""Mean-field variational Bayes for ``factorization`` (Section II-B)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Float

from jaxtrans.core.kernels import precise
from jaxtrans.models.factorization import conjugate
from jaxtrans.models.factorization.conjugate import Beliefs
from jaxtrans.models.factorization.likelihoods import Gamma, Likelihood, Moments, Spectrogram
from jaxtrans.models.factorization.parameters import Hyperparameters


class Posterior(NamedTuple):
    """Independent gamma distributions over the natural forms."""

    templates: Gamma
    excitations: Gamma
    links: Gamma

    @property
    def beliefs(self) -> Beliefs:
        return Beliefs(*map(_moments, self))


def lower_bound(
    likelihood: Likelihood, hyper: Hyperparameters, magnitudes: Spectrogram, posterior: Posterior
) -> Float[Array, ""]:
    """The bound on the log evidence, up to the likelihood's constant."""
    entropy = sum(
        jnp.sum(shape - jnp.log(rate) + gammaln(shape) + (1 - shape) * digamma(shape))
        for shape, rate in posterior
    )
    return conjugate.log_joint(likelihood, hyper, magnitudes, posterior.beliefs) + entropy


def step(
    likelihood: Likelihood, hyper: Hyperparameters, magnitudes: Spectrogram, beliefs: Beliefs
) -> Posterior:
    evidence = conjugate.excitation_evidence(likelihood, hyper, magnitudes, beliefs)
    excitations = conjugate.excitation_conditional(likelihood, hyper, evidence, beliefs.links)
    beliefs = beliefs._replace(excitations=_moments(excitations))
    links = conjugate.link_conditional(likelihood, hyper, beliefs.excitations)
    evidence = conjugate.template_evidence(likelihood, hyper, magnitudes, beliefs)
    return Posterior(
        conjugate.template_conditional(likelihood, hyper, evidence), excitations, links
    )


@precise("likelihood")
def fit(
    likelihood: Likelihood, hyper: Hyperparameters, magnitudes: Spectrogram, iterations: int
) -> Posterior:
    advance = partial(step, likelihood, hyper, magnitudes)
    first = advance(conjugate.believe(likelihood, conjugate.start(likelihood, hyper)))
    return jax.lax.fori_loop(1, iterations, lambda _, posterior: advance(posterior.beliefs), first)


def _moments(gamma: Gamma) -> Moments:
    return Moments(gamma.shape / gamma.rate, digamma(gamma.shape) - jnp.log(gamma.rate))
