"""Kalman gains for whole blocks of samples, tabled by pitch.

A filter's covariances do not depend on the audio. A note's first block has one table, and all later
blocks share the steady state's.
"""

from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.core.runtime.kernels import precise
from jaxtrans.priors.generators import Bank
from jaxtrans.priors.oscillators import Gains, struck

_SETTLING_BLOCKS = 6  # after which the covariance is taken as steady
_REGISTER_SHARES = (0.6, 0.3)  # of the oscillators; a register begins where no more are audible


class Register(NamedTuple):
    """Neighbouring pitches, without the oscillators that are too high for all of them.

    For a block y and a state mean m, the misfit is y'Wy - 2 m'Uy + m'Gm, and the next mean is
    Tm + Ky. A new note has no mean.
    """

    from_audio: Float[Array, "sample 3 pitch state"]  # the first block's K, and the steady K and U
    from_state: Float[Array, "pitch 2 state state"]  # T and G


class Tables(NamedTuple):
    """The axis ``age`` has a note's first block, and then its later ones."""

    precision: Float[Array, "pair age pitch"]  # W, for each pair of samples
    log_det: Float[Array, "age pitch"]
    registers: tuple[Register, ...]


def pairs(matrix: Float[Array, "*each sample sample"]) -> Float[Array, "*each pair"]:
    """The upper triangle of a symmetric matrix."""
    rows, columns = np.triu_indices(matrix.shape[-1])
    return matrix[..., rows, columns]


def quadratic_form(matrix: Float[Array, "sample sample"]) -> Float[Array, " pair"]:
    """Weights w for which ``w @ pairs(outer(y, y))`` is ``y @ matrix @ y``."""
    return pairs(matrix * (2 - jnp.eye(len(matrix))))


def traced_tables(bank: Bank, block: int) -> Tables:
    """With one register, so that no shape depends on the bank's values."""
    precision, log_det, from_audio, from_state = _gains(bank, block)
    return Tables(precision.T, log_det.T, (Register(from_audio.transpose(3, 1, 0, 2), from_state),))


def tabulate(bank: Bank, block: int) -> Tables:
    """In registers, which are faster. The bank's pitches must rise."""
    precision, log_det, from_audio, from_state = jax.device_get(_gains(bank, block))
    size = bank.angle.shape[1]
    audible = size - (np.asarray(bank.onset_variance) > 0)[:, ::-1].argmax(axis=1)
    edges = {0, len(audible), *(int((audible > share * size).sum()) for share in _REGISTER_SHARES)}
    registers = []
    for low, high in pairwise(sorted(edges)):
        kept = np.flatnonzero(np.tile(np.arange(size) < audible[low:high].max(), 2))
        registers.append(
            Register(
                from_audio[low:high, :, kept].transpose(3, 1, 0, 2),
                from_state[low:high, :, kept][..., kept],
            )
        )
    return jax.device_put(Tables(precision.T, log_det.T, tuple(registers)))


@precise("block")
def _gains(bank: Bank, block: int) -> tuple[Array, ...]:
    """For each pitch: W, the log determinant, and a register's two arrays."""

    def one_pitch(pitch: Array) -> tuple[Array, ...]:
        stretch = bank.generator(pitch).stretch(block)

        def step(covariance: Array, _: None) -> tuple[Array, Gains]:
            gains = stretch.gains(covariance, bank.noise)
            return gains.covariance, gains

        first = struck(bank.onset_variance[pitch]).covariance
        _, every = jax.lax.scan(step, first, length=_SETTLING_BLOCKS)
        whiten, gains, _ = (each[np.array([0, -1])] for each in every)
        response = whiten[1] @ stretch.response
        return (
            jax.vmap(quadratic_form)(whiten.mT @ whiten),
            -2 * jnp.log(jax.vmap(jnp.diag)(whiten)).sum(axis=1),
            jnp.concatenate([gains @ whiten, (response.T @ whiten[1])[None]]),
            jnp.stack([stretch.transition - gains[1] @ response, response.T @ response]),
        )

    return jax.lax.map(one_pitch, jnp.arange(len(bank.angle)))
