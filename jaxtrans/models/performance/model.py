"""The performance model: a score, a timer that performs it, and voices that make its sound."""

from collections.abc import Mapping
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.source import Source
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import (
    NONNEGATIVE,
    POSITIVE,
    PROBABILITY,
    REAL,
    Shape,
    Support,
    check_field,
    count,
    is_traced,
    numeric,
)
from jaxtrans.core.results.sound import Sound
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.base import BaseModel
from jaxtrans.models.performance.data import Blocks, Data, cut
from jaxtrans.models.performance.loudness import Loudness
from jaxtrans.models.performance.notes import read_notes, without_attacks
from jaxtrans.models.performance.playing import replicate
from jaxtrans.models.performance.score import score_positions
from jaxtrans.models.performance.spectrum import KeySpectra, SpectralFactor, periodograms
from jaxtrans.models.performance.voices import BlockFactors, VoiceBank, Voices, Voicing
from jaxtrans.priors.generators import HarmonicTimbre, Tolerance
from jaxtrans.priors.scoring import Scoring
from jaxtrans.priors.timer import Timer

_GENERIC = HarmonicTimbre.generic(slope=0.5)  # bright, or a bassoon's formant passes for a note
_CLEAR = 0.9  # a key's level is known if this share of its window was observed
_TIMER_FIELDS: dict[str, tuple[Support, Shape]] = {
    "gaps": (NONNEGATIVE, ("gap",)),
    "gap_chances": (PROBABILITY, ("gap",)),
    "mean_duration": (POSITIVE, ()),
    "first_period": (REAL, (2,)),
    "wander": (NONNEGATIVE, ()),
    "accuracy": (POSITIVE, ()),
    "readiness": (PROBABILITY, ()),
    "stray": (PROBABILITY, ()),
    "resync": (PROBABILITY, ()),
}


def _tolerance() -> Tolerance:
    return Tolerance(9, width_hz=3, width_ratio=0.006, corner_hz=2000, noise=0.006, rumble=0.1)


