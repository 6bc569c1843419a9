"""Gamma distributions as conjugate priors, and the E step that Poisson counts give them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, PRNGKeyArray

from jaxtrans.core.arrays import AnyArray
from jaxtrans.priors import variates


class Gamma(NamedTuple):
    """The parameters of a gamma distribution, or what some evidence adds to them."""

    concentration: AnyArray
    rate: AnyArray

    def updated(self, evidence: "Gamma") -> "Gamma":
        """The posterior."""
        return Gamma(self.concentration + evidence.concentration, self.rate + evidence.rate)

    @property
    def mean(self) -> Array:
        return self.concentration / self.rate

    @property
    def mode(self) -> Array:
        """For a concentration of at least one."""
        return (self.concentration - 1) / self.rate

    @property
    def mean_log(self) -> Array:
        return digamma(self.concentration) - jnp.log(self.rate)

    @property
    def entropy(self) -> Array:
        shape = self.concentration
        return shape - jnp.log(self.rate) + gammaln(shape) + (1 - shape) * digamma(shape)

    def sample(self, key: PRNGKeyArray) -> Array:
        concentration, rate = jnp.broadcast_arrays(*self)
        return variates.gamma(key, concentration) / rate

    def overrelax(self, key: PRNGKeyArray, last: Array, strength: Array | float) -> Array:
        """In place of ``sample`` in a Gibbs sweep, where it speeds up the slow directions."""
        concentration, rate = jnp.broadcast_arrays(*self)
        return variates.overrelaxed_gamma(key, concentration, last * rate, strength) / rate


def poisson_evidence(
    render: Callable[[Array], Array], value: Array, counts: Array, mean: Array | None = None
) -> Gamma:
    """The E step for ``counts ~ Poisson(render(value))``, where ``render`` is affine.

    Each entry of ``value`` gets the counts that it is expected to have made as a concentration,
    and the counts that one unit of it would make as a rate. So one step of EM is

    >>> value = prior.updated(poisson_evidence(render, value, counts)).mode

    A caller that has ``render(value)`` already can pass it as ``mean``, to save rendering again.
    """
    rendered, transpose = jax.vjp(render, value)
    mean = rendered if mean is None else mean
    (support,), (exposure,) = transpose(counts / mean), transpose(jnp.ones_like(mean))
    return Gamma(value * support, exposure)
