"""From a Kalman filter's errors to a score, at a known level or an unknown one."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.fields import POSITIVE, Checked, numeric

IMPOSSIBLE = -1e30  # a log probability; minus infinity would put NaN into gradients


class Scoring(Checked):
    """How a block of audio is scored. By default, by the model's own Gaussian log density.

    Attributes:
        floor: Scaling S, Q and R together leaves a filter's gains as they are. So with a floor,
            each block is scored at the scale that fits it best, but no less than about the floor:
            sound far under it is taken for silence.
        inverse_temperature: Discounts the score against the prior, since real errors are not
            independent.

    Example:
        >>> oscillator.Model(scoring=oscillator.Scoring(floor=1e-3, inverse_temperature=0.3))
    """

    floor: float | None = numeric(None, POSITIVE)
    inverse_temperature: float = numeric(1.0, POSITIVE)

    def __call__(
        self, misfit: Float[Array, "*#each"], log_det: Float[Array, "*#each"], count: AnyArray
    ) -> Float[Array, "*each"]:
        """``misfit`` is the sum of ``count`` squared, whitened errors."""
        if self.floor is not None:
            misfit = count * (1 + jnp.log(self.floor + misfit / jnp.maximum(count, 1)))
        return -0.5 * self.inverse_temperature * (misfit + log_det + count * jnp.log(2 * jnp.pi))

    def of(
        self, errors: Float[Array, "*each sample"], log_det: Float[Array, "*each"]
    ) -> Float[Array, "*each"]:
        """The score of a block's whitened errors."""
        return self((errors**2).sum(axis=-1), log_det, errors.shape[-1])

    def correction(
        self, errors: Float[Array, "*each sample"], log_det: Float[Array, "*each"]
    ) -> Float[Array, "*each"]:
        """What a program adds to its Gaussian density, so that its marginal is this score."""
        return self.of(errors, log_det) - Scoring().of(errors, log_det)


def log_chance(chance: AnyArray) -> Float[Array, "*each"]:
    """The logarithm, with ``IMPOSSIBLE`` for zero."""
    return jnp.where(chance > 0, jnp.log(jnp.where(chance > 0, chance, 1)), IMPOSSIBLE)
