"""An instrument in physical units, and the bank of generators that plays it at a sample rate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxtrans.audio.resample import PASSBAND
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.pitch import pitch_to_hz
from jaxtrans.core.transcription import Transcription
from jaxtrans.priors.oscillators import Oscillators

NUM_HARMONICS = 16
_TYPICAL_AGE_S = 0.15
_BASS_TOP_HZ = [1000, 2500]  # brightness fades out as the last harmonic rises through this range
_RUMBLE_WIDTH_HZ = 200


class Bank(NamedTuple):
    """Everything per sample. ``switch`` is the chance of an onset, and that of an offset."""

    angle: Float[AnyArray, "pitch harmonic"]
    sound_damping: Float[AnyArray, "pitch harmonic"]
    mute_damping: Float[AnyArray, "pitch harmonic"]
    drive: Float[AnyArray, "pitch harmonic"]
    onset_variance: Float[AnyArray, "pitch harmonic"]
    noise: Float[AnyArray, ""]
    switch: Float[AnyArray, " 2"]

    def generator(self, pitch: AnyArray, sounding: AnyArray = True) -> Oscillators:
        """``pitch`` indexes the bank."""
        damping = jnp.where(
            jnp.expand_dims(sounding, -1), self.sound_damping[pitch], self.mute_damping[pitch]
        )
        return Oscillators(self.angle[pitch], damping, self.drive[pitch])


@dataclass(frozen=True)
class Allowance:
    """How far real playing strays from an instrument's one fixed frequency in a quiet room."""

    harmonics: int
    width_hz: float  # each partial's line is wider by this,
    width_ratio: float  # and by this share of its frequency
    corner_hz: float  # partials above it are weaker
    noise: float  # white, as a share of a note's power
    rumble: float = 0.0  # the share in a broad oscillator at 0 Hz; without it low pitches take this
    brightness: float = 0.0  # for bass notes, the share in a broad oscillator above the harmonics


class Instrument(NamedTuple):
    """The paper's S, Q, damping and R. A profile holds these arrays."""

    onset_variance: Float[np.ndarray, " harmonic"]
    drive_per_s: Float[np.ndarray, " harmonic"]
    decay_per_s: Float[np.ndarray, " harmonic"]
    release_per_s: Float[np.ndarray, " harmonic"]
    noise: Float[np.ndarray, ""]

    @classmethod
    def generic(cls, harmonics: int = NUM_HARMONICS, slope: float = 1.0) -> Self:
        number = np.arange(1.0, harmonics + 1)
        variance = number**-slope / np.sum(number**-slope)
        return cls(variance, 0.05 * variance, 0.5 * number, 80 * number, np.array(1e-6))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(*(np.asarray(arrays[name], float) for name in cls._fields))

    def typical_variance(self) -> Float[np.ndarray, " harmonic"]:
        """Each harmonic's variance just after the attack."""
        spent = -np.expm1(-2 * self.decay_per_s * _TYPICAL_AGE_S)
        return self.onset_variance * (1 - spent) + self.drive_per_s * spent / (2 * self.decay_per_s)

    def play(
        self,
        rng: np.random.Generator,
        score: Transcription,
        effect: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> Float[np.ndarray, " sample"]:
        """A draw of the notes at the analysis rate, each passed through ``effect``."""
        bank = jax.device_get(self.bank(np.arange(128), RATE_HZ, 1.0))
        audio = rng.normal(0, np.sqrt(self.noise), round(score.duration_s * RATE_HZ))
        for note in score:
            start, stop = (max(0, round(t * RATE_HZ)) for t in (note.onset_s, note.offset_s))
            angle, held, muted, drive, variance = (each[note.pitch] for each in bank[:5])
            sound = effect(Oscillators(angle, held, drive).play(rng, variance, stop - start, muted))
            audio[start:][: len(sound)] += (note.velocity / 90) ** 2 * sound[: len(audio[start:])]
        return audio

    def bank(
        self, pitches: Float[np.ndarray, " pitch"], rate_hz: float, switches_per_s: ArrayLike
    ) -> Bank:
        """The paper's bank. ``switches_per_s`` is one rate, or those of onsets and of offsets."""
        hz = pitch_to_hz(pitches)[:, None] * np.arange(1, len(self.onset_variance) + 1)
        return _discretised(self, hz, rate_hz, switches_per_s)

    def tolerant_bank(
        self,
        pitches: Float[np.ndarray, " pitch"],
        rate_hz: float,
        switches_per_s: ArrayLike,
        allowance: Allowance,
    ) -> Bank:
        """A bank for real recordings, whose notes have a steady power of one."""
        kept = slice(allowance.harmonics)
        hz = pitch_to_hz(pitches)[:, None] * np.arange(1, len(self.onset_variance) + 1)[kept]
        variance = self.typical_variance()[kept] / (1 + (hz / allowance.corner_hz) ** 2)
        variance /= variance.sum(axis=1, keepdims=True)
        width_hz = allowance.width_hz + allowance.width_ratio * hz
        decay = self.decay_per_s[kept] + 2 * np.pi * width_hz
        if allowance.brightness:
            top = hz[:, -1:]
            share = allowance.brightness * np.interp(top, _BASS_TOP_HZ, [1, 1e-4])
            above = (hz, 1.4 * top), (variance, share), (decay, 2 * np.pi * 0.3 * top)
            hz, variance, decay = (np.hstack(pair) for pair in above)
        if allowance.rumble:
            rumble = (hz, 0), (variance, allowance.rumble), (decay, 2 * np.pi * _RUMBLE_WIDTH_HZ)
            hz, variance, decay = (np.insert(each, 0, first, axis=1) for each, first in rumble)
        drive = -variance * np.expm1(-2 * decay / rate_hz) * rate_hz
        widened = Instrument(variance, drive, decay, np.array(np.inf), np.array(allowance.noise))
        return _discretised(widened, hz, rate_hz, switches_per_s)


def _discretised(
    instrument: Instrument,
    hz: Float[np.ndarray, "pitch harmonic"],
    rate_hz: float,
    switches_per_s: ArrayLike,
) -> Bank:
    """Harmonics that the rate cannot carry are silent."""
    audible = hz < PASSBAND * rate_hz / 2
    each = np.broadcast_arrays(
        2 * np.pi * hz / rate_hz,
        np.exp(-instrument.decay_per_s / rate_hz),
        np.exp(-instrument.release_per_s / rate_hz),
        audible * instrument.drive_per_s / rate_hz,
        audible * instrument.onset_variance,
    )
    switch = -np.expm1(-np.broadcast_to(np.asarray(switches_per_s), 2) / rate_hz)
    return Bank(*map(jnp.asarray, (*each, instrument.noise, switch)))
