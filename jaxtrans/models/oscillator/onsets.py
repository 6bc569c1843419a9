"""Moving an onset from a block's edge to its sample."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxtrans.core.runtime.kernels import precise
from jaxtrans.priors.generators import Bank
from jaxtrans.priors.scoring import Scoring


@precise()
def onset_scores(
    bank: Bank, scoring: Scoring, audio: Float[Array, " sample"], before: int, after: int
) -> Float[Array, " sample"]:
    """The log likelihood that pitch ``after`` starts at each sample, and lasts to the end.

    Until then pitch ``before`` sounds, or nothing if that is negative.
    """
    length = len(audio)
    time = jnp.arange(length)

    def whitened(pitch: Int[Array, ""], sounds: Float[Array, "sample each"]) -> tuple[Array, Array]:
        """Sums over every first few samples: the Cholesky factor is the Kalman filter."""
        stretch = bank.generator(pitch).stretch(length, 0, bank.onset_variance[pitch])
        root = jnp.linalg.cholesky(
            (pitch >= 0) * stretch.sound_noise + bank.noise * jnp.eye(length)
        )
        errors = solve_triangular(root, sounds, lower=True)
        sums = jnp.cumsum(errors**2, axis=0), jnp.cumsum(2 * jnp.log(jnp.diag(root)))
        return jnp.pad(sums[0], ((1, 0), (0, 0))), jnp.pad(sums[1], (1, 0))

    misfit, log_det = whitened(jnp.asarray(before), audio[:, None])
    early = scoring(misfit[time, 0], log_det[time], time)
    misfit, log_det = whitened(jnp.asarray(after), jax.vmap(jnp.roll, (None, 0), 1)(audio, -time))
    return early + scoring(misfit[length - time, time], log_det[length - time], length - time)
