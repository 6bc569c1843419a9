"""How far a recording lies from A4 = 440 Hz."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.pitch import hz_to_pitch

WINDOW = 4096
_BAND_HZ = (120, 2000)  # higher partials are stretched, or fall between the keys
_LEAST_AGREEMENT = 0.25  # under this the partials follow no grid, as in free singing


def estimate_tuning(frames: Float[np.ndarray, "frame window"]) -> float:
    """Cents, from -50 to 50: the circular mean of the spectral peaks' distances from the keys."""
    low, high = (round(hz * WINDOW / RATE_HZ) for hz in _BAND_HZ)
    size = np.abs(np.fft.rfft(frames * np.hanning(WINDOW)))[:, low - 1 : high + 1] + 1e-12
    middle = size[:, 1:-1]
    prominent = middle > 0.05 * size.max(axis=1, keepdims=True)
    frame, peak = np.nonzero((middle > size[:, :-2]) & (middle > size[:, 2:]) & prominent)
    left, top, right = (np.log(size[frame, peak + k]) for k in range(3))
    vertex = low + peak + 0.5 * (left - right) / (left - 2 * top + right - 1e-12)
    return mean_tuning(100 * hz_to_pitch(vertex * RATE_HZ / WINDOW), np.exp(top))


def mean_tuning(cents: Sequence[float] | np.ndarray, weights: np.ndarray) -> float:
    """The weighted mean around the circle of one semitone, or zero if the values disagree."""
    pull = np.sum(weights * np.exp(2j * np.pi * np.asarray(cents) / 100))
    if abs(pull) <= _LEAST_AGREEMENT * np.sum(weights):
        return 0.0
    return round(float(100 * np.angle(pull) / (2 * np.pi)), 1)
