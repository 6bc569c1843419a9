"""The three log-frequency spectrograms that the proposal network looks at."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxtrans.audio.spectrogram import RATE_HZ, log_frequency_filters, magnitude, stft
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.runtime.kernels import precise

HOP = 320
HOP_S = HOP / RATE_HZ
FRAMES_PER_STEP = 2  # the network and the long window move two frames at a time
LONG_WINDOW = 3072
SHORT_WINDOW = 1024
PADDING = LONG_WINDOW // 2 + 2 * HOP  # samples needed on each side of the frames
FLOOR = 5e-4  # of the recording's level: quieter partials count for little


class Spectra(NamedTuple):
    """Magnitudes. ``surprise`` is what the two frames before could not predict, phase included."""

    long: Float[AnyArray, "step bin"]
    short: Float[AnyArray, "frame bin"]
    surprise: Float[AnyArray, "frame bin"]


@precise()
def analyse(samples: Float[Array, " sample"], tuning_cents: float | Float[AnyArray, ""]) -> Spectra:
    """Spectra of samples that carry ``PADDING`` on each side.

    Frame ``n`` is centred ``n`` hops in, and each step midway between its two frames.
    """
    frames = (samples.shape[0] - 2 * PADDING) // HOP
    long = stft(samples[PADDING + (HOP - LONG_WINDOW) // 2 :], LONG_WINDOW, FRAMES_PER_STEP * HOP)
    short = stft(samples[PADDING - 2 * HOP - SHORT_WINDOW // 2 :], SHORT_WINDOW, HOP)[: frames + 2]
    size = magnitude(short)
    phase = short / (size + 1e-12).astype(short.dtype)
    predicted = short[1:-1] * phase[1:-1] * phase[:-2].conj()
    long_filters, short_filters = (
        log_frequency_filters(window, tuning_cents) for window in (LONG_WINDOW, SHORT_WINDOW)
    )
    return Spectra(
        magnitude(long[: frames // FRAMES_PER_STEP]) @ long_filters,
        size[2:] @ short_filters,
        magnitude(short[2:] - predicted) @ short_filters,
    )
