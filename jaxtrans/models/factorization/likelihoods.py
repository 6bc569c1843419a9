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

from jaxtrans.core.runtime.kernels import precise
from jaxtrans.priors import streams, variates
from jaxtrans.priors.gamma import Gamma

Spectrogram = Float[Array, "frame bin"]
Counted = Float[Array, "frame #bin"]  # 1 for a cell that is in the likelihood, and else 0
_LEAST_SLOPE = 1e-9  # keeps a multiplicative update from dividing by zero


def product(left: Array, right: Array) -> Array:
    """A matrix product in full float32, which accelerators give only when asked."""
    return jnp.matmul(left, right, precision="highest")


def _over_frames(gains: Float[Array, "frame source"], cells: Spectrogram) -> Array:
    """The barrier keeps the transpose out of the product, which XLA's fastest CPU kernel needs."""
    return product(jax.lax.optimization_barrier(gains.T), cells)


def counted_bins(counted: Counted, spectra: Float[Array, "source bin"]) -> Array:
    """Each source's sum over the bins that count in each frame."""
    return counted * spectra.sum(axis=1) if counted.shape[1] == 1 else product(counted, spectra.T)


def _counted_frames(counted: Counted, gains: Float[Array, "frame source"]) -> Array:
    """Each source's sum over the frames that count in each bin."""
    if counted.shape[1] == 1:
        return (counted * gains).sum(axis=0)[:, None]
    return _over_frames(gains, counted)


class Natural(NamedTuple):
    """E[u] of a natural form u, and the gap E[log u] - log E[u], which is zero for a point."""

    mean: Array
    gap: Array

    @property
    def log(self) -> Array:
        return jnp.log(self.mean) + self.gap

    @property
    def geometric(self) -> Array:
        return self.mean * jnp.exp(self.gap)

    @staticmethod
    def at(natural: Array) -> "Natural":
        return Natural(natural, jnp.zeros_like(natural))

    @staticmethod
    def of(gamma: Gamma) -> "Natural":
        return Natural(gamma.mean, gamma.gap)


class Expectation(NamedTuple):
    """What an E step is taken at. ``predicted`` is what ``Likelihood.predict`` gives for it."""

    magnitudes: Spectrogram
    predicted: Spectrogram
    excitations: Natural
    templates: Natural
    active: Float[Array, "frame source"]
    counted: Counted


