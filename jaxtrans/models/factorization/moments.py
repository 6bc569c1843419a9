"""What EM and variational Bayes need to know of the two factors."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrans.priors.gamma import Gamma


class Moments(NamedTuple):
    """E[u] and E[log u] of a parameter's natural form u. A point value is a special case."""

    mean: Array
    log: Array

    @property
    def geometric(self) -> Array:
        return jnp.exp(self.log)

    @property
    def gap(self) -> Array:
        """E[log u] - log E[u], which is never positive."""
        return self.log - jnp.log(self.mean)

    @staticmethod
    def at(natural: Array) -> "Moments":
        return _Point(natural, jnp.log(natural))

    @staticmethod
    def of(gamma: Gamma) -> "Moments":
        return Moments(gamma.mean, gamma.mean_log)


class _Point(Moments):
    @property
    def geometric(self) -> Array:
        return self.mean

    @property
    def gap(self) -> Array:
        return jnp.zeros_like(self.mean)


class Expectation(NamedTuple):
    """What an E step is taken at. ``predicted`` is what ``Likelihood.predict`` gives for it."""

    magnitudes: Float[Array, "frame bin"]
    predicted: Float[Array, "frame bin"]
    excitations: Moments
    templates: Moments
    active: Float[Array, "frame source"]
