"""Where the audio suggests that a new note might be."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.models.gabor.data import Spectrum
from jaxtrans.models.gabor.likelihood.bands import HIGHEST_HZ, band_of
from jaxtrans.models.gabor.model import Model

_CELLS = 1024  # six cents each, in the usual range
_HARMONICS = np.arange(1.0, 9)
_SHARPNESS = 4  # the power of a pitch's salience to which its chance is proportional
_UNIFORM_SHARE = 0.1  # so that any note can be proposed, and so removed


class PitchProposal(NamedTuple):
    """A density of pitch that is constant in each cell, and high where harmonics meet peaks."""

    lowest: Float[Array, ""]
    width: Float[Array, ""]
    chances: Float[Array, " cell"]
    cumulative: Float[Array, " cell"]

    @classmethod
    def of(cls, model: Model, spectrum: Spectrum) -> Self:
        width = (model.highest_pitch - model.lowest_pitch) / _CELLS
        pitch = model.lowest_pitch + width * (jnp.arange(_CELLS) + 0.5)
        hz = 440 * jnp.exp2((pitch[:, None] - 69) / 12) * _HARMONICS
        height = spectrum.log_power - jnp.log(spectrum.colour + model.noise_floor)
        peaks = jnp.maximum(height, 0)[band_of(_nearest_coefficient(hz, spectrum))]
        weights = (hz < HIGHEST_HZ) / _HARMONICS
        salience = (weights * peaks).sum(axis=1) / (weights.sum(axis=1) + 1e-6)
        chances = (salience + 1e-3) ** _SHARPNESS
        chances = (1 - _UNIFORM_SHARE) * chances / chances.sum() + _UNIFORM_SHARE / _CELLS
        return cls(jnp.asarray(model.lowest_pitch), jnp.asarray(width), chances, chances.cumsum())

    def draw(
        self, for_cell: Float[Array, "*each"], within: Float[Array, "*each"]
    ) -> Float[Array, "*each"]:
        """From two uniform numbers."""
        cell = (self.cumulative[:-1] <= for_cell[..., None]).sum(axis=-1)
        return self.lowest + self.width * (cell + within)

    def log_prob(self, pitch: Float[Array, ""]) -> Float[Array, ""]:
        cell = ((pitch - self.lowest) / self.width).astype(int).clip(0, _CELLS - 1)
        return jnp.log(self.chances[cell] / self.width)


def _nearest_coefficient(hz: Array, spectrum: Spectrum) -> Array:
    """The frequency of one, whose band therefore is not empty."""
    return jnp.round(hz * spectrum.bands.duration_s) / spectrum.bands.duration_s