class Likelihood(Protocol):
    sign: ClassVar[int]
    power: ClassVar[int]  # templates times excitations model the magnitude to this power

    def log_prob(self, magnitudes: Array, mean: Array) -> Array:
        """For each cell, leaving out the terms that are free of the mean."""

    def slopes(self, magnitudes: Array, mean: Array) -> tuple[Array, Array]:
        """The rising and the falling part of the derivative of ``log_prob`` in the mean."""

    def constant(self, magnitudes: Array) -> Array:
        """What ``log_prob`` leaves out of each cell."""

    def predict(self, excitations: Natural, templates: Natural, active: Array) -> Spectrogram:
        """The sum of the sources, as the E step weighs them. At point values it is the mean."""

    def excitation_evidence(self, at: Expectation) -> Gamma:
        """What the expected sources say of the excitations (Eq. 6)."""

    def gain_evidence(self, gains: Array, rising: Array, falling: Array, cells: Array) -> Gamma:
        """The same at point values, from the ``slopes`` in each gain and its number of cells."""

    def template_evidence(self, at: Expectation, excitations: Natural) -> Gamma:
        """What the same sources say of the templates, once the ``excitations`` have moved on."""

    def bound(self, at: Expectation) -> Array:
        """The expected ``log_prob`` with the sources optimised out; exact at point values."""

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

    def constant(self, magnitudes: Array) -> Array:
        return -gammaln(magnitudes + 1)

    def predict(self, excitations: Natural, templates: Natural, active: Array) -> Spectrogram:
        return product(excitations.geometric * active, templates.geometric)

    def excitation_evidence(self, at: Expectation) -> Gamma:
        gains, spectra = at.excitations.geometric * at.active, at.templates.geometric
        counts = gains * product(self._ratio(at), spectra.T)
        return Gamma(counts, at.active * counted_bins(at.counted, at.templates.mean))

    def gain_evidence(self, gains: Array, rising: Array, falling: Array, cells: Array) -> Gamma:
        return Gamma(gains * rising, falling)

    def template_evidence(self, at: Expectation, excitations: Natural) -> Gamma:
        support = _over_frames(at.excitations.geometric * at.active, self._ratio(at))
        exposure = _counted_frames(at.counted, excitations.mean * at.active)
        return Gamma(at.templates.geometric * support, exposure)

    def _ratio(self, at: Expectation) -> Spectrogram:
        return at.counted * at.magnitudes / at.predicted

    def bound(self, at: Expectation) -> Array:
        expected = at.excitations.mean * at.active * counted_bins(at.counted, at.templates.mean)
        return jnp.sum(at.counted * at.magnitudes * jnp.log(at.predicted)) - expected.sum()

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

    def constant(self, magnitudes: Array) -> Array:
        return jnp.full_like(magnitudes, -jnp.log(jnp.pi))

    def predict(self, excitations: Natural, templates: Natural, active: Array) -> Spectrogram:
        return product(active / excitations.mean, 1 / templates.mean)

    def excitation_evidence(self, at: Expectation) -> Gamma:
        gains, cells = at.active / at.excitations.mean, at.active * self._cells(at)
        excess = product(self._slope(at), 1 / at.templates.mean.T)
        return self.gain_evidence(gains, excess, jnp.zeros(()), cells)

    def gain_evidence(self, gains: Array, rising: Array, falling: Array, cells: Array) -> Gamma:
        """A source of variance v has an expected energy of v + v² times the slope."""
        return Gamma(cells, jnp.maximum(gains * (cells + gains * (rising - falling)), 0))

    def template_evidence(self, at: Expectation, excitations: Natural) -> Gamma:
        gains, spectra = at.active / at.excitations.mean, 1 / at.templates.mean
        relative = gains * excitations.mean
        excess = _over_frames(relative * gains, self._slope(at))
        energy = spectra * (_counted_frames(at.counted, relative) + spectra * excess)
        return Gamma(_counted_frames(at.counted, at.active), jnp.maximum(energy, 0))

    def _slope(self, at: Expectation) -> Spectrogram:
        return at.counted * jnp.subtract(*self.slopes(at.magnitudes, at.predicted))

    def _cells(self, at: Expectation) -> Float[Array, "frame 1"]:
        return jnp.broadcast_to(at.counted, at.magnitudes.shape).sum(axis=1, keepdims=True)

    def bound(self, at: Expectation) -> Array:
        gaps = self._cells(at) * at.excitations.gap + counted_bins(at.counted, at.templates.gap)
        fit = at.counted * self.log_prob(at.magnitudes, at.predicted)
        return fit.sum() + jnp.sum(at.active * gaps)

    def coefficients(self, magnitudes: Array) -> Array:
        return magnitudes + 0j

    def split(self, key: PRNGKeyArray, rest: Array, own: Array, total: Array) -> Array:
        share = jnp.minimum(own / total, 1)
        noise = jax.lax.complex(*(streams.normal(key, part, own.shape) for part in range(2)))
        return share * rest + jnp.sqrt(own * (1 - share) / 2) * noise

    def source_evidence(self, source: Array, other: Array) -> Gamma:
        return Gamma(jnp.ones(source.shape), (source.real**2 + source.imag**2) * other)


LIKELIHOODS: dict[str, Likelihood] = {"intensity": Intensity(), "variance": Variance()}


@precise("likelihood", "iterations")
def free_excitations(
    likelihood: Likelihood,
    templates: Float[Array, "source bin"],
    active: Float[Array, "frame source"],
    rest: Array | float,
    magnitudes: Spectrogram,
    iterations: int,
    counted: Counted | float = 1.0,
) -> Float[Array, "frame source"]:
    """Maximum-likelihood excitations under fixed templates, on top of ``rest``.

    For ``intensity`` the multiplicative update is the EM step. For ``variance`` it is a
    majorise-minimise step, which gets there in far fewer iterations than EM.
    """

    def update(_: int, excitations: Array) -> Array:
        slopes = likelihood.slopes(magnitudes, product(excitations, templates) + rest)
        rising, falling = (product(jnp.where(counted, slope, 0), templates.T) for slope in slopes)
        return excitations * (rising / jnp.where(falling > 0, falling, 1)) ** (1 / likelihood.power)

    first = active * product(jnp.asarray(magnitudes) ** likelihood.power, templates.T)
    return jax.lax.fori_loop(0, iterations, update, first)
