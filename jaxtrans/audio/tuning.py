"""How far a recording lies from A4 = 440 Hz."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.music.pitch import hz_to_pitch

WINDOW = 8192  # half a second, so that a partial's centre is taken over whole cycles of vibrato
_BAND_HZ = (120, 2000)  # higher partials are stretched, or fall between the keys
# How far a partial is taken to spread, as a share of its frequency. The first suits chords, whose
# partials lie close; the second holds the widest vibrato, which would pass for two partials.
_NARROW_REACH, _WIDE_REACH = 0.045, 0.11
# Wide vibrato misleads the first, and a trill the second, each by about a quarter tone. So the
# second is believed only if it lies this much nearer the reference.
_MISLED_CENTS = 25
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

    def cents(share: float) -> Float[np.ndarray, " peak"]:
        centre = low + peak
        for _ in range(3):  # vibrato peaks at its two extremes, so move to the partial's middle
            reach = np.maximum(2, share * centre)
            first, last = np.round([centre - reach - 1, centre + reach]).astype(int)
            total = mass[frame, last] - mass[frame, first]
            centre = (moment[frame, last] - moment[frame, first]) / total
        return 100 * hz_to_pitch(centre * RATE_HZ / WINDOW) - reference_cents

    # The wide reach leans on the strongest partials, which are low and so do not overlap.
    narrow = mean_tuning(cents(_NARROW_REACH), np.sqrt(middle[frame, peak]))
    wide = _circular_mean(cents(_WIDE_REACH), middle[frame, peak])
    if wide is not None and abs(narrow) - abs(wide) > _MISLED_CENTS:
        return round(reference_cents + wide, 1)
    return round(reference_cents + narrow, 1)


def mean_tuning(cents: Sequence[float] | np.ndarray, weights: np.ndarray) -> float:
    """The weighted mean around the circle of one semitone, or zero if the values disagree."""
    return _circular_mean(cents, weights) or 0.0


def _circular_mean(cents: Sequence[float] | np.ndarray, weights: np.ndarray) -> float | None:
    resultant = np.sum(weights * np.exp(2j * np.pi * np.asarray(cents) / 100))
    if abs(resultant) <= _LEAST_AGREEMENT * np.sum(weights):
        return None
    return round(float(100 * np.angle(resultant) / (2 * np.pi)), 1)
