"""The oscillator model: damped harmonic oscillators, switched by a Markov piano roll."""

from collections.abc import Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.source import Source
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.masks import extended
from jaxtrans.core.results.sound import Sound
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.base import Arrays, BaseModel
from jaxtrans.models.oscillator.data import Data, Waveform
from jaxtrans.models.oscillator.notes import read_notes
from jaxtrans.models.oscillator.parameters import OscillatorParameters
from jaxtrans.models.oscillator.settings import Polyphony
from jaxtrans.models.oscillator.waveforms import predictive_draw
from jaxtrans.priors.scoring import Scoring


class Model(OscillatorParameters, BaseModel):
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
        linked: Whether a change to ``onsets_per_s``, ``offsets_per_s``, ``tolerance`` or
            ``scoring`` changes that of ``polyphony`` in the same proportion.
        slur_semitones, leap_weight: A slur spans an interval between those two, or any other with
            this weight.
        noise_colours: Where each block has its own scale, a mute one may be scored as noise with
            any of these correlations between successive samples. None is the paper's model.
        cleaning, periodicity, line_rules: How a line is cleaned, corrected and cut into notes.
            Without ``line_rules``, a path's notes are those that its events mark.
        live_rules: How ``Stream`` tells its notes.
        learning_steps: The steps of ``em`` with which ``decode`` and ``pitch`` first fit the
            instrument to the start of a single line.

    Example:
        >>> model = oscillator.Model(lowest_pitch=48, highest_pitch=84)
        >>> data = model.prepare("take.wav")
        >>> notes = model.notes(oscillator.decode(model, data), data)
    """

    name = "oscillator"

    @classmethod
    def paper(cls, **fields: Any) -> Self:
        """The paper's model: semitones, a switch at any sample, and the plain Gaussian density.

        Example:
            >>> model = oscillator.Model.paper(lowest_pitch=57, highest_pitch=68, noise=0.01)
        """
        plain: dict[str, Any] = {"tolerance": None, "scoring": Scoring()}
        grid = {"rate_hz": 4000, "block": 1, "steps_per_semitone": 1, "drift": np.ones(1)}
        others: dict[str, Any] = {
            "lowest_pitch": 28,
            "highest_pitch": 92,
            "slurs_per_s": 0.0,
            "keep": 100,
        }
        polyphony = Polyphony(onsets_per_s=0.01, offsets_per_s=0.01, **plain)
        others |= {"linked": False, "noise_colours": None, "line_rules": None}
        return cls(polyphony=polyphony).replace(**{**plain, **grid, **others, **fields})

    def prepare(
        self,
        audio: Source,
        rate: float | None = None,
        *,
        a4: float | None = None,
        observed: ArrayLike | None = None,
    ) -> Data:
        with Recording(audio, rate, a4=a4, observed=observed) as recording:
            data = Waveform.of(recording, self.rate_hz, self.block, recording.tuning_cents).data()
            if not recording.gaps:
                return data
            # The silence that fills the last block is observed only if the last sample is.
            seen = recording.observed(
                0, max(1, int(recording.duration_s * self.rate_hz)), self.rate_hz
            )
            return data.replace(observed=extended(seen, len(data.audio), seen[-1]))

    def program(self, data: Data, observe: bool = True) -> None:
        """An instrument plays one line. The roll and the state are integrated out."""
        import numpyro
        import numpyro.distributions as dist

        from jaxtrans.models.oscillator.distribution import SwitchingOscillators
        from jaxtrans.models.oscillator.programs import refuse_outer_mask

        refuse_outer_mask()

        def prior(mode: AnyArray) -> dist.Distribution:
            return dist.LogNormal(
                jnp.log(mode) + self.prior_spread**2, self.prior_spread
            ).to_event()

        instrument = {
            name: numpyro.sample(name, prior(mode))
            for name, mode in self.instrument._asdict().items()
        }
        audio, mask = data.blocks(self.block).ravel(), data.mask(self.block)
        line = SwitchingOscillators(
            self.replace(**instrument),
            len(audio),
            data.rate_hz,
            data.tuning_cents,
            data.sounding,
            observed=mask and mask.observed.ravel(),
        )
        numpyro.sample("audio", line, obs=audio if observe else None)

    def melody(self, data: Data, observe: bool = True) -> None:
        """The program of one line, with its ``event``, ``pitch`` and ``shock`` as sites."""
        from jaxtrans.models.oscillator.programs import melody

        audio, bank = data.blocks(self.block), self.bank(data.rate_hz, data.tuning_cents)
        transitions = self.transitions(data.rate_hz)
        melody(
            bank,
            len(audio),
            audio if observe else None,
            transitions,
            self.block,
            self.scoring,
            self.colours,
            data.mask(self.block) if observe else None,
        )

    def piano_roll(self, data: Data, observe: bool = True) -> None:
        """The program in which each of ``keys`` switches on its own. ``decode`` searches it."""
        from jaxtrans.models.oscillator.programs import piano_roll

        bank = self.polyphonic_bank(self.keys, data.rate_hz, data.tuning_cents)
        audio = jnp.asarray(data.audio) if observe else None
        piano_roll(
            bank,
            len(data.audio),
            audio,
            self.roll_settings.scoring,
            self.polyphony.window,
            data.mask(1) if observe else None,
        )

    def notes(self, latents: Mapping[str, Any], data: Data) -> Transcription:
        """The notes of a path or a draw, or those of the MAP path for a fitted instrument."""
        return read_notes(self, latents, data)

    def predict_audio(self, latents: Mapping[str, Any], data: Data, key: PRNGKeyArray) -> Sound:
        """A draw of the sound given the roll and the observed samples, with the gaps filled.

        Example:
            >>> model = oscillator.Model(lowest_pitch=60, highest_pitch=60)
            >>> data = oscillator.Data(np.cos(0.2 * np.arange(800)), observed=np.arange(800) != 400)
            >>> roll = {"sounding": np.ones((800, 1))}
            >>> sound = model.predict_audio(roll, data, jax.random.key(0))
        """
        return Sound.audible(predictive_draw(self, data, latents, key), data.rate_hz)

    def with_arrays(self, arrays: Arrays) -> Self:
        """A profile has as many harmonics as the model."""
        for name, own in self.instrument._asdict().items():
            if arrays[name].shape != np.shape(own):
                raise JaxtransError(
                    f"{name} must have shape {np.shape(own)}, but has shape {arrays[name].shape}"
                )
        return super().with_arrays(arrays)
