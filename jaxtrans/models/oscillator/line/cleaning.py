"""Taking hum and reverberation out of a recording, since the model hears one source in white noise.

Both are gains on the cells of a short-time Fourier transform.
"""

import numpy as np
from jaxtyping import Complex, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxtrans.audio.chunks import spread
from jaxtrans.models.oscillator.data import Waveform
from jaxtrans.models.oscillator.settings import Cleaning

_WINDOW_S, _OVERLAP = 0.064, 4
_MOST_RUNS, _RUN = 40, 25  # the background is estimated from so many runs of so many frames
_TINY = 1e-9


def background_power(rules: Cleaning, waveform: Waveform) -> Float[np.ndarray, " bin"]:
    """The spectrum of what sounds throughout, well under the music; or zero if there is none."""
    window = _window(waveform.rate_hz)
    hop = len(window) // 2
    count = max(1, waveform.length // hop - 1)
    runs = (
        waveform.read(hop * run.first, hop * (run.last - run.first + 1))
        for run in spread(count, _RUN, _MOST_RUNS)
    )
    frames = np.concatenate([sliding_window_view(run, len(window))[::hop] for run in runs])
    power = np.abs(np.fft.rfft(frames * window)) ** 2
    total = power.sum(axis=1)
    in_pauses = np.median(power[total <= np.percentile(total, rules.quiet_percentile)], axis=0)
    steady = rules.steady_margin * np.percentile(power, rules.steady_percentile, axis=0)
    background = np.minimum(in_pauses, steady).astype(np.float32)
    return background * (background.sum() < rules.loudest_background * np.percentile(total, 90))


def clean(
    rules: Cleaning,
    audio: Float[np.ndarray, " sample"],
    background: Float[np.ndarray, " bin"],
    rate_hz: int,
) -> tuple[Float[np.ndarray, " sample"], Float[np.ndarray, " sample"]]:
    """The audio without its background, and then also with its fading partials turned down.

    In a hall the last note rings under the next, and the two pass for their common subharmonic.
    """
    window = _window(rate_hz)
    hop = len(window) // _OVERLAP
    padded = np.pad(audio, (len(window), len(window) + -len(audio) % hop))
    spectra = np.fft.rfft(sliding_window_view(padded, len(window))[::hop] * window)
    subtracted = rules.oversubtraction * _neighbours(background).max(axis=0)
    spectra *= np.maximum(1 - subtracted / (np.abs(spectra) ** 2 + _TINY), rules.least_gain)

    power = np.abs(spectra) ** 2 + _TINY
    peak, fading = power.copy(), np.float32(np.exp(-hop / rate_hz / rules.ring_s))
    for frame in range(1, len(peak)):
        np.maximum(power[frame], fading * peak[frame - 1], out=peak[frame])
    fall = _neighbours(power).sum(axis=0) / _neighbours(peak).sum(axis=0)
    gain = np.maximum(fall**rules.expansion, rules.least_expansion)
    gain *= np.sqrt(power.sum(axis=1) / (power * gain**2).sum(axis=1))[:, None]  # keeps the level
    own = slice(len(window), len(window) + len(audio))
    return _overlap_add(spectra, window)[own], _overlap_add(spectra * gain, window)[own]


def _window(rate_hz: int) -> Float[np.ndarray, " sample"]:
    return np.hanning(_OVERLAP * round(_WINDOW_S * rate_hz / _OVERLAP) + 1)[:-1].astype(np.float32)


def _neighbours(values: Float[np.ndarray, "*each bin"]) -> Float[np.ndarray, "3 *each bin"]:
    padded = np.concatenate([values[..., :1], values, values[..., -1:]], axis=-1)
    return np.stack([padded[..., :-2], values, padded[..., 2:]])


def _overlap_add(
    spectra: Complex[np.ndarray, "frame bin"], window: Float[np.ndarray, " tap"]
) -> Float[np.ndarray, " sample"]:
    pieces = (np.fft.irfft(spectra) * window).reshape(len(spectra), _OVERLAP, -1)
    audio = np.zeros((len(spectra) + _OVERLAP - 1, pieces.shape[2]), np.float32)
    for part in range(_OVERLAP):
        audio[part : part + len(spectra)] += pieces[:, part]
    return audio.ravel() / (_OVERLAP * np.mean(window**2))
