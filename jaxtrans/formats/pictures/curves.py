"""Pictures of the results that are not notes: contours, tempi, alignments and sounds."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from scipy.signal import ShortTimeFFT, get_window

from jaxtrans.core.results.beats import Alignment, Beats
from jaxtrans.core.results.charts import axes_or_new, draw_image, name_pitches
from jaxtrans.core.results.melody import Contour

_WINDOW_S = 0.064  # resolves the partials of all but bass notes
_MOST_FRAMES = 2000  # about as many as a picture has columns
_HIGHEST_HZ = 4000
_RANGE_DB = 60


def plot_contour(contour: Contour, axes: Axes | None, *, over_notes: bool = False) -> Axes:
    """A line with gaps where nothing is pitched."""
    axes = axes_or_new(axes)
    axes.plot(contour.time_s, contour.cents / 100, color="black" if over_notes else None, lw=1.2)
    if not over_notes:
        axes.set_xlabel("time (s)")
        name_pitches(axes)
    return axes


def plot_tempo(beats: Beats, axes: Axes | None) -> Axes:
    """The tempo at each beat within its interval, with larger dots at the downbeats."""
    axes = axes_or_new(axes)
    (line,) = axes.plot(beats.time_s, beats.bpm, marker=".")
    colour, downbeat = line.get_color(), np.asarray(beats.downbeat, bool)
    axes.fill_between(beats.time_s, beats.bpm_low, beats.bpm_high, color=colour, alpha=0.2, lw=0)
    axes.scatter(beats.time_s[downbeat], beats.bpm[downbeat], color=colour)
    axes.set(xlabel="time (s)", ylabel="beats a minute")
    return axes


def plot_alignment(alignment: Alignment, axes: Axes | None) -> Axes:
    axes = axes_or_new(axes)
    axes.plot(alignment.time_s, alignment.score_s)
    axes.set(xlabel="time in the performance (s)", ylabel="time in the score (s)")
    return axes


def draw_sound(
    axes: Axes,
    audio: Float[np.ndarray, "sample *channel"],
    rate: int,
    *,
    start_s: float = 0.0,
    peak: float | None = None,
) -> None:
    """A spectrogram in decibels below ``peak``, which is by default the sound's own."""
    mono = np.reshape(audio, (len(audio), -1)).mean(axis=1)
    window = get_window("hann", round(_WINDOW_S * rate))
    hop = max(len(window) // 4, len(mono) // _MOST_FRAMES)
    transform = ShortTimeFFT(window, hop, rate, scale_to="magnitude")
    spectra = transform.stft(np.pad(mono, (0, len(window))), p0=0, p1=len(mono) // hop + 1)
    amplitudes = 2 * np.abs(spectra[transform.f <= _HIGHEST_HZ].T)
    relative = amplitudes / (peak or np.abs(mono).max(initial=0) or 1)
    decibels = 20 * np.log10(np.maximum(relative, 10 ** (-_RANGE_DB / 20)))
    draw_image(axes, decibels, "dB", start=(start_s, 0), step=(hop / rate, transform.delta_f))
    axes.images[-1].set_clim(-_RANGE_DB, 0)
    axes.set(xlabel="time (s)", ylabel="frequency (Hz)")
