"""From a Kalman filter's errors to a score, at a known level or an unknown one."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrans.core.arrays import AnyArray


class Scoring(NamedTuple):
    """By default, the model's own Gaussian log density.

    Scaling S, Q and R together leaves a filter's gains as they are. So with a ``floor``, each
    stretch of audio is scored at the scale that fits it best, but no less than about ``floor``:
    sound far under it is taken for silence. ``weight`` discounts the score against the prior, since
    real errors are not independent.
    """

    floor: Float[AnyArray, ""] | float | None = None
    weight: float = 1.0

    def __call__(
        self, misfit: Float[Array, "*each"], log_det: Float[Array, "*each"], count: AnyArray
    ) -> Float[Array, "*each"]:
        """``misfit`` is the sum of ``count`` squared, whitened errors."""
        if self.floor is not None:
            misfit = count * (1 + jnp.log(self.floor + misfit / jnp.maximum(count, 1)))
        return -0.5 * self.weight * (misfit + log_det + count * jnp.log(2 * jnp.pi))
