"""How far a recording lies from A4 = 440 Hz."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.pitch import hz_to_pitch

WINDOW = 4096
_BAND_HZ = (120, 2000)  # higher partials are stretched, or fall between the keys
_REACH = 0.045  # of a partial's frequency: most of a semitone
_LEAST_AGREEMENT = 0.25  # under this the partials follow no grid, as in free singing


def estimate_tuning(
    frames: Float[np.ndarray, "frame window"], reference_cents: float = 0.0
) -> float:
    """Cents from A4 = 440 Hz, within 50 of the reference.

    This is the circular mean of the spectral peaks' distances from the keys.
    """
    low, high = (round(hz * WINDOW / RATE_HZ) for hz in _BAND_HZ)
    power = np.abs(np.fft.rfft(frames * np.hanning(WINDOW))) ** 2 + 1e-20
    middle = power[:, low:high]
    peaks = (middle > power[:, low - 1 : high - 1]) & (middle > power[:, low + 1 : high + 1])
    peaks &= middle > 1e-10 * power.sum(axis=1, keepdims=True)  # or the sums below round to nothing
    frame, peak = np.nonzero(peaks & (middle > 0.0025 * middle.max(axis=1, keepdims=True)))
    mass, moment = power.cumsum(axis=1), (power * np.arange(power.shape[1])).cumsum(axis=1)
    centre = low + peak
    for _ in range(3):  # vibrato peaks at its two extremes, so move to the middle of each partial
        reach = np.maximum(2, _REACH * centre)
        first, last = np.round(centre - reach).astype(int) - 1, np.round(centre + reach).astype(int)
        centre = (moment[frame, last] - moment[frame, first]) / (
            mass[frame, last] - mass[frame, first]
        )
    cents = 100 * hz_to_pitch(centre * RATE_HZ / WINDOW) - reference_cents
    return round(reference_cents + mean_tuning(cents, np.sqrt(middle[frame, peak])), 1)


def mean_tuning(cents: Sequence[float] | np.ndarray, weights: np.ndarray) -> float:
    """The weighted mean around the circle of one semitone, or zero if the values disagree."""
    pull = np.sum(weights * np.exp(2j * np.pi * np.asarray(cents) / 100))
    if abs(pull) <= _LEAST_AGREEMENT * np.sum(weights):
        return 0.0
    return round(float(100 * np.angle(pull) / (2 * np.pi)), 1)
