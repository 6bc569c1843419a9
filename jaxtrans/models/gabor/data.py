"""One stretch of audio in which no note starts or stops."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxtrans.audio.recording import Recording
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import POSITIVE, PROBABILITY, Checked, check_field, numeric
from jaxtrans.models.gabor.likelihood.bands import (
    NUM_BANDS,
    RATE_HZ,
    Bands,
    bands_of,
    coefficient_bands,
    namespace,
    periodogram,
)

FEWEST_SAMPLES = 16
_VALLEY_BANDS = 51  # the noise is read from the valleys among this many bands
_VALLEY_RANK = _VALLEY_BANDS // 4  # low enough to lie between the partials of a dense chord
_BLUR = np.array([4e-5, 2e-4, 2e-3, 0.05, 0, 0.05, 2e-3, 2e-4, 4e-5])  # half the narrowest line
_SILENCE = 1e-12


class Spectrum(NamedTuple):
    """All that the sampler needs of the data. Its shapes do not depend on the audio's length."""

    bands: Bands
    log_power: Float[AnyArray, " band"]
    colour: Float[AnyArray, " band"]
    tuning: Float[AnyArray, ""]


class Data(Checked):
    """Mono audio at 11,025 Hz. ``Model.prepare`` makes it from a file, or from another rate.

    >>> data = gabor.Data(np.sin(2 * np.pi * 440 * np.arange(6000) / 11025))

    Attributes:
        audio: The samples, at any scale.
        level: The RMS to which the model's powers are relative; by default, the audio's.
        colour: The noise's spectrum in each of the 512 bands, relative to the level. By default
            it is read from the valleys between the audio's peaks.
        tuning: How far the keys lie from A4 = 440 Hz, in semitones.
        fade: The share of the audio that is faded in or out. The model takes audio to be one
            period of a periodic signal, and a jump between its ends would smear the partials.
        blur: How much each band's power is shared with its neighbours, from 0 to 1. A perfectly
            steady partial would otherwise be narrower than any line that the bands can resolve.
        onsets_s: Where ``decode`` cuts the audio. Without them it cuts it into equal segments.
        loud_level: The RMS of the loud passages, against which ``decode`` measures silence and
            velocity; by default, ``level``.
        duration_s: The recording's length, which need not be a whole number of samples.
    """

    audio: Float[AnyArray, " sample"] = numeric(shape=("sample",))
    level: Float[AnyArray, ""] = numeric(None, POSITIVE)
    colour: Float[AnyArray, " band"] = numeric(None, POSITIVE, (NUM_BANDS,))
    tuning: Float[AnyArray, ""] = numeric(0.0)
    fade: Float[AnyArray, ""] = numeric(0.6, PROBABILITY)
    blur: Float[AnyArray, ""] = numeric(1.0, PROBABILITY)
    onsets_s: Float[AnyArray, " onset"] | None = numeric(None, shape=("onset",))
    loud_level: float | None = numeric(None, POSITIVE)
    duration_s: float | None = numeric(None, POSITIVE)

    def __post_init__(self) -> None:
        audio = np.asarray(self.audio) if isinstance(self.audio, list | tuple) else self.audio
        check_field("audio", audio, shape=("sample",))
        if len(audio) < FEWEST_SAMPLES:
            raise JaxtransError(f"audio must have {FEWEST_SAMPLES} samples, but has {len(audio)}")
        self.audio = audio * 1.0
        if self.level is None:
            self.level = self.audio.std() + _SILENCE
        if self.colour is None:
            check_field("level", self.level, POSITIVE, ())
            for name in ("fade", "blur"):
                check_field(name, getattr(self, name), PROBABILITY, ())
            self.colour = _valleys(periodogram(self.observed), bands_of(len(audio)))

    @classmethod
    def read(cls, recording: Recording, **fields: Any) -> Self:
        """The whole of a recording, at its own scale."""
        length = max(FEWEST_SAMPLES, round(recording.duration_s * RATE_HZ))
        return cls(
            samples_of(recording, 0, length),
            tuning=recording.tuning_cents / 100,
            loud_level=1.0 if recording.silent else recording.level,
            duration_s=recording.duration_s,
            **fields,
        )

    @property
    def end_s(self) -> float:
        """Where the notes end, at the latest."""
        return len(self.audio) / RATE_HZ if self.duration_s is None else float(self.duration_s)

    @property
    def observed(self) -> Float[AnyArray, " sample"]:
        """What the program's ``audio`` site observes: faded, blurred and over the level."""
        xp, length = namespace(self.audio, self.level, self.fade, self.blur), self.audio.shape[-1]
        from_edge = 1 - np.abs(2 * (np.arange(length) + 0.5) / length - 1)
        tukey = xp.sin(np.pi / 2 * from_edge / xp.maximum(from_edge, self.fade)) ** 2
        faded = self.audio * tukey / (self.level * xp.sqrt(xp.mean(tukey**2)))

        power, is_filled = periodogram(faded), bands_of(length).size > 0
        total, weight = (
            each + self.blur * (each[_neighbours(len(_BLUR))] * _BLUR).sum(axis=1)
            for each in (power * is_filled, 1.0 * is_filled)
        )
        band = coefficient_bands(length)[0]
        gain = xp.sqrt(total[band] / (weight[band] * power[band]))
        return xp.fft.irfft(gain * xp.fft.rfft(faded), length)

    def spectrum(self) -> Spectrum:
        power = periodogram(self.observed)
        bands = bands_of(self.audio.shape[-1])
        return Spectrum(bands, namespace(power).log(power), self.colour, self.tuning)


def samples_of(recording: Recording, start: int, stop: int) -> Float[np.ndarray, " sample"]:
    """At the model's rate and the recording's own scale."""
    return recording.level * recording.read(start, stop - start, RATE_HZ)


def _valleys(power: Float[AnyArray, " band"], bands: Bands) -> Float[AnyArray, " band"]:
    """A running lower quartile, smoothed. An empty band borrows from its neighbours."""
    xp, filled = namespace(power), np.flatnonzero(bands.size)
    log_power = xp.interp(np.arange(NUM_BANDS * 1.0), filled * 1.0, xp.log(power[filled]))
    around = _neighbours(_VALLEY_BANDS)
    quartile = xp.sort(log_power[around], axis=1)[:, _VALLEY_RANK]
    weights = np.hanning(_VALLEY_BANDS)
    return xp.exp((quartile[around] * weights).sum(axis=1) / weights.sum())


def _neighbours(width: int) -> Int[np.ndarray, "band neighbour"]:
    """The bands around each one, mirrored at the ends."""
    mirrored = np.pad(np.arange(NUM_BANDS), width // 2, "reflect")
    return np.lib.stride_tricks.sliding_window_view(mirrored, width)
