"""Gamma distributions as conjugate priors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, PRNGKeyArray

from jaxtrans.core.arrays import AnyArray
from jaxtrans.priors import variates

_LARGE = 12.0  # from this concentration up, three terms of Stirling's series are exact to 1e-10


def log_density_at_mean(concentration: AnyArray | float) -> Array:
    """a log a - a - log Γ(a): the log density at one of Gamma(a, a), without its cancellation."""
    a, large = concentration, jnp.where(concentration < _LARGE, _LARGE, concentration)
    inverse = 1 / large
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    stirling = jnp.log(large / (2 * jnp.pi)) / 2 - series
    return jnp.where(concentration < _LARGE, a * jnp.log(a) - a - gammaln(a), stirling)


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
        a, inverse = self.concentration, 1 / self.concentration
        series = inverse / 2 + inverse**2 * (1 / 12 - inverse**2 * (1 / 120 - inverse**2 / 252))
        return jnp.where(a < _LARGE, digamma(a) - jnp.log(a), -series)

    @property
    def entropy(self) -> Array:
        shape = self.concentration
        return jnp.log(self.mean) - log_density_at_mean(shape) + (1 - shape) * self.gap

    def sample(self, key: PRNGKeyArray) -> Array:
        concentration, rate = jnp.broadcast_arrays(*self)
        return variates.gamma(key, concentration) / rate

    def overrelax(self, key: PRNGKeyArray, last: Array, strength: Array | float) -> Array:
        """In place of ``sample`` in a Gibbs sweep, where it speeds up the slow directions."""
        concentration, rate = jnp.broadcast_arrays(*self)
        return variates.overrelaxed_gamma(key, concentration, last * rate, strength) / rate
