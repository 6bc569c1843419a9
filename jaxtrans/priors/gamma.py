"""Gamma distributions as conjugate priors."""

from typing import NamedTuple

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
    def gap(self) -> Array:
        """E[log x] - log E[x], which is never positive."""
        return digamma(self.concentration) - jnp.log(self.concentration)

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
