"""The density of audio given its partials, with their amplitudes integrated out.

A partial is a sum of Gabor atoms with normal amplitudes (Eq. 3). With an atom at every sample it is
a stationary Gaussian process, whose spectrum is a line in the shape of the atom's own. So the
Fourier coefficients are independent, and the evidence of Eq. 20 needs no factorisation.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrans.core.arrays import AnyArray
from jaxtrans.models.gabor.likelihood.bands import RATE_HZ, Bands

# The shipped settings, which the model and the distribution share.
SKIRTS = (2.6e-3, 7e-6)
CONCENTRATION, GROWTH, TAIL, PEAK_SCATTER, CLEAR_PEAK = 1.6, 0.12, 1.2, 0.37, 10.0

_HALF_POWER = np.sqrt(2**0.25 - 1)  # where (1 + x²)⁻⁴ falls to a half
_AREAS = np.pi * np.array([5 / 16, 1 / 2, 1])  # under (1 + x²) to the powers -4, -2 and -1
_LARGEST_LOG = 50.0  # whose exponential is safe in single precision

ByBand = Float[AnyArray, "*#batch #band"]


class Partials(NamedTuple):
    """Each partial's frequency, its power and the shape of its line.

    A line is flat within ``vibrato_hz`` of its centre, and falls by half in a further ``width_hz``.
    """

    hz: Float[AnyArray, "*note partial"]
    power: Float[AnyArray, "*note partial"]
    width_hz: Float[AnyArray, "*note partial"]
    vibrato_hz: Float[AnyArray, "*note partial"]


def lines(
    partials: Partials, skirts: Float[AnyArray, "*#note 2"], bands: Bands
) -> Float[Array, "*note band"]:
    """Each note's spectrum. ``skirts`` are the heights of tails that fall as 1/f⁴ and 1/f²."""
    steep, shallow = skirts[..., :1], skirts[..., 1:]
    scale_hz = jnp.hypot(partials.width_hz, bands.resolution_hz(partials.hz)) / _HALF_POWER
    sides_hz = scale_hz * (_AREAS[0] + steep * _AREAS[1] + shallow * _AREAS[2])
    top_hz = 2 * partials.vibrato_hz * (1 + steep + shallow)
    height = partials.power * (RATE_HZ / 2) / (sides_hz + top_hz)
    beyond_hz = jnp.abs(bands.hz - partials.hz[..., None]) - partials.vibrato_hz[..., None]
    bell = 1 / (1 + (jnp.where(beyond_hz > 0, beyond_hz, 0) * (1 / scale_hz)[..., None]) ** 2)
    shape = bell * (shallow[..., None] + bell * (steep[..., None] + bell * bell))
    return jnp.einsum("...p,...pb->...b", height, shape, precision="highest")


class Misfit(NamedTuple):
    """How a band's power scatters about the model's spectrum: their ratio is beta prime.

    A Gaussian process would make the ratio gamma, with the band's size as its concentration. No
    real instrument follows a smooth envelope so closely. Here the concentration is smaller, and
    each band has an inverse-gamma gain of its own, which is integrated out.

    Attributes:
        concentration: A smaller one forgives partials that are missing.
        tail: The shape of the gain. A smaller one forgives peaks that no note explains.
        peak_scatter: The log ratio is wider by this share where partials stand clear of the noise.
        clear_peak: A band at this many times the noise has half of that extra width.
    """

    concentration: Float[AnyArray, "*batch band"]
    tail: AnyArray | float
    peak_scatter: AnyArray | float
    clear_peak: AnyArray | float

    @classmethod
    def of(cls, bands: Bands, concentration: Any, growth: Any, **others: Any) -> Self:
        """The concentration is that of one coefficient, and grows as a power of a band's size."""
        return cls(concentration * jnp.maximum(bands.size, 0.5) ** growth, **others)

    def log_densities(
        self, log_power: ByBand, tonal: ByBand, noise: ByBand, bands: Bands
    ) -> ByBand:
        """Of each band's Fourier coefficients. A band that has none gives zero."""
        return self.log_kernel(log_power, tonal, noise, bands) + self.log_constant(log_power, bands)

    def log_kernel(self, log_power: ByBand, tonal: ByBand, noise: ByBand, bands: Bands) -> ByBand:
        """The part of those that depends on the notes and the noise."""
        scale = self._scale(tonal, noise)
        log_ratio = (log_power - jnp.log(tonal + noise)) / scale
        odds = jnp.exp(jnp.minimum(log_ratio, _LARGEST_LOG)) * (self.concentration / self.tail)
        softplus = jnp.log(1 + odds) + jnp.maximum(log_ratio - _LARGEST_LOG, 0)
        each = self.concentration * log_ratio - (self.concentration + self.tail) * softplus
        return jnp.where(bands.size > 0, each - jnp.log(scale), 0)

    def log_constant(self, log_power: ByBand, bands: Bands) -> ByBand:
        """The rest. Given its power, a band's coefficients are uniform on a sphere."""
        size, shape = jnp.maximum(bands.size, 0.5), self.concentration
        sphere = gammaln(size) - size * (jnp.log(2 * np.pi * size) + log_power)
        each = sphere + shape * jnp.log(shape / self.tail) - betaln(shape, self.tail)
        return jnp.where(bands.size > 0, each, 0)

    def draw_log_power(self, key: PRNGKeyArray, tonal: ByBand, noise: ByBand) -> ByBand:
        shapes = jnp.stack(jnp.broadcast_arrays(self.concentration, self.tail, tonal)[:2])
        above, below = jax.random.loggamma(key, shapes) - jnp.log(shapes)
        return jnp.log(tonal + noise) + self._scale(tonal, noise) * (above - below)

    def _scale(self, tonal: ByBand, noise: ByBand) -> ByBand:
        return 1 + self.peak_scatter * tonal / (tonal + self.clear_peak * noise)