class Model(BaseModel):
    """The model of tempo and pitch of Cemgil, Kappen and Barber (2003), set up for real players.

    Attributes:
        timer: The prior over scores and tempo. Its ``step_s`` is the length of a block.
        onset_variance, drive_per_s, decay_per_s, release_per_s, noise, tolerance, scoring: As in
            ``oscillator.Model``.
        rate_hz: The sample rate.
        block: The samples in each step of the timer.
        lowest_pitch, highest_pitch: The keys.
        voices: How many notes can sound at once.
        transient, transient_decay: The variance of the burst of noise at an onset, and the factor
            on it in each sample. It is as loud as a note, since an attack may fall anywhere in
            its block.
        drift: The spread of a note's step in log frequency, in each block.
        legato: The chance that a new note takes the place of a sounding one, if a voice is free.
        overlap_cost_per_s: The nats that each note beyond the first costs. Without it, a second
            voice patches what the first fails to explain.
        dip_weight: The nats that an onset gains for each dB of a dip in level just before it.
        quiet_weight: The nats that sound costs in a block, for each dB by which it is very quiet.
        attack_s: ``notes`` takes a briefer note for the noise of the next one's attack.
        least_confidence: It also leaves out less certain notes, which are mostly patches.
        num_particles: How many ``transcribe`` uses.
        num_clocks: How many draws of the timer each particle holds.
        judged_s: A note's confidence is the mean over this much of its start.
        touching_s: A brief note is another's attack if no more than this lies between them.
        loudness: How the audio is levelled, and what counts as a dip or a rest.
        spectrum: How a compressed spectrum weighs the notes. With None, the waveform alone does.
        onset_cost: The nats that each note costs, beyond its prior.
        interval_cost, widest_interval: The nats against each semitone by which a note lies from
            the one that it replaces, up to so many semitones.

    Example:
        >>> trio = performance.Model(voices=3)
    """

    timer: Timer = eqx.field(default_factory=lambda: Timer(0.01))
    onset_variance: AnyArray = numeric(_GENERIC.onset_variance, POSITIVE, ("harmonic",))
    drive_per_s: AnyArray = numeric(_GENERIC.drive_per_s, POSITIVE, ("harmonic",))
    decay_per_s: AnyArray = numeric(_GENERIC.decay_per_s, POSITIVE, ("harmonic",))
    release_per_s: AnyArray = numeric(_GENERIC.release_per_s, POSITIVE, ("harmonic",))
    noise: float = numeric(float(_GENERIC.noise), POSITIVE)
    tolerance: Tolerance | None = eqx.field(default_factory=_tolerance)
    scoring: Scoring = eqx.field(default_factory=lambda: Scoring(0.01, 0.03))
    rate_hz: int = count(4000, least=1)
    block: int = count(40, least=1)
    lowest_pitch: int = count(33)
    highest_pitch: int = count(92)
    voices: int = count(2, least=1)
    transient: float = numeric(1.0, NONNEGATIVE)
    transient_decay: float = numeric(0.98, PROBABILITY)
    drift: float = numeric(3e-4, NONNEGATIVE)
    legato: float = numeric(0.9, PROBABILITY)
    overlap_cost_per_s: float = numeric(80.0, NONNEGATIVE)
    dip_weight: float = numeric(2.0, NONNEGATIVE)
    quiet_weight: float = numeric(2.0, NONNEGATIVE)
    attack_s: float = numeric(0.075, NONNEGATIVE)
    least_confidence: float = numeric(0.3, PROBABILITY)
    num_particles: int = count(8, least=1)
    num_clocks: int = count(48, least=1)
    judged_s: float = numeric(0.25, POSITIVE)
    touching_s: float = numeric(0.015, NONNEGATIVE)
    loudness: Loudness = eqx.field(default_factory=Loudness)
    spectrum: SpectralFactor | None = eqx.field(default_factory=SpectralFactor)
    onset_cost: float = numeric(5.0, REAL)
    interval_cost: float = numeric(0.3, NONNEGATIVE)
    widest_interval: float = numeric(12.0, NONNEGATIVE)

    name = "performance"

    def __check_init__(self) -> None:
        if not self.lowest_pitch <= self.highest_pitch <= 127:
            raise JaxtransError("highest_pitch must be from lowest_pitch to 127")
        timer, sizes = self.timer, dict[str, int]()
        for name, (support, shape) in _TIMER_FIELDS.items():
            value = getattr(timer, name)
            value = jnp.asarray(value) if is_traced(value) else value
            check_field(f"timer.{name}", value, support, shape, sizes)
        if not is_traced(timer.gap_chances) and not np.isclose(
            np.asarray(timer.gap_chances).sum(), 1
        ):
            raise JaxtransError("timer.gap_chances must sum to one")
        if not is_traced(timer.step_s) and not np.isclose(timer.step_s, self.step_s):
            raise JaxtransError(f"timer.step_s must be block / rate_hz, which is {self.step_s}")

    def prepare(
        self,
        audio: Source,
        rate: float | None = None,
        *,
        a4: float | None = None,
        observed: ArrayLike | None = None,
    ) -> Data:
        with Recording(audio, rate, a4=a4, observed=observed) as recording:
            return self.read(recording)

    def read(self, recording: Recording) -> Data:
        """The recording in whole blocks, at a steady level."""
        length = self.block * int(np.ceil(recording.duration_s / self.step_s))
        levelling = float(self.loudness.window_s), float(self.loudness.least_power)
        return Data.read(recording, 0, length, self.rate_hz, levelling)

    def program(self, data: Data, observe: bool = True) -> None:
        import numpyro

        from jaxtrans.models.performance.programs import performance

        given = {} if data.onset is None else {"onset": jnp.asarray(data.onset, int)}
        story = numpyro.handlers.condition(performance, given)
        story(**self.arguments(data), audio=self.blocks(data) if observe else None)

    def arguments(self, data: Data) -> dict[str, Any]:
        """Those of the generative story, but for the audio."""
        blocks, tuning_cents = self._whole(data), data.tuning_cents
        return {
            "timer": self.timer,
            "voicing": self.voicing,
            "num_voices": self.voices,
            "sound": self.sound(tuning_cents),
            "scoring": self.scoring,
            "spectra": self.spectra(tuning_cents),
            "blocks": blocks,
            "factors": _factors(self, blocks, tuning_cents),
        }

    def notes(self, latents: Mapping[str, Any], data: Data) -> Transcription:
        """The notes of the particle filter's ``latents``, or of a draw from ``program``.

        None is left out of a draw, or where the onsets are known. The ``posterior`` has the voices'
        sound, the tempo, and the fields of ``ScorePositions``.
        """
        voices, blocks = _voices(latents), self._whole(data)
        length = min(int(blocks.within.sum()), len(voices.pitch))
        sounds = np.asarray(latents.get("voices", blocks.audio[..., None]))[:length]
        sounds = sounds * self._level(data)[:length, :, None]
        power = np.broadcast_to((sounds**2).mean(axis=1), (length, voices.pitch.shape[1]))
        by_voice = read_notes(voices, latents, power, self.keys, self.step_s, self.judged_s)
        if data.onset is None and "voice_probability" in latents:
            whole = (without_attacks(each, self.attack_s, self.touching_s) for each in by_voice)
            by_voice = [
                [n for n in each if n.confidence >= self.least_confidence] for each in whole
            ]
        notes = [note for each in by_voice for note in each]
        score = score_positions(self.timer, [note.onset_s for note in notes])
        tempo = (
            (score.note_onset_s, score.note_bpm)
            if notes
            else ([0], [60 / 2 ** self.timer.first_period[0]])
        )
        posterior = score._asdict() | {
            "hop_s": np.array(self.step_s),
            "bpm": np.interp(self.step_s * np.arange(length), *tempo),
            "rate_hz": np.array(self.rate_hz),
            "voices": sounds.reshape(-1, sounds.shape[2]).T.astype(np.float32),
        }
        return Transcription(
            notes,
            duration_s=length * self.step_s,
            tuning_cents=float(data.tuning_cents),
            model=self.name,
            posterior=posterior,
        )

    def predict_audio(self, latents: Mapping[str, Any], data: Data, key: PRNGKeyArray) -> Sound:
        """The sound of the voices, with new noise. In unobserved stretches it is drawn afresh.

        Example:
            >>> model = performance.Model()
            >>> data = model.prepare("take.wav")
            >>> latents = performance.decode(model, data)
            >>> sound = model.predict_audio(latents, data, jax.random.key(1))
        """
        drawn = replicate(key, self.sound(data.tuning_cents), _voices(latents), self._whole(data))
        return Sound.audible((np.asarray(drawn) * self._level(data)).ravel(), self.rate_hz)

    @property
    def step_s(self) -> float:
        return self.block / self.rate_hz

    @property
    def keys(self) -> Int[np.ndarray, " pitch"]:
        return np.arange(self.lowest_pitch, self.highest_pitch + 1)

    @property
    def instrument(self) -> HarmonicTimbre:
        return HarmonicTimbre(*(getattr(self, name) for name in HarmonicTimbre._fields))

    def sound(self, tuning_cents: float) -> VoiceBank:
        bank = self.instrument.bank(
            self.keys + tuning_cents / 100, self.rate_hz, 1.0, self.tolerance, ringing=True
        )
        return VoiceBank(bank, self.transient, self.transient_decay, self.drift)

    @property
    def voicing(self) -> Voicing:
        semitones = jnp.minimum(np.abs(self.keys[:, None] - self.keys), self.widest_interval)
        return Voicing(self.legato, jnp.exp(-self.interval_cost * semitones))

    @property
    def reach(self) -> int:
        """The blocks on each side on which a block's factors depend."""
        return self.loudness.reach + (self.spectrum.reach(self.block) if self.spectrum else 0)

    def spectra(self, tuning_cents: float, tolerance: Tolerance | None = None) -> KeySpectra | None:
        """Each key's compressed spectrum, by default under the spectral factor's own tolerance."""
        if (factor := self.spectrum) is None:
            return None
        steady = self.instrument.typical_variance() ** factor.exponent
        instrument = self.instrument._replace(
            onset_variance=steady, drive_per_s=2 * self.decay_per_s * steady
        )
        bank = instrument.bank(
            self.keys + tuning_cents / 100, self.rate_hz, 1.0, tolerance or factor.tolerance
        )
        return KeySpectra.of(bank, factor.window, factor.scoring)

    def dynamics(self, data: Data) -> BlockFactors:
        """What the level and the spectrum say of each of the data's blocks."""
        return self.factors(self._whole(data), data.tuning_cents)

    def factors(self, blocks: Blocks, tuning_cents: float) -> BlockFactors:
        """What the level and the spectrum say of each block. Data may have no level."""
        seen, within = jnp.mean(blocks.observed, axis=1), jnp.asarray(blocks.within)
        audio = jnp.asarray(blocks.audio if blocks.level is None else blocks.audio * blocks.level)
        gain = -self.onset_cost * jnp.outer(within, jnp.ones(len(self.keys)))
        quietness, known = jnp.zeros(len(seen)), (seen == 1)[:, None]
        if blocks.level is not None:
            quietness = seen * self.loudness.quietness((audio**2).mean(axis=1) / seen.clip(1e-9))
            db = 20 * jnp.log10(blocks.level[:, :1])
            gain += self.dip_weight * self.loudness.dips(db, known, quietness[:, None] == 0)
        factors = BlockFactors(
            gain, self.quiet_weight * quietness, self.overlap_cost_per_s * self.step_s * within
        )
        if (factor := self.spectrum) is None:
            return factors

        framing = blocks.observed, factor.window, factor.delay
        (power, share), (unlevelled, _) = (periodograms(x, *framing) for x in (blocks.audio, audio))
        narrow = factor.tolerance.replace(width_hz=0.0, width_ratio=0.0, rumble=None)
        db = factor.key_levels(
            unlevelled, cast(KeySpectra, self.spectra(tuning_cents, narrow)).power
        )
        known &= (share > _CLEAR)[:, None]
        gain += factor.dip_weight * self.loudness.dips(db, known, quietness[:, None] == 0)
        gain += factor.rise_weight * factor.rises(db, known) * within[:, None]
        compressed, num_samples = power.clip(1e-30) ** factor.exponent, self.block * seen * share
        return factors._replace(onset_gain=gain, power=compressed, num_samples=num_samples)

    def blocks(self, data: Data) -> Float[Array, "block sample"]:
        return jnp.asarray(self._whole(data).audio)

    def num_blocks(self, data: Data) -> int:
        whole = len(data.audio) // self.block
        if not whole:
            raise JaxtransError(
                f"audio has {len(data.audio)} samples, but a block has {self.block}"
            )
        if data.onset is not None:
            check_field("onset", data.onset, shape=(whole,))
        return whole

    def _whole(self, data: Data) -> Blocks:
        return cut(data, self.block, np.array(0), self.num_blocks(data))

    def _level(self, data: Data) -> Float[np.ndarray, "block sample"]:
        """What undoes the levelling. It moves evenly across an unobserved stretch."""
        blocks = self._whole(data)
        if blocks.level is None or not len(known := np.flatnonzero(blocks.observed)):
            return np.ones(blocks.audio.shape)
        level = np.interp(np.arange(blocks.level.size), known, np.ravel(blocks.level)[known])
        return level.reshape(blocks.level.shape)


_factors = precise()(Model.factors)


def _voices(latents: Mapping[str, Any]) -> Voices:
    names = [f"voice_{name}" for name in Voices._fields[:3]]
    if missing := [name for name in names if name not in latents]:
        raise JaxtransError(f"latents must hold {missing[0]}")
    pitch, sounding, age = (jnp.asarray(latents[name]) for name in names)
    return Voices(
        pitch, sounding, age, jnp.asarray(latents.get("voice_detuning", np.zeros(age.shape)))
    )
