"""The paper's own likelihood, for Hann atoms a hop apart in white noise (Eqs. 3 and 20 to 22).

Atoms overlap by half, so each hop of audio meets the falling half of one and the rising half of the
next, and DᵀD is block-tridiagonal. Each atom keeps its own phase, from its centre. That changes
nothing under an isotropic prior, and makes the blocks the same in every hop that is all observed.
An unobserved sample is a row that D lacks, so it is integrated out exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, check_field
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.gabor.likelihood.bands import RATE_HZ, namespace

HOP = 600  # 54 ms between atoms
NOISE_PRIOR = (1.0, 1e-3)  # the shape and scale of Eq. 18, which are small as in the paper
MEAN_SQUARE = 0.75  # of a partial whose amplitudes have unit variance, from the atoms' overlap


class HoppedAudio(NamedTuple):
    """Audio in hops. The samples that are not in the ``mask`` are zero."""

    samples: Float[AnyArray, "hop sample"]
    mask: Bool[AnyArray, "hop sample"]

    @staticmethod
    def of(
        audio: Float[AnyArray, " sample"],
        mask: Bool[AnyArray, " sample"] | None,
        hop: int,
        least: int = 0,
    ) -> "HoppedAudio":
        """Padded to a whole number of hops, and to at least ``least`` samples."""
        xp, size = namespace(audio, mask), -(-max(len(audio), least) // hop) * hop
        mask = np.ones(len(audio), bool) if mask is None else mask
        both = xp.where(mask, audio, 0), mask
        return HoppedAudio(
            *(xp.pad(each, (0, size - len(audio))).reshape(-1, hop) for each in both)
        )


class AtomPosterior(NamedTuple):
    """The amplitudes given the audio and the partials, in standard deviations of their prior.

    Attributes:
        halves: A hop's falling cosines and sines and then its rising ones, each times its ξ.
        diagonal, below: The blocks of the Cholesky factor L of I + DᵀD, which is S⁻¹.
        whitened: L⁻¹Dᵀy.
    """

    waveform: HoppedAudio
    halves: Float[Array, "sample four_partial"]
    diagonal: Float[Array, "atom two_partial two_partial"]
    below: Float[Array, "atom two_partial two_partial"]
    whitened: Float[Array, "atom two_partial"]

    def amplitudes(self, shock: AnyArray | float = 0.0) -> Float[Array, "atom two_partial"]:
        """Eq. 22: its mean, or a draw if ``shock`` is normal with the noise's variance."""

        def back(later: Array, atom: tuple[Array, ...]) -> tuple[Array, Array]:
            diagonal, below, whitened = atom
            solved = solve_triangular(diagonal, whitened - later @ below, lower=True, trans="T")
            return solved, solved

        blocks = self.diagonal, self.below, self.whitened + shock
        return jax.lax.scan(back, jnp.zeros_like(self.whitened[0]), blocks, reverse=True)[1]

    def misfit(self) -> Float[Array, ""]:
        """yᵀPy, as a sum of squares. As a difference it would cancel in single precision."""
        mean, (samples, mask) = self.amplitudes(), self.waveform
        return jnp.sum((mask * (samples - _sound(self.halves, mean))) ** 2) + jnp.sum(mean**2)

    def log_evidence(self, noise_prior: AnyArray | tuple[float, float]) -> Float[Array, ""]:
        """The likelihood in Eq. 20, with its constant."""
        (shape, scale), half = noise_prior, self.waveform.mask.sum() / 2
        constant = gammaln(shape + half) - gammaln(shape) - half * jnp.log(2 * np.pi * scale)
        half_log_det = jnp.log(jnp.diagonal(self.diagonal, axis1=1, axis2=2)).sum()
        return constant - half_log_det - (shape + half) * jnp.log1p(self.misfit() / (2 * scale))

    def noise_variance(
        self, noise_prior: AnyArray | tuple[float, float], key: PRNGKeyArray | None = None
    ) -> Float[Array, ""]:
        """Eq. 21: a draw, or without a key the inverse of the mean precision."""
        shape = noise_prior[0] + self.waveform.mask.sum() / 2
        gamma = shape if key is None else jax.random.gamma(key, shape)
        return (noise_prior[1] + self.misfit() / 2) / gamma

    def sounds(
        self, amplitudes: Float[Array, "atom two_partial"], members: Bool[AnyArray, "note partial"]
    ) -> Float[Array, "note sample"]:
        """Eq. 3 for each note, from the partials that are its ``members``."""
        by_note = amplitudes * jnp.tile(members, 2)[:, None]
        return jax.vmap(lambda each: _sound(self.halves, each).ravel())(by_note)


