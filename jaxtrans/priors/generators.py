"""An instrument in physical units, and the bank of generators that plays it at a sample rate."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.audio.resample import PASSBAND
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, Checked, count, numeric
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.priors.oscillators import Oscillators

NUM_HARMONICS = 16
_TYPICAL_AGE_S = 0.15
_BASS_TOP_HZ = (1000, 2500)  # brightness fades as the last harmonic rises through this
_BRIGHT_CENTRE, _BRIGHT_WIDTH = 1.4, 0.3  # over the last harmonic's frequency
_RUMBLE_WIDTH_HZ = 200


class Bank(NamedTuple):
    """Everything per sample. ``switch`` is the chance of an onset, and that of an offset.

    On observed audio, a roll gains ``switch_bonus`` for each of those, and pays ``sounding_cost``.
    """

    angle: Float[AnyArray, "pitch harmonic"]
    sound_damping: Float[AnyArray, "pitch harmonic"]
    mute_damping: Float[AnyArray, "pitch harmonic"]
    drive: Float[AnyArray, "pitch harmonic"]
    onset_variance: Float[AnyArray, "pitch harmonic"]
    noise: Float[AnyArray, ""]
    switch: Float[AnyArray, " 2"]
    mute_drive: Float[AnyArray, "pitch harmonic"]
    switch_bonus: Float[AnyArray, ""] | float = 0.0
    sounding_cost: Float[AnyArray, ""] | float = 0.0

    def generator(self, pitch: AnyArray, sounding: AnyArray = True) -> Oscillators:
        """``pitch`` indexes the bank."""
        sounding = jnp.expand_dims(sounding, -1)
        damping = jnp.where(sounding, self.sound_damping[pitch], self.mute_damping[pitch])
        drive = jnp.where(sounding, self.drive[pitch], self.mute_drive[pitch])
        return Oscillators(self.angle[pitch], damping, drive)

    def step(self, pitch: AnyArray, sounding: AnyArray, onset: AnyArray) -> Oscillators:
        """The generator at one sample. An onset forgets the state and draws it afresh."""
        angle, damping, drive = self.generator(pitch, sounding)
        onset = jnp.expand_dims(onset, -1)
        drive = jnp.where(onset, self.onset_variance[pitch], drive)
        return Oscillators(angle, damping * ~onset, drive)


class Tolerance(Checked):
    """How far real playing strays from an instrument's one fixed frequency in a quiet room.

    With a tolerance, a held note has a steady power, which is one for the default instrument.

    Attributes:
        harmonics: How many are kept.
        width_hz, width_ratio: Each partial's line is wider by this many Hz, and by this share of
            its frequency.
        corner_hz: Partials above it are weaker.
        noise: White noise, as a share of a note's power.
        rumble: The share in a broad oscillator at 0 Hz. Without it, low pitches explain rumble.
        brightness: For bass notes, the share in a broad oscillator above the harmonics.

    Example:
        >>> model = oscillator.Model(tolerance=oscillator.Tolerance(width_ratio=0.01))
    """

    harmonics: int = count(12, least=1)
    width_hz: float = numeric(3.0, NONNEGATIVE)
    width_ratio: float = numeric(0.004, NONNEGATIVE)
    corner_hz: float = numeric(2000.0, POSITIVE)
    noise: float = numeric(0.003, POSITIVE)
    rumble: float | None = numeric(None, POSITIVE)
    brightness: float | None = numeric(None, POSITIVE)


class HarmonicTimbre(NamedTuple):
    """The paper's S, Q, damping and R. A profile holds these arrays."""

    onset_variance: Float[AnyArray, " harmonic"]
    drive_per_s: Float[AnyArray, " harmonic"]
    decay_per_s: Float[AnyArray, " harmonic"]
    release_per_s: Float[AnyArray, " harmonic"]
    noise: Float[AnyArray, ""]

    @classmethod
    def generic(cls, harmonics: int = NUM_HARMONICS, slope: float = 1.0) -> Self:
        number = np.arange(1.0, harmonics + 1)
        variance = number**-slope / np.sum(number**-slope)
        return cls(variance, 0.05 * variance, 0.5 * number, 80 * number, np.array(1e-6))

    def typical_variance(self) -> Float[AnyArray, " harmonic"]:
        """Each harmonic's variance just after the attack."""
        spent = -jnp.expm1(-2 * self.decay_per_s * _TYPICAL_AGE_S)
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
        self,
        pitches: Float[AnyArray, " pitch"],
        rate_hz: float,
        switches_per_s: AnyArray,
        tolerance: Tolerance | None = None,
        ringing: bool = False,
    ) -> Bank:
        """``switches_per_s`` is one rate, or those of onsets and of offsets.

        Under a tolerance, a note has unit power and stops dead, unless it is ``ringing``: it then
        keeps the instrument's own level, release and noise.
        """
        bank = _bank(self, pitches, rate_hz, switches_per_s, tolerance)
        return _ringing(self, bank, rate_hz, tolerance) if ringing and tolerance else bank


