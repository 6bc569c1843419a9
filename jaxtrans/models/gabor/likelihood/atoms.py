"""The paper's own evidence, for Hann atoms a hop apart in white noise (Eqs. 3 and 20 to 22).

Atoms overlap by half, so each hop of audio meets the falling half of one and the rising half of the
next, and DᵀD is block-tridiagonal. Each atom keeps its own phase, from its centre. That changes
nothing under an isotropic prior, and makes the blocks the same in every hop.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, check_field
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.gabor.likelihood.bands import RATE_HZ

HOP = 600  # 54 ms between atoms


def log_atom_evidence(
    audio: Float[AnyArray, " sample"],
    hz: Float[AnyArray, " partial"],
    snr: Float[AnyArray, " partial"],
    *,
    hop: int = HOP,
    noise_prior: tuple[float, float] = (1.0, 1e-3),
) -> Float[Array, ""]:
    """The log density of audio at 11,025 Hz, with amplitudes and noise variance integrated out.

    It is exact in the time domain and needs no fade. It allows for no misfit, so on real audio it
    is far surer of itself than ``log_evidence``. It is differentiable.

    >>> gabor.log_atom_evidence(data.audio, 220.0 * np.arange(1, 9), np.full(8, 5.0))

    Args:
        audio: A whole number of hops.
        hz: The partials' frequencies.
        snr: The variance of each one's amplitudes over that of the noise, which is ξ².
        hop: The samples between atoms.
        noise_prior: The shape and scale of the noise variance's inverse-gamma prior.
    """
    audio, hz, snr = map(jnp.asarray, (audio, hz, snr))
    check_field("audio", audio, shape=("sample",))
    check_field("hz", hz, NONNEGATIVE, ("partial",))
    check_field("snr", snr, NONNEGATIVE, hz.shape)
    check_field("noise_prior", jnp.asarray(noise_prior), POSITIVE, (2,))
    if hop < 1 or len(audio) == 0 or len(audio) % hop:
        raise JaxtransError(
            f"audio must be a whole number of hops of {hop}, not {len(audio)} samples"
        )
    misfit, log_det = _collapse(audio.reshape(-1, hop), hz, snr)
    (shape, scale), half = noise_prior, len(audio) / 2
    constant = gammaln(shape + half) - gammaln(shape) - half * jnp.log(2 * np.pi * scale)
    return constant - log_det / 2 - (shape + half) * jnp.log1p(misfit / (2 * scale))


def _half_atoms(
    hop: int, hz: Float[Array, " partial"], snr: Float[Array, " partial"]
) -> Float[Array, "sample four_partial"]:
    """Falling cosines and sines, then rising ones, each scaled by its standard deviation."""
    is_rising, is_sine = np.divmod(np.arange(4).repeat(len(hz)), 2)
    time = np.arange(hop)[:, None] - hop * is_rising
    window = np.cos(np.pi / 2 * time / hop) ** 2
    wave = jnp.cos(2 * np.pi * (jnp.tile(hz / RATE_HZ, 4) * time - is_sine / 4))
    return window * wave * jnp.tile(jnp.sqrt(snr + 1e-30), 4)  # with a finite slope at zero


@precise()
def _collapse(
    audio: Float[Array, "hop sample"], hz: Float[Array, " partial"], snr: Float[Array, " partial"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """yᵀPy and log |I + DᵀD|, by a block Cholesky factor."""
    halves, size = _half_atoms(audio.shape[1], hz, snr), 2 * len(hz)
    gram = halves.T @ halves
    falling, rising = jnp.split(audio @ halves, 2, axis=1)
    projected = jnp.pad(falling, ((0, 1), (0, 0))) + jnp.pad(rising, ((1, 0), (0, 0)))

    def factorise(carry: tuple[Array, Array], atom: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (above, known), (rises, falls, projection) = carry, atom
        block = jnp.eye(size) + falls * gram[:size, :size] + rises * gram[size:, size:]
        diagonal = jax.lax.linalg.cholesky(block - above @ above.T, symmetrize_input=False)
        sides = jnp.vstack([falls * gram[size:, :size], projection - above @ known])
        solved = solve_triangular(diagonal, sides.T, lower=True).T
        return (solved[:-1], solved[-1]), (jnp.diagonal(diagonal), solved[-1])

    heard = jnp.pad(jnp.ones(len(audio)), 1)
    first = jnp.zeros((size, size)), jnp.zeros(size)
    pivots, whitened = jax.lax.scan(factorise, first, (heard[:-1], heard[1:], projected))[1]
    misfit = jnp.vdot(audio, audio) - jnp.vdot(whitened, whitened)
    return jnp.maximum(misfit, 0), 2 * jnp.log(pivots).sum()
