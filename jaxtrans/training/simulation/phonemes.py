"""What a mouth does over time: spectral envelopes measured from real voices, or invented."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator
from scipy import fft
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter
from scipy.signal import find_peaks

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.music.pitch import hz_to_pitch
from jaxtrans.training.simulation.takes import CLIP_SAMPLES, Curve, Sound

HOP = 128
HOP_S = HOP / RATE_HZ
TIME_S = np.arange(CLIP_SAMPLES // HOP + 1) * HOP_S
HZ = np.fft.rfftfreq(2 * HOP, 1 / RATE_HZ)
NASAL_HZ = (250, 1200, 2400, 3400)
_WINDOW = 512
_LAGS = slice(RATE_HZ // 450, RATE_HZ // 110)  # the periods of the recorded speech


class Speech(NamedTuple):
    """Recorded speech, taken apart so that it can be sung or spoken at any pitch.

    ``syllables`` has the frames where each vowel starts, peaks and ends.
    """

    sound: Sound
    envelope: Float[np.ndarray, "frame bin"]
    voicing: Curve
    pitch: Curve
    syllables: Int[np.ndarray, "syllable 3"]

    @classmethod
    def analyse(cls, recordings: Sequence[Sound]) -> "Speech":
        sound = np.concatenate(recordings)
        taper = np.hanning(_WINDOW).astype(np.float32)
        size = np.abs(fft.rfft(sliding_window_view(sound, _WINDOW)[::HOP] * taper, 2 * _WINDOW))
        correlation = fft.irfft(size**2)
        overlap = np.correlate(taper, taper, "full")[_WINDOW - 1 :][_LAGS] / (taper @ taper)
        periodic = correlation[:, _LAGS] / (correlation[:, :1] + 1e-9) / overlap**0.8
        voicing = np.clip((median_filter(periodic.max(axis=1), 3) - 0.35) / 0.25, 0, 1)
        pitch = median_filter(hz_to_pitch(RATE_HZ / (_LAGS.start + periodic.argmax(axis=1))), 7)
        voiced = np.flatnonzero(voicing > 0.9)
        pitch = np.interp(np.arange(len(pitch)), voiced, pitch[voiced])
        # The peaks of partials 230 Hz apart, joined up; below the first the envelope is level.
        envelope = gaussian_filter1d(maximum_filter1d(size, 15, axis=1), 4, axis=1)[:, ::4]
        envelope[:, :4] = envelope[:, 4:5]
        vowel = gaussian_filter1d(np.linalg.norm(envelope[:, 6:45], axis=1) * voicing, 1.5)
        peaks, _ = find_peaks(vowel, prominence=0.6 * np.median(vowel[voiced]), distance=12)
        syllables = [
            (peak - np.argmax(vowel[peak::-1] < 0.4 * vowel[peak]) + 1, peak, peak + end - 1)
            for peak in peaks[(peaks > 40) & (peaks < len(vowel) - 40)]
            if (end := np.argmax(vowel[peak:] < 0.4 * vowel[peak])) > 2
        ]
        return cls(sound, envelope, voicing, pitch, np.array(syllables))

    def mouth(self, rng: Generator, frames: Curve) -> tuple[Float[np.ndarray, "bin frame"], Curve]:
        """The envelopes and voicing at these frames, from a throat of another size."""
        index = np.round(frames).astype(int) % len(self.voicing)
        bins = np.minimum(np.arange(len(HZ)) / rng.uniform(0.78, 1.12), len(HZ) - 1)
        tilt = (1 + (HZ / 500) ** 2) ** rng.uniform(-0.45, 0.1)
        envelope = self.envelope[index][:, np.round(bins).astype(int)] * tilt * (HZ > 40)
        return gaussian_filter1d(envelope, 0.8, axis=0).T, self.voicing[index]


def vowel(rng: Generator) -> Float[np.ndarray, " formant"]:
    return rng.uniform((280, 850, 2300, 3200), (850, 2300, 3000, 4000))


def tract(
    rng: Generator, formants_hz: Float[np.ndarray, "frame formant"], murmur: Curve
) -> Float[np.ndarray, "bin frame"]:
    """Resonators in series, over the falling spectrum of the glottis."""
    hz = HZ[:, None].astype(np.float32)
    gain = (1 + (hz / rng.uniform(100, 400)) ** 2) ** -rng.uniform(0.3, 1.0) * (hz > 40)
    centres_hz = (formants_hz.T * rng.uniform(0.9, 1.2)).astype(np.float32)
    for centre_hz, width_hz in zip(centres_hz, (110, 130, 190, 260), strict=True):
        gain = gain * centre_hz**2 / np.sqrt((centre_hz**2 - hz**2) ** 2 + (width_hz * hz) ** 2)
    gain /= 1 + murmur * (hz / 700) ** 2
    return gain / np.sqrt(np.mean(gain[2:] ** 2, axis=0))
