"""Kalman gains for whole blocks of samples, tabled by pitch and by the age of the note.

A filter's covariances do not depend on the audio. A note's first blocks have a table each, and all
later ones share the steady state's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxtrans.core.kernels import precise
from jaxtrans.priors.generators import Bank
from jaxtrans.priors.oscillators import Gaussian, struck

_SETTLING_BLOCKS = 4


class Tables(NamedTuple):
    """For a block y and a state mean m, the misfit is y'Wy - 2 m'Uy + m'Gm, and the next mean is
    Tm + Ky.
    """

    precision: Float[Array, "pair age pitch"]  # W, for each pair of samples
    from_audio: Float[Array, "sample 2 age pitch state"]  # U and K
    from_state: Float[Array, "older pitch state twice"]  # G beside T; a new note has no mean
    log_det: Float[Array, "age pitch"]


def pairs(matrix: Float[Array, "*each sample sample"]) -> Float[Array, "*each pair"]:
    """The upper triangle of a symmetric matrix."""
    rows, columns = np.triu_indices(matrix.shape[-1])
    return matrix[..., rows, columns]


def quadratic_form(matrix: Float[Array, "sample sample"]) -> Float[Array, " pair"]:
    """Weights w for which ``w @ pairs(outer(y, y))`` is ``y @ matrix @ y``."""
    return pairs(matrix * (2 - jnp.eye(len(matrix))))


@precise("block", "ages")
def tabulate(bank: Bank, block: int, ages: int) -> Tables:
    """The last of the ``ages`` is the steady state."""
    wanted = np.append(np.arange(ages - 1), ages - 1 + _SETTLING_BLOCKS)

    def one_pitch(pitch: Array) -> tuple[Array, ...]:
        stretch = bank.generator(pitch).stretch(block)

        def step(belief: Gaussian, _: None) -> tuple[Gaussian, tuple[Array, ...]]:
            after, shared = stretch.after(belief)
            root = jnp.linalg.cholesky(
                stretch.sound(belief).covariance + bank.noise * jnp.eye(block)
            )
            whiten = solve_triangular(root, jnp.eye(block), lower=True)
            response, gain = whiten @ stretch.response, shared @ whiten.T
            return after._replace(covariance=after.covariance - gain @ gain.T), (
                quadratic_form(whiten.T @ whiten),
                jnp.stack([response.T, gain]) @ whiten,
                jnp.concatenate([response.T @ response, stretch.transition - gain @ response]).T,
                2 * jnp.log(jnp.diag(root)).sum(),
            )

        _, every = jax.lax.scan(step, struck(bank.onset_variance[pitch]), length=wanted[-1] + 1)
        return tuple(each[wanted] for each in every)

    precision, from_audio, from_state, log_det = jax.lax.map(one_pitch, jnp.arange(len(bank.angle)))
    return Tables(
        precision.T, from_audio.transpose(4, 2, 1, 0, 3), from_state.swapaxes(0, 1)[1:], log_det.T
    )
