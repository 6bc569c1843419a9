"""The priors on counts and on pitches, which the program and the sampler share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxtrans.core.arrays import AnyArray

FEWEST_PARTIALS = 2
_GRID = 4097  # pitches at which the prior is integrated: under two cents apart


def log_counts(
    gamma: Float[AnyArray, " 2"], size: int, fewest: AnyArray, most: AnyArray
) -> Float[Array, " count"]:
    """Counts from 0 to ``size``: Poisson with a gamma mean integrated out (Eq. 17), in a range."""
    count = np.arange(size + 1.0)
    log_mass = gammaln(count + gamma[0]) - gammaln(count + 1) - count * jnp.log1p(gamma[1])
    return jax.nn.log_softmax(jnp.where((fewest <= count) & (count <= most), log_mass, -jnp.inf))


class PitchPrior(NamedTuple):
    """Pitches are independent, but for a ban on any two within ``least_interval``.

    Each has Eq. A4's density: a von Mises comb on the keys, of concentration ``temperament``.
    """

    lowest: Float[AnyArray, ""]
    highest: Float[AnyArray, ""]
    least_interval: Float[AnyArray, ""]
    temperament: Float[AnyArray, ""]
    tuning: Float[AnyArray, ""]

    def log_kernel(
        self, pitch: Float[AnyArray, "*#batch note"], alive: Bool[AnyArray, "*#batch note"]
    ) -> Float[Array, "*batch"]:
        """The log density of the living pitches, before ``log_normalisers`` is taken from it."""
        close = jnp.abs(pitch[..., :, None] - pitch[..., None, :]) < self.least_interval
        clash = jnp.tril(close & alive[..., :, None] & alive[..., None, :], -1).any(axis=(-2, -1))
        outside = (alive & ((pitch < self.lowest) | (pitch > self.highest))).any(axis=-1)
        return jnp.where(clash | outside, -jnp.inf, (alive * self._log_comb(pitch)).sum(axis=-1))

    def log_normalisers(self, places: int) -> Float[Array, " count"]:
        """For each number of notes from none."""
        return gammaln(np.arange(places + 1.0) + 1) + jnp.log(self._ordered_mass(places)[1][:, -1])

    def draw(self, key: PRNGKeyArray, alive: Bool[AnyArray, " note"]) -> Float[Array, " note"]:
        """The living places must come first. They are drawn from the highest down, and shuffled."""
        grid, mass = self._ordered_mass(len(alive))
        uniform, spare, order = jax.random.uniform(key, (3, len(alive)))

        def lower(ceiling: Array, place: tuple[Array, ...]) -> tuple[Array, Array]:
            below, chance, living = place
            pitch = jnp.interp(chance * jnp.interp(ceiling, grid, below), below, grid)
            return jnp.where(living, pitch - self.least_interval, ceiling), pitch

        pitch = jax.lax.scan(lower, grid[-1], (mass[1:], uniform, alive), reverse=True)[1]
        anywhere = self.lowest + spare * (self.highest - self.lowest)
        return jnp.where(alive, pitch[jnp.argsort(order + ~alive)], anywhere)

    def _log_comb(self, pitch: AnyArray) -> Array:
        return self.temperament * (jnp.cos(2 * np.pi * (pitch - self.tuning)) - 1)

    def _ordered_mass(self, places: int) -> tuple[Array, Float[Array, "count grid"]]:
        """The mass of chords of each size, in rising order, that lie below each pitch of a grid."""
        grid, spacing = jnp.linspace(self.lowest, self.highest, _GRID, retstep=True)
        comb = jnp.exp(self._log_comb(grid))
        shifted = np.arange(_GRID) - self.least_interval / spacing

        def add_note(below: Array, _: None) -> tuple[Array, Array]:
            density = comb * map_coordinates(below, [shifted], order=1, mode="nearest")
            mass = spacing * (jnp.cumsum(density) - (density + density[0]) / 2)
            return mass, mass

        silence = jnp.ones_like(grid)
        return grid, jnp.vstack([silence, jax.lax.scan(add_note, silence, length=places)[1]])
