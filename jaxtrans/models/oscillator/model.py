"""The oscillator model: damped harmonic oscillators, switched by a Markov piano roll."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.source import Source
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, PROBABILITY, count, is_traced, numeric
from jaxtrans.core.music.pitch import HIGHEST_TRACKED, LOWEST_KEY
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.base import Arrays, BaseModel
from jaxtrans.models.oscillator.data import RATE_HZ, Data
from jaxtrans.models.oscillator.settings import Polyphony, Style, check_range, usual_styles
from jaxtrans.models.oscillator.transitions import Transitions
from jaxtrans.priors.generators import Bank, Instrument, Tolerance
from jaxtrans.priors.scoring import Scoring

_GENERIC = Instrument.generic()
_MOVES = np.abs(np.arange(-6, 7)) / 4  # semitones
_DRIFT = np.exp(-_MOVES / 0.12) + 0.05 * np.exp(-_MOVES / 0.5)  # vibrato, and a tail for glides
_SLUR_SEMITONES = (0.7, 5.5)  # a semitone to a fourth; an octave must stay dear
_LEAP = 2e-6  # the weight of any other interval


def _by_harmonic(default: np.ndarray) -> Any:
    return numeric(default, POSITIVE, ("harmonic",), learned=True)


def _line_tolerance() -> Tolerance:
    return Tolerance(15, width_ratio=0.006, corner_hz=900, noise=0.02, rumble=0.3, brightness=0.06)


class Model(BaseModel):
    """The switching Kalman filter of Cemgil, Kappen and Barber (2006), set up for real recordings.

    Attributes:
        onset_variance, drive_per_s, noise: The paper's S, Q and R.
        decay_per_s, release_per_s: The damping of each harmonic while it sounds, and when mute.
        prior_spread: Those five have log-normal priors with these modes, and this spread.
        rate_hz: The rate at which ``prepare`` takes the audio.
        block: The samples between chances to switch.
        lowest_pitch, highest_pitch, steps_per_semitone: The grid of pitches.
        onsets_per_s, offsets_per_s: The rates at which silence ends, and a note does.
        slurs_per_s: The rate at which a note gives way to the next with no silence between.
        drift: The chances that a held note moves by each number of steps in a block. The middle
            one is that of staying.
        tolerance: How far real playing strays from the oscillators. None is the paper's model.
        scoring: How each block's likelihood is scaled and tempered.
        keep: The histories that ``program``, ``em`` and ``notes`` hold. None is exact.
        styles: The ways of playing from which ``pitch`` chooses, to cut its contour into notes.
        polyphony: The settings for several notes at once.

    Example:
        >>> model = oscillator.Model(lowest_pitch=48, highest_pitch=84)
        >>> oscillator.filter(model, model.prepare("phrase.wav"), keep=8).log_evidence
    """

    onset_variance: Float[AnyArray, " harmonic"] = _by_harmonic(_GENERIC.onset_variance)
    drive_per_s: Float[AnyArray, " harmonic"] = _by_harmonic(_GENERIC.drive_per_s)
    decay_per_s: Float[AnyArray, " harmonic"] = _by_harmonic(_GENERIC.decay_per_s)
    release_per_s: Float[AnyArray, " harmonic"] = _by_harmonic(_GENERIC.release_per_s)
    noise: float = numeric(float(_GENERIC.noise), POSITIVE, learned=True)
    prior_spread: float = numeric(1.0, POSITIVE)
    rate_hz: int = count(RATE_HZ, least=1)
    block: int = count(80, least=1)
    lowest_pitch: int = count(LOWEST_KEY)
    highest_pitch: int = count(HIGHEST_TRACKED)
    steps_per_semitone: int = count(4, least=1)
    onsets_per_s: float = numeric(0.01, POSITIVE)
    offsets_per_s: float = numeric(0.01, POSITIVE)
    slurs_per_s: float = numeric(0.05, NONNEGATIVE)
    drift: Float[AnyArray, " move"] = numeric(_DRIFT / _DRIFT.sum(), PROBABILITY, ("move",))
    tolerance: Tolerance | None = eqx.field(default_factory=_line_tolerance)
    scoring: Scoring = eqx.field(default_factory=lambda: Scoring(4e-5, 0.15))
    keep: int | None = eqx.field(default=4, static=True)
    styles: tuple[Style, ...] = eqx.field(default_factory=usual_styles, converter=tuple)
    polyphony: Polyphony = eqx.field(default_factory=Polyphony)

    name = "oscillator"

    def __check_init__(self) -> None:
        check_range(self.lowest_pitch, self.highest_pitch)
        check_keep(self.keep)
        if len(self.drift) % 2 == 0 or not (
            is_traced(self.drift) or np.isclose(np.asarray(self.drift).sum(), 1, atol=1e-4)
        ):
            raise JaxtransError("drift must hold an odd number of chances that sum to one")
        if not self.styles or not all(isinstance(each, Style) for each in self.styles):
            raise JaxtransError("styles must hold at least one Style, and nothing else")

    @classmethod
    def paper(cls, **fields: Any) -> Self:
        """The paper's model: semitones, a switch at any sample, and the plain Gaussian density.

        Example:
            >>> oscillator.Model.paper(lowest_pitch=57, highest_pitch=68, noise=0.01)
        """
        plain: dict[str, Any] = {"tolerance": None, "scoring": Scoring()}
        grid = {"rate_hz": 4000, "block": 1, "steps_per_semitone": 1, "drift": np.ones(1)}
        others = {"lowest_pitch": 28, "highest_pitch": 92, "slurs_per_s": 0.0, "keep": 100}
        polyphony = Polyphony(onsets_per_s=0.01, offsets_per_s=0.01, **plain)
        return cls(polyphony=polyphony).replace(**{**plain, **grid, **others, **fields})

    def prepare(self, audio: Source, rate: float | None = None, *, a4: float | None = None) -> Data:
        with Recording(audio, rate, a4=a4) as recording:
            length = self.block * int(np.ceil(recording.duration_s * self.rate_hz / self.block))
            samples = recording.read(0, length, self.rate_hz)
            return Data(samples, self.rate_hz, recording.tuning_cents)

    def program(self, data: Data, observe: bool = True) -> None:
        """An instrument plays one line. The roll and the state are integrated out."""
        import numpyro
        import numpyro.distributions as dist

        from jaxtrans.models.oscillator.distribution import SwitchingOscillators

        def prior(mode: AnyArray) -> dist.Distribution:
            return dist.LogNormal(
                jnp.log(mode) + self.prior_spread**2, self.prior_spread
            ).to_event()

        instrument = {
            name: numpyro.sample(name, prior(mode))
            for name, mode in self.instrument._asdict().items()
        }
        audio = data.blocks(self.block).ravel()
        line = SwitchingOscillators(
            self.replace(**instrument), len(audio), data.rate_hz, data.tuning_cents, data.sounding
        )
        numpyro.sample("audio", line, obs=audio if observe else None)

    def melody(self, data: Data, observe: bool = True) -> None:
        """The program of one line, with its ``event``, ``pitch`` and ``shock`` as sites."""
        from jaxtrans.models.oscillator.programs import melody

        audio, bank = data.blocks(self.block), self.bank(data.rate_hz, data.tuning_cents)
        transitions = self.transitions(data.rate_hz)
        melody(bank, len(audio), audio if observe else None, transitions, self.block, self.scoring)

    def piano_roll(self, data: Data, observe: bool = True) -> None:
        """The program in which each of ``keys`` switches on its own. ``transcribe`` searches it."""
        from jaxtrans.models.oscillator.programs import piano_roll

        bank = self.polyphonic_bank(self.keys, data.rate_hz, data.tuning_cents)
        audio = jnp.asarray(data.audio) if observe else None
        piano_roll(bank, len(data.audio), audio, self.polyphony.scoring, self.polyphony.window)

    def notes(self, latents: Mapping[str, Any], data: Data) -> Transcription:
        """The notes of a path or a draw, or those of the MAP path for a fitted instrument."""
        from jaxtrans.models.oscillator.rolls import read_notes

        return read_notes(self, latents, data)

    def with_arrays(self, arrays: Arrays) -> Self:
        """A profile has as many harmonics as the model."""
        for name, own in self.instrument._asdict().items():
            if arrays[name].shape != np.shape(own):
                raise JaxtransError(
                    f"{name} must have shape {np.shape(own)}, but has shape {arrays[name].shape}"
                )
        return super().with_arrays(arrays)

    @property
    def instrument(self) -> Instrument:
        return Instrument(*(getattr(self, name) for name in Instrument._fields))

    @property
    def pitches(self) -> Float[np.ndarray, " pitch"]:
        """One line's grid, which reaches up to a quarter tone past each end of the range."""
        steps, past = self.steps_per_semitone, self.steps_per_semitone // 2
        return (
            np.arange(self.lowest_pitch * steps - past, self.highest_pitch * steps + past + 1)
            / steps
        )

    @property
    def keys(self) -> Int[np.ndarray, " key"]:
        """The pitches of the piano roll."""
        low, high = self.polyphony.lowest_pitch, self.polyphony.highest_pitch
        if self.highest_pitch < low or high < self.lowest_pitch:
            raise JaxtransError(f"the oscillator model knows pitches {low} to {high}")
        return np.arange(max(low, self.lowest_pitch), min(high, self.highest_pitch) + 1)

    def bank(self, rate_hz: int, tuning_cents: float) -> Bank:
        """The generators of one line."""
        switches = self.onsets_per_s, self.offsets_per_s
        pitches = self.pitches + tuning_cents / 100
        return self.instrument.bank(pitches, rate_hz, switches, self.tolerance)

    def polyphonic_bank(self, keys: np.ndarray, rate_hz: int, tuning_cents: float) -> Bank:
        switches = self.polyphony.onsets_per_s, self.polyphony.offsets_per_s
        pitches = keys + tuning_cents / 100
        return self.instrument.bank(pitches, rate_hz, switches, self.polyphony.tolerance)

    def transitions(self, rate_hz: int) -> Transitions:
        rates = jnp.array([self.onsets_per_s, self.offsets_per_s, self.slurs_per_s])
        start, stop, slur = -jnp.expm1(-rates * self.block / rate_hz)
        interval = np.abs(self.pitches - self.pitches[:, None])
        weight = _LEAP + ((interval > _SLUR_SEMITONES[0]) & (interval < _SLUR_SEMITONES[1]))
        next_pitch = jnp.asarray(weight / weight.sum(axis=1, keepdims=True))
        return Transitions(start, stop, slur, jnp.asarray(self.drift), next_pitch)


def check_keep(keep: int | None) -> None:
    if keep is not None and not (isinstance(keep, int | np.integer) and keep >= 1):
        raise JaxtransError(f"keep must be a whole number of at least 1, or None, not {keep!r}")
