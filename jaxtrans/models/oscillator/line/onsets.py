"""Moving an onset from a block's edge to its sample."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxtrans.core.runtime.kernels import precise
from jaxtrans.priors.generators import Bank
from jaxtrans.priors.scoring import Scoring


@precise()
def onset_scores(
    bank: Bank, scoring: Scoring, audio: Float[Array, " sample"], pitch: int
) -> Float[Array, " sample"]:
    """The log likelihood that a note starts from silence at each sample, and lasts to the end."""
    length, time = len(audio), jnp.arange(len(audio))
    early = scoring(
        (jnp.cumsum(audio**2) - audio**2) / bank.noise, time * jnp.log(bank.noise), time
    )
    # The Cholesky factor is the Kalman filter, so it whitens any first few samples of a note.
    stretch = bank.generator(pitch).stretch(length, 0, bank.onset_variance[pitch])
    root = jnp.linalg.cholesky(stretch.sound_noise + bank.noise * jnp.eye(length))
    errors = solve_triangular(root, jax.vmap(jnp.roll, (None, 0), 1)(audio, -time), lower=True)
    misfit, log_det = jnp.cumsum(errors**2, axis=0), jnp.cumsum(2 * jnp.log(jnp.diag(root)))
    return early + scoring(misfit[length - 1 - time, time], log_det[::-1], length - time)
