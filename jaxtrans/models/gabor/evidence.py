"""Gabor atoms, and the evidence with amplitudes and noise integrated out (Eqs. 3 and 20 to 22).

Atoms overlap by half, so each hop of audio meets the falling half of one and the rising half of the
next, and DᵀD is block-tridiagonal. Each atom keeps its own phase, from its centre. That changes
nothing under an isotropic prior, and makes the blocks the same in every hop.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.models.gabor.priors import RATE_HZ


class Atoms(NamedTuple):
    """``heard`` is one for each hop of real audio, and zero for padding."""

    falling: Float[AnyArray, " sample"]
    rising: Float[AnyArray, " sample"]
    heard: Float[AnyArray, " hop"]

    @classmethod
    def hann(cls, hop: int, heard: Float[np.ndarray, " hop"]) -> Self:
        rising = np.sin(np.pi / 2 * np.arange(hop) / hop) ** 2
        return cls(1 - rising, rising, heard)

    def halves(
        self, hz: Float[Array, " partial"], variance: Float[Array, " partial"]
    ) -> Float[Array, "sample four_partial"]:
        """Falling cosines and sines, then rising ones, each scaled by its standard deviation."""
        length, count = len(self.falling), len(hz)
        later, sine = np.divmod(np.arange(4 * count) // count, 2)
        time = jnp.arange(length)[:, None] - length * later
        window = jnp.where(later, self.rising[:, None], self.falling[:, None])
        wave = _cosine(jnp.tile(hz / RATE_HZ, 4) * time - sine / 4)
        return window * wave * jnp.tile(jnp.sqrt(variance + 1e-30), 4)  # finite slope at zero

    def sound(
        self,
        halves: Float[Array, "sample four_partial"],
        amplitudes: Float[Array, "atom two_partial"],
    ) -> Float[Array, "hop sample"]:
        both = jnp.concatenate([amplitudes[:-1], amplitudes[1:]], axis=1)
        return self.heard[:, None] * both @ halves.T


def _cosine(turns: Float[Array, "*each"]) -> Float[Array, "*each"]:
    """By its series, to 1e-10. XLA's own is several times slower on a CPU."""
    square, total = (2 * np.pi * (turns - jnp.round(turns))) ** 2, jnp.zeros(())
    for order in range(20, -1, -2):
        total = 1 / math.factorial(order) - square * total
    return total


class Collapsed(NamedTuple):
    """The block Cholesky factor L of I + DᵀD, and L⁻¹Dᵀy. ``misfit`` is yᵀPy."""

    diagonal: Float[Array, "atom size size"]
    below: Float[Array, "atom size size"]
    whitened: Float[Array, "atom size"]
    misfit: Float[Array, ""]
    log_det: Float[Array, ""]

    def log_evidence(self, shape: AnyArray, rate: AnyArray) -> Float[Array, ""]:
        """Up to a constant. σ² is inverse-gamma, and ``shape`` includes half the samples."""
        return -self.log_det / 2 - shape * jnp.log(rate + self.misfit / 2)

    def amplitudes(
        self, noise: Float[Array, "atom size"] | float = 0.0
    ) -> Float[Array, "atom size"]:
        """The posterior mean; or a draw, given white ``noise`` of variance σ²."""

        def step(later: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
            diagonal, below, whitened = now
            each = solve_triangular(diagonal, whitened - later @ below, lower=True, trans=1)
            return each, each

        blocks = self.diagonal, self.below, self.whitened + noise
        return jax.lax.scan(step, 0 * self.whitened[0], blocks, reverse=True)[1]


def collapse(
    atoms: Atoms, halves: Float[Array, "sample four_partial"], audio: Float[Array, "hop sample"]
) -> Collapsed:
    size = halves.shape[1] // 2
    gram, audio = halves.T @ halves, atoms.heard[:, None] * audio
    falling, rising = jnp.split(audio @ halves, 2, axis=1)
    projected = jnp.pad(falling, ((0, 1), (0, 0))) + jnp.pad(rising, ((1, 0), (0, 0)))

    def step(
        carry: tuple[Array, Array], now: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], tuple]:
        (above, known), (before, after, projection) = carry, now
        block = jnp.eye(size) + after * gram[:size, :size] + before * gram[size:, size:]
        diagonal = jax.lax.linalg.cholesky(block - above @ above.T, symmetrize_input=False)
        sides = jnp.vstack([after * gram[size:, :size], projection - above @ known])
        solved = solve_triangular(diagonal, sides.T, lower=True).T
        return (solved[:-1], solved[-1]), (diagonal, solved[:-1], solved[-1])

    heard = jnp.pad(atoms.heard, 1)
    first = jnp.zeros((size, size)), jnp.zeros(size)
    blocks = jax.lax.scan(step, first, (heard[:-1], heard[1:], projected))[1]
    diagonal, below, whitened = blocks
    misfit = jnp.vdot(audio, audio) - jnp.vdot(whitened, whitened)
    log_det = 2 * jnp.log(jnp.diagonal(diagonal, axis1=1, axis2=2)).sum()
    return Collapsed(diagonal, below, whitened, jnp.maximum(misfit, 0), log_det)