@precise()
def atom_posterior(
    waveform: HoppedAudio, hz: Float[AnyArray, " partial"], snr: Float[AnyArray, " partial"]
) -> AtomPosterior:
    """By a block Cholesky factor, an atom at a time. ``snr`` is each partial's ξ²."""
    halves, size = _half_atoms(waveform.samples.shape[1], hz, snr), 2 * len(hz)
    whole = halves.T @ halves
    falling, rising = jnp.split(waveform.samples @ halves, 2, axis=1)
    projected = jnp.pad(falling, ((0, 1), (0, 0))) + jnp.pad(rising, ((1, 0), (0, 0)))

    def factorise(carry: tuple[Array, ...], atom: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (rises, above, known), (seen, projection) = carry, atom
        grams = (lambda: 0 * whole, lambda: (halves.T * seen) @ halves, lambda: whole)
        gram = jax.lax.switch(seen.any().astype(int) + seen.all(), grams)
        block = jnp.eye(size) + gram[:size, :size] + rises
        diagonal = jax.lax.linalg.cholesky(block - above @ above.T, symmetrize_input=False)
        sides = jnp.vstack([gram[size:, :size], projection - above @ known])
        solved = solve_triangular(diagonal, sides.T, lower=True).T
        return (gram[size:, size:], solved[:-1], solved[-1]), (diagonal, solved[:-1], solved[-1])

    first = jnp.zeros((size, size)), jnp.zeros((size, size)), jnp.zeros(size)
    after = jnp.pad(waveform.mask, ((0, 1), (0, 0)))  # the hop that follows each atom's centre
    return AtomPosterior(waveform, halves, *jax.lax.scan(factorise, first, (after, projected))[1])


@precise("hop", "num_samples")
def draw_waveform(
    key: PRNGKeyArray,
    hz: Float[AnyArray, " partial"],
    snr: Float[AnyArray, " partial"],
    noise_prior: Float[AnyArray, " 2"],
    hop: int,
    num_samples: int,
) -> Float[Array, " sample"]:
    """From the prior: the noise's variance, then the amplitudes, and then Eq. 3."""
    keys, hops = jax.random.split(key, 3), -(-num_samples // hop)
    variance = noise_prior[1] / jax.random.gamma(keys[0], noise_prior[0])
    tonal = _sound(_half_atoms(hop, hz, snr), jax.random.normal(keys[1], (hops + 1, 2 * len(hz))))
    noise = jax.random.normal(keys[2], (num_samples,))
    return jnp.sqrt(variance) * (tonal.ravel()[:num_samples] + noise)


def log_atom_evidence(
    audio: Float[AnyArray, " sample"],
    hz: Float[AnyArray, " partial"],
    snr: Float[AnyArray, " partial"],
    *,
    hop: int = HOP,
    noise_prior: tuple[float, float] = NOISE_PRIOR,
) -> Float[Array, ""]:
    """The log density of audio at 11,025 Hz, with amplitudes and noise variance integrated out.

    It is exact in the time domain and needs no fade. It allows for no misfit, so on real audio it
    is far surer of itself than the default model's ``log_evidence``. It is differentiable.

    >>> audio = np.sin(2 * np.pi * 220 * np.arange(1200) / gabor.RATE_HZ)
    >>> evidence = gabor.log_atom_evidence(audio, 220.0 * np.arange(1, 9), np.full(8, 5.0))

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
    return atom_posterior(HoppedAudio.of(1.0 * audio, None, hop), 1.0 * hz, 1.0 * snr).log_evidence(
        noise_prior
    )


def _half_atoms(
    hop: int, hz: Float[AnyArray, " partial"], snr: Float[AnyArray, " partial"]
) -> Float[Array, "sample four_partial"]:
    """Falling cosines and sines, then rising ones, each scaled by its standard deviation."""
    turns = hz / RATE_HZ * np.arange(-hop, hop)[:, None]
    angle = 2 * np.pi * (turns - jnp.round(turns))
    window = np.cos(np.pi / 2 * np.arange(-hop, hop)[:, None] / hop) ** 2
    deviation = jnp.tile(jnp.sqrt(snr + 1e-20), 2)  # with a finite slope at zero
    atoms = window * deviation * jnp.hstack([jnp.cos(angle), jnp.sin(angle)])
    return jnp.hstack([atoms[hop:], atoms[:hop]])


def _sound(
    halves: Float[Array, "sample four_partial"], amplitudes: Float[Array, "atom two_partial"]
) -> Float[Array, "hop sample"]:
    return jnp.matmul(jnp.hstack([amplitudes[:-1], amplitudes[1:]]), halves.T, precision="highest")
