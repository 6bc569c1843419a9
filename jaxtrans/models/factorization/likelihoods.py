"""The two ways in which sources add up to a spectrogram (Sections II-C and II-D).

Both see magnitudes. In both, a parameter raised to ``sign`` has a gamma prior and a gamma
conditional, so one set of algorithms serves both. That power is the parameter's *natural* form.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

Spectrogram = Float[Array, "frame bin"]


class Moments(NamedTuple):
    """E[u] and E[log u] of a parameter's natural form u. A point value is a special case."""

    mean: Array
    log: Array


class Gamma(NamedTuple):
    """The parameters of a gamma distribution, or what the data add to them."""

    shape: Array
    rate: Array


def product(left: Array, right: Array) -> Array:
    """A matrix product in full float32, which accelerators give only when asked."""
    return jnp.matmul(left, right, precision="highest")


class Likelihood(Protocol):
    sign: ClassVar[int]
    power: ClassVar[int]  # templates times excitations model the magnitude to this power

    def prior(self, shape: Array, rate: Array) -> dist.Distribution:
        """The distribution of a parameter whose natural form is Gamma(shape, rate)."""

    def distribution(self, mean: Spectrogram) -> dist.Distribution:
        """The distribution of the observation."""

    def observation(self, magnitudes: Spectrogram) -> Array:
        """Magnitudes in the form that ``distribution`` describes."""

    def log_prob(self, magnitudes: Array, mean: Array) -> Array:
        """For each cell, up to a constant."""

    def slopes(self, magnitudes: Array, mean: Array) -> tuple[Array, Array]:
        """The rising and the falling part of the derivative of ``log_prob`` in the mean."""

    def typical(self, moments: Moments) -> Array:
        """The value of a parameter that sets its source's share of each cell (Eq. 6)."""

    def expected_evidence(
        self, magnitudes: Array, own: Moments, other: Moments, masks: tuple[Array, Array]
    ) -> Gamma:
        """The E step for the left factor ``own[i, source]`` of ``own @ other``.

        ``masks`` are 0 or 1 for the entries of each factor, and switch sources off.
        """

    def bound(
        self, magnitudes: Array, excitations: Moments, templates: Moments, active: Array
    ) -> Array:
        """The expected log likelihood with the sources optimised out; exact at point values."""

    def split(self, rng_key: PRNGKeyArray, rest: Array, own: Array, total: Array) -> Array:
        """Draw one source's part of ``rest``, given its mean and that of all that remain."""

    def source_evidence(self, sources: Array, other: Array) -> Gamma:
        """What each cell of drawn sources adds, given the natural form of the other factor."""


@dataclass(frozen=True)
class Intensity:
    """Magnitudes are Poisson counts. Between whole numbers the density is continued smoothly."""

    sign: ClassVar[int] = 1
    power: ClassVar[int] = 1

    def prior(self, shape: Array, rate: Array) -> dist.Distribution:
        return dist.Gamma(shape, rate)

    def distribution(self, mean: Spectrogram) -> dist.Distribution:
        return dist.Poisson(mean, validate_args=False).to_event(2)

    def observation(self, magnitudes: Spectrogram) -> Array:
        return magnitudes

    def log_prob(self, magnitudes: Array, mean: Array) -> Array:
        return magnitudes * jnp.log(mean) - mean

    def slopes(self, magnitudes: Array, mean: Array) -> tuple[Array, Array]:
        return magnitudes / mean, jnp.ones_like(mean)

    def typical(self, moments: Moments) -> Array:
        return jnp.exp(moments.log)

    def expected_evidence(
        self, magnitudes: Array, own: Moments, other: Moments, masks: tuple[Array, Array]
    ) -> Gamma:
        left, right = self.typical(own) * masks[0], self.typical(other) * masks[1]
        counts = left * product(magnitudes / product(left, right), right.T)
        return Gamma(counts, masks[0] * (other.mean * masks[1]).sum(axis=1)[None])

    def bound(
        self, magnitudes: Array, excitations: Moments, templates: Moments, active: Array
    ) -> Array:
        typical = product(self.typical(excitations) * active, self.typical(templates))
        mean = product(excitations.mean * active, templates.mean)
        return jnp.sum(magnitudes * jnp.log(typical) - mean)

    def split(self, rng_key: PRNGKeyArray, rest: Array, own: Array, total: Array) -> Array:
        return jax.random.binomial(
            rng_key, jnp.round(rest), jnp.minimum(own / total, 1), dtype=own.dtype
        )

    def source_evidence(self, sources: Array, other: Array) -> Gamma:
        return Gamma(sources, jnp.broadcast_to(other, sources.shape))


