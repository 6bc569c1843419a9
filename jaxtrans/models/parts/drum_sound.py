"""The drums' share of a sound, given their strokes.

A drum sounds much the same each time, while the notes that start with it change. So its sound is
the median, over its strokes, of what rises above the steady part of the spectrogram.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.ndimage import median_filter

from jaxtrans.audio.stft import analysed, power, synthesised, window_size
from jaxtrans.core.music.note import Note

_WINDOW_S = 0.064
_BEFORE, _LENGTH = 2, 20  # frames before a stroke in which it is heard, and frames in all
_STEADY_FRAMES = 21  # a partial that lasts half of these is no drum's


def drum_sound(
    samples: Float[np.ndarray, "channel sample"], rate: int, strokes: Sequence[Note]
) -> Float[np.ndarray, "channel sample"]:
    """By a Wiener mask. The strokes' times count from the first sample."""
    size = window_size(_WINDOW_S, rate)
    coefficients = np.asarray(analysed(samples, size=size))
    magnitudes = np.sqrt(power(coefficients).sum(axis=0))
    steady = median_filter(magnitudes, _STEADY_FRAMES, axes=0)
    rise = np.pad((magnitudes - steady).clip(0), ((_LENGTH, _LENGTH), (0, 0)))
    drums, last = np.zeros_like(rise), len(rise) - _LENGTH
    for key in {note.pitch for note in strokes}:
        onsets = np.array([n.onset_s for n in strokes if n.pitch == key]) * 4 * rate / size
        firsts = (onsets.round().astype(int) - _BEFORE + _LENGTH).clip(0, last)
        usual = np.median(rise[firsts[:, None] + np.arange(_LENGTH)], axis=0)
        for first in firsts:
            drums[first:][:_LENGTH] = np.maximum(drums[first:][:_LENGTH], usual)
    drums = np.minimum(drums[_LENGTH:-_LENGTH], magnitudes)
    mask = drums**2 / (drums**2 + (magnitudes - drums) ** 2 + np.float32(1e-20))
    return np.asarray(synthesised(mask * coefficients))
