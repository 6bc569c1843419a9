"""The ``performance`` model, as the tasks see it."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from jaxtrans.audio.recording import Recording
from jaxtrans.core.music.note import Note
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.core.runtime.threads import one_blas_thread
from jaxtrans.models.family import Family, Options
from jaxtrans.models.performance import playing
from jaxtrans.models.performance.data import onset_blocks
from jaxtrans.models.performance.filter.filtering import decode
from jaxtrans.models.performance.model import Model
from jaxtrans.models.program import Program


class Performance(Family):
    name = "performance"
    choices = {"onsets": ()}

    def default_model(self) -> Model:
        return Model()

    def configure(self, model: Model, options: Options) -> Model:
        if options.onsets is not None:
            model = model.replace(attack_s=0.0, least_confidence=0.0)
        if options.least_confidence is not None:
            model = model.replace(least_confidence=options.least_confidence)
        return model

    @one_blas_thread()
    def transcribe(self, recording: Recording, model: Model, options: Options) -> Transcription:
        data = model.read(recording)
        if options.onsets is not None:
            inside = [each for each in options.onsets if each < recording.duration_s]
            blocks = len(data.audio) // model.block
            data = data.replace(onset=onset_blocks(inside, model.step_s, blocks))
        found = model.notes(decode(model, data, key=jax.random.key(options.seed)), data)
        voices = np.float32(recording.level) * found.posterior["voices"]
        return replace(found, posterior={**found.posterior, "voices": voices})

    def program(self, recording: Recording, notes: Sequence[Note], model: Model) -> Program:
        from jaxtrans.models.performance.programs import performance

        data, timer = model.read(recording), model.timer
        blocks = len(data.audio) // model.block
        onset = onset_blocks([note.onset_s for note in notes], model.step_s, blocks + len(notes))
        places, beat = np.flatnonzero(onset), 2 ** timer.first_period[0] / model.step_s
        beats = np.diff(places, prepend=0, append=places[-1] + beat) / beat
        gaps = np.abs(beats[:, None] - timer.gaps).argmin(axis=1)
        pitches = [np.abs(model.keys - note.pitch).argmin() for note in notes]
        each = np.zeros((4, len(onset)), int)  # never legato: the durations end the notes
        each[:3, places] = onset[places], gaps[1:], pitches
        given = dict(zip(("onset", "gap", "pitch", "legato"), each[:, :blocks], strict=True))
        given |= {"voice": np.full(blocks, 0.5), "first_gap": gaps[0], "first_position": 0}
        return Program(performance, model.arguments(data), {"audio": model.blocks(data)}, given)

    def draw_notes(self, model: Model, duration_s: float, seed: int) -> Sequence[Note]:
        """A score at the timer's first tempo."""
        rng, timer = np.random.default_rng(seed), model.timer
        beat_s = 2 ** timer.first_period[0]
        count = int(8 * duration_s / beat_s) + 1
        onsets_s = beat_s * rng.choice(timer.gaps, count, p=timer.gap_chances).cumsum()
        offsets_s = onsets_s + beat_s * rng.gamma(2, timer.mean_duration / 2, count)
        pitches = rng.choice(model.keys, count)
        for later in np.flatnonzero(rng.random(count) < model.legato):
            ended = onsets_s < onsets_s[later]
            offsets_s[ended] = offsets_s[ended].clip(max=onsets_s[later])
        drawn = zip(onsets_s, offsets_s.clip(max=duration_s), pitches, strict=True)
        return [Note(*each) for each in drawn if each[0] < duration_s]

    def perform(self, score: Transcription, model: Model, seed: int) -> Transcription:
        return playing.perform(np.random.default_rng([seed, 1]), model.timer, score)

    def synth(self, score: Transcription, model: Model, seed: int) -> Float[np.ndarray, " sample"]:
        return playing.sound(np.random.default_rng(seed), model.instrument, score)


PERFORMANCE = Performance()