@dataclass(frozen=True)
class Custom(Intensity):
    """A user's log density for each cell. It has no conjugate prior, so only searches use it."""

    density: Callable[[Array, Array], Array]

    def log_prob(self, magnitudes: Array, mean: Array) -> Array:
        return self.density(magnitudes, mean)

    def slopes(self, magnitudes: Array, mean: Array) -> tuple[Array, Array]:
        """The falling part is the slope that an empty cell would give."""

        def slope(cells: Array) -> Array:
            return jax.grad(lambda each: self.density(cells, each).sum())(mean)

        whole = slope(magnitudes)
        falling = jnp.maximum(-slope(jnp.zeros_like(magnitudes)), -whole).clip(1e-9)
        return whole + falling, falling


class _InverseGamma(dist.Gamma):
    """NumPyro's own is a transformed distribution, whose batch shape goes wrong inside ``scan``."""

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return 1 / jnp.asarray(super().sample(key, sample_shape))

    def log_prob(self, value: Any) -> Array:
        return super().log_prob(1 / value) - 2 * jnp.log(value)


@dataclass(frozen=True)
class Variance:
    """Coefficients are complex Gaussian. Their phase tells nothing, so it is taken as zero."""

    sign: ClassVar[int] = -1
    power: ClassVar[int] = 2

    def prior(self, shape: Array, rate: Array) -> dist.Distribution:
        return _InverseGamma(shape, rate)

    def distribution(self, mean: Spectrogram) -> dist.Distribution:
        return dist.Normal(0.0, jnp.sqrt(jnp.stack([mean, mean], axis=-1) / 2)).to_event(3)

    def observation(self, magnitudes: Spectrogram) -> Array:
        return jnp.stack([magnitudes, jnp.zeros_like(magnitudes)], axis=-1)

    def log_prob(self, magnitudes: Array, mean: Array) -> Array:
        return -(magnitudes**2) / mean - jnp.log(mean)

    def slopes(self, magnitudes: Array, mean: Array) -> tuple[Array, Array]:
        return (magnitudes / mean) ** 2, 1 / mean

    def typical(self, moments: Moments) -> Array:
        return 1 / moments.mean

    def expected_evidence(
        self, magnitudes: Array, own: Moments, other: Moments, masks: tuple[Array, Array]
    ) -> Gamma:
        left, right = self.typical(own) * masks[0], self.typical(other) * masks[1]
        rising, falling = self.slopes(magnitudes, product(left, right))
        cells = masks[0] * masks[1].sum(axis=1)[None]
        energy = left * (cells + left * product(rising - falling, right.T))
        return Gamma(cells, jnp.maximum(energy, 0))

    def bound(
        self, magnitudes: Array, excitations: Moments, templates: Moments, active: Array
    ) -> Array:
        mean = product(self.typical(excitations) * active, self.typical(templates))
        gaps = [each.log - jnp.log(each.mean) for each in (excitations, templates)]
        spread = magnitudes.shape[1] * jnp.sum(active * gaps[0]) + jnp.sum(product(active, gaps[1]))
        return jnp.sum(self.log_prob(magnitudes, mean)) + spread

    def split(self, rng_key: PRNGKeyArray, rest: Array, own: Array, total: Array) -> Array:
        share = jnp.minimum(own / total, 1)
        noise = jax.random.normal(rng_key, own.shape, jnp.result_type(own, 1j))
        return share * rest + jnp.sqrt(own * (1 - share)) * noise

    def source_evidence(self, sources: Array, other: Array) -> Gamma:
        return Gamma(jnp.ones(sources.shape), (sources.real**2 + sources.imag**2) * other)
