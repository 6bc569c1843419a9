"""Audio with gaps has no periodogram, so the gaps are bridged from the samples around them.

Zeros in a gap would smear every partial over the bands beside it. Instead each unobserved sample
takes its mean under a stationary Gaussian process, whose spectrum is estimated in turn from the
bridged audio. Far from any observed sample that mean fades to nothing.
"""

import numpy as np
from jaxtyping import Bool, Float

_ROUNDS, _ITERATIONS = 6, 40  # estimates of the spectrum, and conjugate-gradient steps for each
_FLOOR = 1e-6  # of the mean power; it keeps the equations well conditioned


def bridged(
    audio: Float[np.ndarray, " sample"], mask: Bool[np.ndarray, " sample"]
) -> Float[np.ndarray, " sample"]:
    """One period of a periodic signal, with its unobserved samples filled in."""
    from scipy.sparse.linalg import LinearOperator, cg  # only masked audio pays for the import

    known, gaps = np.where(mask, audio, 0.0).astype(float), np.flatnonzero(~mask)
    filled = known.copy()

    def filtered(signal: np.ndarray, gain: np.ndarray) -> np.ndarray:
        return np.fft.irfft(gain * np.fft.rfft(signal), len(signal))[gaps]

    def within_gaps(gain: np.ndarray) -> LinearOperator:
        def product(values: np.ndarray) -> np.ndarray:
            return filtered(np.bincount(gaps, values, len(mask)), gain)

        return LinearOperator((len(gaps), len(gaps)), product, dtype=float)

    for _ in range(_ROUNDS if len(gaps) and known.any() else 0):
        power = np.convolve(np.abs(np.fft.rfft(filled)) ** 2, [0.25, 0.5, 0.25], "same")
        power += _FLOOR * power.mean()
        precision, pull = within_gaps(1 / power), -filtered(known, 1 / power)
        filled[gaps] = cg(precision, pull, filled[gaps], maxiter=_ITERATIONS, M=within_gaps(power))[
            0
        ]
    return filled
