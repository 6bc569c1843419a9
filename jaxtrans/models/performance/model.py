"""The performance model: a score, a timer that performs it, and voices that make its sound."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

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
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.base import BaseModel
from jaxtrans.models.performance.data import Blocks, Data, cut
from jaxtrans.models.performance.loudness import Loudness
from jaxtrans.models.performance.notes import read_notes, without_attacks
from jaxtrans.models.performance.voices import Dynamics, Sound
from jaxtrans.priors.generators import Instrument, Tolerance
from jaxtrans.priors.scoring import Scoring
from jaxtrans.priors.timer import Timer

_GENERIC = Instrument.generic(slope=0.5)  # bright, or a bassoon's formant passes for a high note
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
        legato: The chance that an onset ends the notes that are sounding.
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
    scoring: Scoring = eqx.field(default_factory=lambda: Scoring(0.01, 0.15))
    rate_hz: int = count(4000, least=1)
    block: int = count(40, least=1)
    lowest_pitch: int = count(33)
    highest_pitch: int = count(92)
    voices: int = count(2, least=1)
    transient: float = numeric(1.0, NONNEGATIVE)
    transient_decay: float = numeric(0.98, PROBABILITY)
    drift: float = numeric(3e-4, NONNEGATIVE)
    legato: float = numeric(0.9, PROBABILITY)
    overlap_cost_per_s: float = numeric(100.0, NONNEGATIVE)
    dip_weight: float = numeric(10.0, NONNEGATIVE)
    quiet_weight: float = numeric(2.0, NONNEGATIVE)
    attack_s: float = numeric(0.075, NONNEGATIVE)
    least_confidence: float = numeric(0.3, PROBABILITY)
    num_particles: int = count(8, least=1)
    num_clocks: int = count(48, least=1)
    judged_s: float = numeric(0.25, POSITIVE)
    touching_s: float = numeric(0.015, NONNEGATIVE)
    loudness: Loudness = eqx.field(default_factory=Loudness)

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

    def prepare(self, audio: Source, rate: float | None = None, *, a4: float | None = None) -> Data:
        with Recording(audio, rate, a4=a4) as recording:
            return self.read(recording)

    def read(self, recording: Recording) -> Data:
        """The recording in whole blocks, at a steady level."""
        length = self.block * int(np.ceil(recording.duration_s / self.step_s))
        reach = round(self.loudness.window_s * self.rate_hz / 2)
        audio = recording.read(-reach, length + 2 * reach, self.rate_hz)
        window = np.hanning(2 * reach + 1)
        level = np.sqrt(
            np.convolve(audio**2, window / window.sum(), "valid") + self.loudness.least_power
        )
        return Data(audio[reach:][:length] / level, recording.tuning_cents, level)

    def program(self, data: Data, observe: bool = True) -> None:
        import numpyro

        from jaxtrans.models.performance.programs import performance

        audio = self.blocks(data)
        given = {} if data.onset is None else {"onset": jnp.asarray(data.onset, int)}
        story = numpyro.handlers.condition(performance, given)
        dynamics = self.dynamics(cut(data, self.block, np.array(0), len(audio)))
        story(self, len(audio), audio if observe else None, data.tuning_cents, dynamics)

    def notes(self, latents: Mapping[str, Any], data: Data) -> Transcription:
        """The notes of the particle filter's ``latents``, or of a draw from ``program``.

        None is left out of a draw, or where the onsets are known.
        """
        found = read_notes(latents, data, self.keys, self.block, self.rate_hz, self.judged_s)
        if data.onset is not None or "voice_probability" not in latents:
            return found
        notes = without_attacks(found.notes, self.attack_s, self.touching_s)
        return replace(found, notes=[n for n in notes if n.confidence >= self.least_confidence])

    @property
    def step_s(self) -> float:
        return self.block / self.rate_hz

    @property
    def keys(self) -> Int[np.ndarray, " pitch"]:
        return np.arange(self.lowest_pitch, self.highest_pitch + 1)

    @property
    def instrument(self) -> Instrument:
        return Instrument(*(getattr(self, name) for name in Instrument._fields))

    def sound(self, tuning_cents: float) -> Sound:
        bank = self.instrument.bank(
            self.keys + tuning_cents / 100, self.rate_hz, 1.0, self.tolerance
        )
        return Sound(bank, self.transient, self.transient_decay, self.drift)

    def dynamics(self, blocks: Blocks) -> Dynamics:
        """What the level says of each block. With no level, that is nothing."""
        audio, level = blocks.audio, blocks.level
        if level is None:
            return Dynamics(*jnp.zeros((2, len(audio))))
        quietness = self.loudness.quietness(((audio * level) ** 2).mean(axis=1))
        dips = self.loudness.dips(20 * jnp.log10(level[:, 0]), quietness == 0)
        return Dynamics(self.dip_weight * dips, self.quiet_weight * quietness)

    def blocks(self, data: Data) -> Float[Array, "block sample"]:
        return jnp.asarray(cut(data, self.block, np.array(0), self.num_blocks(data)).audio)

    def num_blocks(self, data: Data) -> int:
        whole = len(data.audio) // self.block
        if not whole:
            raise JaxtransError(
                f"audio has {len(data.audio)} samples, but a block has {self.block}"
            )
        if data.onset is not None:
            check_field("onset", data.onset, shape=(whole,))
        return whole
