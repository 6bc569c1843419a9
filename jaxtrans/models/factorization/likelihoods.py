"""The two ways in which sources add up to a spectrogram (Sections II-C and II-D).

Both see magnitudes. In both, a parameter raised to ``sign`` has a gamma prior and a gamma
conditional, so one set of algorithms serves both. That power is the parameter's *natural* form.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrans.priors import variates
from jaxtrans.priors.gamma import Gamma, poisson_evidence

Spectrogram = Float[Array, "frame bin"]
_LEAST_SLOPE = 1e-9  # keeps a multiplicative update from dividing by zero


class Moments(NamedTuple):
    """E[u] and E[log u] of a parameter's natural form u. A point value is a special case."""

    mean: Array
    log: Array

    @classmethod
    def at(cls, natural: Array) -> "Moments":
        return cls(natural, jnp.log(natural))

    @classmethod
    def of(cls, gamma: Gamma) -> "Moments":
        return cls(gamma.mean, gamma.mean_log)


def product(left: Array, right: Array) -> Array:
    """A matrix product in full float32, which accelerators give only when asked."""
    return jnp.matmul(left, right, precision="highest")


class Likelihood(Protocol):
    sign: ClassVar[int]
    power: ClassVar[int]  # templates times excitations model the magnitude to this power

    def log_prob(self, magnitudes: Array, mean: Array) -> Array:
        """For each cell, leaving out the terms that are free of the mean."""

    def slopes(self, magnitudes: Array, mean: Array) -> tuple[Array, Array]:
        """The rising and the falling part of the derivative of ``log_prob`` in the mean."""

    def expected_evidence(
        self, magnitudes: Array, own: Moments, other: Moments, masks: tuple[Array, Array]
    ) -> Gamma:
        """The E step for the left factor ``own[i, source]`` of ``own @ other`` (Eq. 6).

        ``masks`` are 0 or 1 for the entries of each factor, and switch sources off.
        """

    def bound(
        self, magnitudes: Array, excitations: Moments, templates: Moments, active: Array
    ) -> Array:
        """The expected log likelihood with the sources optimised out; exact at point values."""

    def coefficients(self, magnitudes: Array) -> Array:
        """The magnitudes as the kind of number that the sources add up to."""

    def split(self, key: PRNGKeyArray, rest: Array, own: Array, total: Array) -> Array:
        """Draw one source's part of ``rest``, given its mean and that of all that remain."""

    def source_evidence(self, source: Array, other: Array) -> Gamma:
        """What each cell of a drawn source adds, given the natural form of the other factor."""


@dataclass(frozen=True)
class Intensity:
    """Magnitudes are Poisson counts."""

    sign: ClassVar[int] = 1
    power: ClassVar[int] = 1

    def log_prob(self, magnitudes: Array, mean: Array) -> Array:
        return magnitudes * jnp.log(mean) - mean

    def slopes(self, magnitudes: Array, mean: Array) -> tuple[Array, Array]:
        return magnitudes / mean, jnp.ones_like(mean)

    def expected_evidence(
        self, magnitudes: Array, own: Moments, other: Moments, masks: tuple[Array, Array]
    ) -> Gamma:
        left, right = jnp.exp(own.log) * masks[0], jnp.exp(other.log) * masks[1]
        counts = poisson_evidence(lambda each: product(each, right), left, magnitudes).concentration
        return Gamma(counts, masks[0] * (other.mean * masks[1]).sum(axis=1)[None])

    def bound(
        self, magnitudes: Array, excitations: Moments, templates: Moments, active: Array
    ) -> Array:
        geometric = product(jnp.exp(excitations.log) * active, jnp.exp(templates.log))
        mean = product(excitations.mean * active, templates.mean)
        return jnp.sum(magnitudes * jnp.log(geometric) - mean - gammaln(magnitudes + 1))

    def coefficients(self, magnitudes: Array) -> Array:
        return jnp.round(magnitudes)

    def split(self, key: PRNGKeyArray, rest: Array, own: Array, total: Array) -> Array:
        return variates.binomial(key, rest, jnp.minimum(own / total, 1))

    def source_evidence(self, source: Array, other: Array) -> Gamma:
        return Gamma(source, jnp.broadcast_to(other, source.shape))


@dataclass(frozen=True)
class Custom(Intensity):
    """A user's log density for each cell. It has no conjugate prior, so only the roll uses it."""

    density: Callable[[Array, Array], Array]

    def log_prob(self, magnitudes: Array, mean: Array) -> Array:
        return self.density(magnitudes, mean)

    def slopes(self, magnitudes: Array, mean: Array) -> tuple[Array, Array]:
        """The falling part is the slope that an empty cell would give."""

        def slope(cells: Array) -> Array:
            return jax.grad(lambda each: self.density(cells, each).sum())(mean)

        whole = slope(magnitudes)
        falling = jnp.maximum(-slope(jnp.zeros_like(magnitudes)), -whole).clip(_LEAST_SLOPE)
        return whole + falling, falling


@dataclass(frozen=True)
class Variance:
    """Coefficients are complex Gaussian. Their phase tells nothing, so it is taken as zero."""

    sign: ClassVar[int] = -1
    power: ClassVar[int] = 2

    def log_prob(self, magnitudes: Array, mean: Array) -> Array:
        return -(magnitudes**2) / mean - jnp.log(mean)

    def slopes(self, magnitudes: Array, mean: Array) -> tuple[Array, Array]:
        return (magnitudes / mean) ** 2, 1 / mean

    def expected_evidence(
        self, magnitudes: Array, own: Moments, other: Moments, masks: tuple[Array, Array]
    ) -> Gamma:
        left, right = masks[0] / own.mean, masks[1] / other.mean
        rising, falling = self.slopes(magnitudes, product(left, right))
        cells = masks[0] * masks[1].sum(axis=1)[None]
        energy = left * (cells + left * product(rising - falling, right.T))
        return Gamma(cells, jnp.maximum(energy, 0))

    def bound(
        self, magnitudes: Array, excitations: Moments, templates: Moments, active: Array
    ) -> Array:
        mean = product(active / excitations.mean, 1 / templates.mean)
        gaps = [each.log - jnp.log(each.mean) for each in (excitations, templates)]
        spread = magnitudes.shape[1] * jnp.sum(active * gaps[0]) + jnp.sum(product(active, gaps[1]))
        return jnp.sum(self.log_prob(magnitudes, mean) - jnp.log(jnp.pi)) + spread

    def coefficients(self, magnitudes: Array) -> Array:
        return magnitudes + 0j

    def split(self, key: PRNGKeyArray, rest: Array, own: Array, total: Array) -> Array:
        share = jnp.minimum(own / total, 1)
        noise = jax.random.normal(key, own.shape, rest.dtype)
        return share * rest + jnp.sqrt(own * (1 - share)) * noise

    def source_evidence(self, source: Array, other: Array) -> Gamma:
        return Gamma(jnp.ones(source.shape), (source.real**2 + source.imag**2) * other)


LIKELIHOODS: dict[str, Likelihood] = {"intensity": Intensity(), "variance": Variance()}
