"""A mute block as coloured noise, which keeps a room from sounding like a note."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtrans.core.arrays import AnyArray


def noise_misfit(
    colours: Float[Array, " colour"],
    variance: AnyArray,
    audio: Float[Array, "block sample"],
    observed: Bool[Array, "block sample"] | None = None,
) -> tuple[Float[Array, "block colour"], Float[Array, "block colour"]]:
    """The squared errors and log determinant of steady first-order autoregressive noise."""
    time = jnp.arange(audio.shape[1])
    observed = jnp.ones((1, len(time)), bool) if observed is None else observed
    latest = jax.lax.cummax(jnp.where(observed, time, -1), axis=1)
    before = jnp.pad(latest[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
    carried = (before >= 0)[..., None] * colours ** (time - before)[..., None]
    errors = audio[..., None] - carried * jnp.take_along_axis(audio, before, axis=1)[..., None]
    spread = variance * (1 - carried**2) / (1 - colours**2)
    misfit, log_det = (
        (observed[..., None] * each).sum(axis=1) for each in (errors**2 / spread, jnp.log(spread))
    )
    return misfit, jnp.broadcast_to(log_det, misfit.shape)
