"""A mute block as coloured noise, which keeps a room from sounding like a note."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrans.core.arrays import AnyArray


def noise_misfit(
    colours: Float[Array, " colour"], variance: AnyArray, audio: Float[Array, "block sample"]
) -> tuple[Float[Array, "block colour"], Float[Array, "block colour"]]:
    """The squared errors and log determinant of steady first-order autoregressive noise."""
    earlier = jnp.pad(audio[:, :-1], ((0, 0), (1, 0)))
    first = jnp.arange(audio.shape[1])[:, None] == 0
    spread = variance * jnp.where(first, 1 / (1 - colours**2), 1)
    misfit = ((audio[..., None] - colours * earlier[..., None]) ** 2 / spread).sum(axis=1)
    return misfit, jnp.broadcast_to(jnp.log(spread).sum(axis=0), misfit.shape)
