"""Where the sound changes, by spectral flux."""

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxtrans.audio.chunks import chunks
from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ

_HOP = 160
_SPAN = 4  # frames between the spectra compared
_APART = 12  # frames between onsets, at least
_LEAST_FLUX = 0.08  # as a share of the spectrum
_QUIET = 150.0  # counts; a rise in something much quieter is no onset


def find_onsets(recording: Recording) -> Float[np.ndarray, " onset"]:
    """In seconds."""
    analyse, pieces = Analyser(recording, _HOP), []
    for chunk in chunks(analyse.num_frames, 512, _SPAN):
        counts = np.asarray(analyse(chunk))
        before = sliding_window_view(counts[:-_SPAN], 3, axis=1).max(axis=2)  # allows for vibrato
        after = counts[_SPAN:, 1:-1]
        flux = np.maximum(after - before, 0).sum(axis=1) / (after.sum(axis=1) + _QUIET)
        pieces.append(np.pad(flux, (_SPAN, 0))[chunk.own])
    flux = np.concatenate(pieces)
    around = sliding_window_view(np.pad(flux, _APART), 2 * _APART + 1)
    peaks = (around.argmax(axis=1) == _APART) & (flux > _LEAST_FLUX / 2 + np.median(around, axis=1))
    return (np.flatnonzero(peaks) + 0.5) * _HOP / RATE_HZ