@jax.jit
def _bank(
    instrument: HarmonicTimbre,
    pitches: Float[Array, " pitch"],
    rate_hz: float,
    switches_per_s: AnyArray,
    tolerance: Tolerance | None,
) -> Bank:
    """Harmonics that the rate cannot carry are silent."""
    numbers = jnp.arange(1, len(instrument.onset_variance) + 1)
    hz = 440 * 2 ** ((pitches[:, None] - 69) / 12) * numbers
    if tolerance is not None:
        hz, instrument = _widened(instrument, hz, rate_hz, tolerance)
    audible = hz < PASSBAND * rate_hz / 2
    angle, sound_damping, mute_damping, drive, onset_variance = jnp.broadcast_arrays(
        2 * jnp.pi * hz / rate_hz,
        jnp.exp(-instrument.decay_per_s / rate_hz),
        jnp.exp(-instrument.release_per_s / rate_hz),
        audible * instrument.drive_per_s / rate_hz,
        audible * instrument.onset_variance,
    )
    switch = -jnp.expm1(-jnp.broadcast_to(jnp.asarray(switches_per_s), 2) / rate_hz)
    noise = instrument.noise
    return Bank(angle, sound_damping, mute_damping, drive, onset_variance, noise, switch, drive)


@jax.jit
def _ringing(instrument: HarmonicTimbre, bank: Bank, rate_hz: float, tolerance: Tolerance) -> Bank:
    """A mute note dies away, and has only the paper's drive. The room's rumble goes on."""
    index = jnp.arange(bank.angle.shape[1]) - (tolerance.rumble is not None)
    harmonic, room = (
        index.clip(0, len(instrument.drive_per_s[: tolerance.harmonics]) - 1),
        index < 0,
    )
    power = instrument.typical_variance().sum() / HarmonicTimbre.generic().typical_variance().sum()
    level = jnp.where(room, 1, power)
    release = jnp.exp(-instrument.release_per_s[harmonic] / rate_hz)
    own_drive = (bank.drive > 0) * instrument.drive_per_s[harmonic] / rate_hz
    return bank._replace(
        mute_damping=bank.sound_damping * jnp.where(room, 1, release),
        drive=level * bank.drive,
        onset_variance=level * bank.onset_variance,
        noise=bank.noise + instrument.noise,
        mute_drive=jnp.where(room, bank.drive, own_drive),
    )


def _widened(
    instrument: HarmonicTimbre,
    hz: Float[Array, "pitch harmonic"],
    rate_hz: float,
    tolerance: Tolerance,
) -> tuple[Float[Array, "pitch oscillator"], HarmonicTimbre]:
    """Each pitch's oscillators under a tolerance: their frequencies, and their other parameters."""
    kept = slice(tolerance.harmonics)
    hz = hz[:, kept]
    variance = instrument.typical_variance()[kept] / (1 + (hz / tolerance.corner_hz) ** 2)
    variance /= variance.sum(axis=1, keepdims=True)
    width_hz = tolerance.width_hz + tolerance.width_ratio * hz
    groups = [(hz, variance, instrument.decay_per_s[kept] + 2 * jnp.pi * width_hz)]
    top = hz[:, -1:]
    if tolerance.brightness is not None:
        fading = jnp.interp(top, jnp.array(_BASS_TOP_HZ), jnp.array([1, 1e-4]))
        share = tolerance.brightness * fading
        groups.append((_BRIGHT_CENTRE * top, share, 2 * jnp.pi * _BRIGHT_WIDTH * top))
    if tolerance.rumble is not None:
        ones = jnp.ones_like(top)
        groups.insert(0, (0 * ones, tolerance.rumble * ones, 2 * jnp.pi * _RUMBLE_WIDTH_HZ * ones))
    hz, variance, decay = map(jnp.hstack, zip(*groups, strict=True))
    drive = -variance * jnp.expm1(-2 * decay / rate_hz) * rate_hz
    return hz, HarmonicTimbre(variance, drive, decay, jnp.inf, tolerance.noise)
