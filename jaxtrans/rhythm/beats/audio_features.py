"""Frames of audio, described for the beat network: attacks, levels and changes of harmony.

The bands are broad and each is relative to its own surroundings, so that little is left of timbre.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from jaxtrans.audio.spectrogram import RATE_HZ

BandFrames = Float[np.ndarray, "frame band"]

HOP = 320
HOP_S = HOP / RATE_HZ
_SHORT, _LONG = 640, 2048  # windows: one for attacks, and one for pitch at every other frame
_CHUNK = 1000  # frames analysed at once
_FINE_BANDS, _POOL = 56, 4  # attacks are found in narrow bands, then pooled in fours
_FLOOR = 3e-3  # of amplitude, where the recording's loud passages are at one
_BASS_KEYS, _UPPER_KEYS = (31, 55), (55, 96)
_SURROUND = 150  # frames on each side that set the usual level
_HARMONY_SPANS = (8, 20, 45)  # frames: about an eighth, a beat and half a bar
LEVEL = -1 - 2 * len(_HARMONY_SPANS)  # the feature that is half the log of the frame's amplitude


def audio_features(
    read: Callable[[int, int], Float[np.ndarray, " sample"]], num_samples: int
) -> Float[np.ndarray, "frame feature"]:
    """Frame ``n`` is centred on sample ``n * HOP``. ``read`` is as ``Recording.read``."""
    count = num_samples // HOP + 1
    spectra = [_spectra(read, at, min(_CHUNK, count - at)) for at in range(0, count, _CHUNK)]
    bands, chroma = map(np.concatenate, zip(*spectra, strict=True))
    before = np.r_[bands[:1], bands[:-1]]
    columns = [np.ones((count, 1))]  # one in a frame, and zero in the padding
    for rise in (np.log(bands + _FLOOR) - np.log(before + _FLOOR), bands**0.6 - before**0.6):
        attack = _pooled(rise.clip(0))
        usual = _mean(attack, -_SURROUND, _SURROUND)
        columns.append(np.log1p(attack / (usual + 0.3 * usual.mean(axis=1)[:, None] + 3e-3)) - 0.5)
    level = np.log(_pooled(bands) + _FLOOR)
    columns += [level - _mean(level, -_SURROUND, _SURROUND), level.mean(axis=1)[:, None] / 2 + 1]
    for register in np.split(chroma, 2, axis=1):
        for span in _HARMONY_SPANS:
            earlier, later = _unit(_mean(register, -span, 0)), _unit(_mean(register, 0, span))
            change = np.linalg.norm(later - earlier, axis=1)[:, None]
            columns.append(4 * (change - _mean(change, -_SURROUND, _SURROUND)))
    return np.concatenate(columns, axis=1, dtype=np.float32).clip(-4, 4)


def _spectra(read: Callable, first: int, count: int) -> tuple[BandFrames, BandFrames]:
    """Amplitudes in narrow bands, and the peaks of each pitch class in the bass and above it."""

    def magnitudes(window: int, stride: int) -> BandFrames:
        samples = read(first * HOP - window // 2, (count - 1) * HOP + window)
        taper = (np.hanning(window) * 4 / window).astype(np.float32)
        return np.abs(fft.rfft(sliding_window_view(samples, window)[:: stride * HOP] * taper))

    fine = np.sqrt(magnitudes(_LONG, 2))
    peaks = (fine[:, 2:-2] - (fine[:, :-4] + fine[:, 4:]) / 2).clip(0)
    chroma = np.repeat(peaks @ _chroma_filters()[2:-2], 2, axis=0)[:count]
    return np.sqrt(magnitudes(_SHORT, 1) ** 2 @ _band_filters()), chroma


@cache
def _band_filters() -> Float[np.ndarray, "bin band"]:
    """Triangles, even in hertz at the bottom and even in pitch at the top."""
    warped = np.log(fft.rfftfreq(_SHORT, 1 / RATE_HZ) + 300)
    centres = np.linspace(np.log(340), np.log(7800), _FINE_BANDS)
    return (1 - np.abs(warped[:, None] - centres) / (centres[1] - centres[0])).clip(0).astype("f")


@cache
def _chroma_filters() -> Float[np.ndarray, "bin 24"]:
    pitch = 69 + 12 * np.log2(fft.rfftfreq(_LONG, 1 / RATE_HZ).clip(1)[:, None] / 440)
    nearness = (1 - np.abs((pitch - np.arange(12) + 6) % 12 - 6)).clip(0)
    ranges = [nearness * (low <= pitch) * (pitch < high) for low, high in (_BASS_KEYS, _UPPER_KEYS)]
    return np.concatenate(ranges, axis=1, dtype=np.float32)


def _pooled(values: BandFrames) -> Float[np.ndarray, "frame pool"]:
    return values.reshape(len(values), -1, _POOL).mean(axis=2)


def _mean(values: BandFrames, start: int, stop: int) -> BandFrames:
    """Over the frames from ``start`` up to ``stop``, counted from each one."""
    total = np.cumsum(np.r_[0 * values[:1], values], axis=0, dtype=float)
    first, last = ((np.arange(len(values)) + at).clip(0, len(values)) for at in (start, stop))
    return (total[last] - total[first]) / np.maximum(last - first, 1)[:, None]


def _unit(chroma: BandFrames) -> BandFrames:
    chroma = chroma + 0.01  # so that silence has an even chroma
    return chroma / np.linalg.norm(chroma, axis=1, keepdims=True)
