"""One stretch of audio in which no note starts or stops."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtrans.audio.recording import Recording
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import POSITIVE, PROBABILITY, Checked, check_field, is_traced, numeric
from jaxtrans.core.masks import extended, hidden
from jaxtrans.models.gabor.likelihood.atoms import HoppedAudio
from jaxtrans.models.gabor.likelihood.bands import (
    NUM_BANDS,
    RATE_HZ,
    Bands,
    bands_of,
    coefficient_bands,
    namespace,
    periodogram,
)
from jaxtrans.models.gabor.likelihood.gaps import bridged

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
        mask: Which samples were observed. The others count for nothing, and nor do those that are
            masked if ``audio`` is a masked array. Data with a mask are built outside ``jit``.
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
    mask: Bool[AnyArray, " sample"] | None = None
    # What follows from a mask has no fixed shape on the way, so the host works it out beforehand.
    _measured: Any = eqx.field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        audio = np.asarray(self.audio) if isinstance(self.audio, list | tuple) else self.audio
        audio, self.mask = hidden(audio, self.mask)
        check_field("audio", audio, shape=("sample",))
        if self.mask is not None and is_traced(
            (audio, self.mask, self.level, self.fade, self.blur)
        ):
            raise JaxtransError("build data with a mask outside jit, and batch them by infer.stack")
        heard = audio if self.mask is None else audio[self.mask]
        if len(heard) < FEWEST_SAMPLES:
            raise JaxtransError(
                f"audio must have {FEWEST_SAMPLES} observed samples, but has {len(heard)}"
            )
        self.audio, self._measured = audio * 1.0, None
        if self.level is None:
            self.level = heard.std() + _SILENCE
        if self.colour is None or self.mask is not None:
            check_field("level", self.level, POSITIVE, ())
            for name in ("fade", "blur"):
                check_field(name, getattr(self, name), PROBABILITY, ())
            _, bands, log_power = measured = self._measure()
            self._measured = None if self.mask is None else measured
            self.colour = _valleys(log_power, bands) if self.colour is None else self.colour

    @classmethod
    def read(cls, recording: Recording, **fields: Any) -> Self:
        """The whole of a recording, at its own scale."""
        length = max(FEWEST_SAMPLES, round(recording.duration_s * RATE_HZ))
        return cls(
            samples_of(recording, 0, length),
            tuning=recording.tuning_cents / 100,
            loud_level=1.0 if recording.silent else recording.level,
            duration_s=recording.duration_s,
            mask=recording.observed(0, length, RATE_HZ) if recording.gaps else None,
            **fields,
        )

    @property
    def end_s(self) -> float:
        """Where the notes end, at the latest."""
        return len(self.audio) / RATE_HZ if self.duration_s is None else float(self.duration_s)

    @property
    def observed(self) -> Float[AnyArray, " sample"]:
        """What the program's ``audio`` site observes: faded, blurred and over the level."""
        return (self._measured or self._measure())[0]

    def spectrum(self) -> Spectrum:
        """What the ``spectrum`` likelihood needs."""
        _, bands, log_power = self._measured or self._measure()
        return Spectrum(bands, log_power, self.colour, self.tuning)

    def waveform(self, hop: int, least: int = 0) -> HoppedAudio:
        """What the ``waveform`` likelihood needs: the audio over the level, in hops."""
        return HoppedAudio.of(self.audio / self.level, self.mask, hop, least)

    def padded(self, batch: Sequence[Self]) -> Self:
        """With unobserved samples after its end, up to the longest of the batch."""
        length = max(len(each.audio) for each in batch)
        onsets = max(np.asarray(each.onsets_s).size for each in batch)
        mask = np.ones(len(self.audio), bool) if self.mask is None else self.mask
        return self.replace(
            audio=extended(self.audio, length),
            mask=extended(mask, length),
            onsets_s=extended(np.zeros(0) if self.onsets_s is None else self.onsets_s, onsets),
            loud_level=self.level if self.loud_level is None else self.loud_level,
            duration_s=self.end_s,
        )

    def _measure(self) -> tuple[Float[AnyArray, " sample"], Bands, Float[AnyArray, " band"]]:
        """``observed``, its bands and their log power. Unobserved ends are left out."""
        if self.mask is None:
            period = observed = self._blurred(self._faded(self.audio))
        else:
            first, last = np.flatnonzero(self.mask)[[0, -1]] + [0, 1]
            faded = np.asarray(self._faded(self.audio[first:last]))
            period = self._blurred(bridged(faded, self.mask[first:last]))
            observed = np.pad(period, (first, len(self.mask) - last))
        return observed, bands_of(len(period)), namespace(period).log(periodogram(period))

    def _faded(self, audio: Float[AnyArray, " sample"]) -> Float[AnyArray, " sample"]:
        xp, length = namespace(audio, self.level, self.fade), len(audio)
        from_edge = 1 - np.abs(2 * (np.arange(length) + 0.5) / length - 1)
        tukey = xp.sin(np.pi / 2 * from_edge / xp.maximum(from_edge, self.fade)) ** 2
        return audio * tukey / (self.level * xp.sqrt(xp.mean(tukey**2)))

    def _blurred(self, faded: Float[AnyArray, " sample"]) -> Float[AnyArray, " sample"]:
        xp, length = namespace(faded, self.blur), len(faded)
        power, is_filled = periodogram(faded), bands_of(length).size > 0
        total, weight = (
            each + self.blur * (each[_neighbours(len(_BLUR))] * _BLUR).sum(axis=1)
            for each in (power * is_filled, 1.0 * is_filled)
        )
        band = coefficient_bands(length)[0]
        gain = xp.sqrt(total[band] / (weight[band] * power[band]))
        return xp.fft.irfft(gain * xp.fft.rfft(faded), length)


def samples_of(recording: Recording, start: int, stop: int) -> Float[np.ndarray, " sample"]:
    """At the model's rate and the recording's own scale."""
    return recording.level * recording.read(start, stop - start, RATE_HZ)


def _valleys(log_power: Float[AnyArray, " band"], bands: Bands) -> Float[AnyArray, " band"]:
    """A running lower quartile, smoothed. An empty band borrows from its neighbours."""
    xp, filled = namespace(log_power), np.flatnonzero(bands.size)
    log_power = xp.interp(np.arange(NUM_BANDS * 1.0), filled * 1.0, log_power[filled])
    around = _neighbours(_VALLEY_BANDS)
    quartile = xp.sort(log_power[around], axis=1)[:, _VALLEY_RANK]
    weights = np.hanning(_VALLEY_BANDS)
    return xp.exp((quartile[around] * weights).sum(axis=1) / weights.sum())


def _neighbours(width: int) -> Int[np.ndarray, "band neighbour"]:
    """The bands around each one, mirrored at the ends."""
    mirrored = np.pad(np.arange(NUM_BANDS), width // 2, "reflect")
    return np.lib.stride_tricks.sliding_window_view(mirrored, width)
