"""The ``oscillator`` model, as the tasks see it."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.recording import Recording
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.note import Note
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.core.runtime.progress import track
from jaxtrans.core.runtime.threads import one_blas_thread
from jaxtrans.models.family import Family, Options, TrainingExample
from jaxtrans.models.oscillator import learning
from jaxtrans.models.oscillator.model import Model
from jaxtrans.models.oscillator.polyphony import settle_all, to_notes
from jaxtrans.models.oscillator.windows import Search
from jaxtrans.models.program import Program

_SHORTEST_S = 0.06  # about a window; briefer notes are patches on a change of chord
_DRAWN_SWITCHES_PER_S = (0.05, 1.5)  # the search's rates would give notes of 10 ms


class Oscillator(Family):
    name = "oscillator"
    choices = {"inference": ("greedy", "metropolis")}

    def default_model(self) -> Model:
        return Model()

    def configure(self, model: Model, options: Options) -> Model:
        inference = options.inference or model.polyphony.inference
        return model.replace(polyphony=model.polyphony.replace(inference=inference))

    @one_blas_thread()
    def transcribe(self, recording: Recording, model: Model, options: Options) -> Transcription:
        settings, keys = model.polyphony, model.keys
        pitches = keys[(options.lowest_pitch <= keys) & (keys <= options.highest_pitch)]
        if not len(pitches):
            raise JaxtransError(f"the oscillator model knows pitches {keys[0]} to {keys[-1]}")
        steps = settings.metropolis_steps if settings.inference == "metropolis" else 0
        search = Search(settings.window, 3 * settings.window // 4, metropolis_steps=steps)
        rate_hz = settings.rate_hz
        bank = model.polyphonic_bank(pitches, rate_hz, recording.tuning_cents)
        starts = range(0, int(recording.duration_s * rate_hz), search.lag)
        windows = (recording.read(s, search.window, rate_hz) for s in track(starts, "Transcribing"))
        settled = settle_all(bank, settings.scoring, search, windows, options.seed)
        notes = [
            note
            for note in to_notes(settled, pitches, search.lag, rate_hz)
            if note.onset_s + _SHORTEST_S <= min(note.offset_s, recording.duration_s)
        ]
        return Transcription(notes, tuning_cents=recording.tuning_cents)

    @one_blas_thread()
    def learn(self, examples: Iterable[TrainingExample], model: Model) -> Model:
        return model.replace(**learning.learn(examples, model.instrument)._asdict())

    def program(self, recording: Recording, notes: Sequence[Note], model: Model) -> Program:
        from jaxtrans.models.oscillator.programs import piano_roll

        pitches, rate_hz = np.unique([note.pitch for note in notes]), model.polyphony.rate_hz
        audio = recording.read(0, int(np.ceil(recording.duration_s * rate_hz)), rate_hz)
        played = Transcription(notes, duration_s=recording.duration_s + 1)
        roll = played.piano_roll(hop_s=1 / rate_hz)
        bank = model.polyphonic_bank(pitches, rate_hz, recording.tuning_cents)
        given = {"sounding": (roll[: len(audio), pitches] > 0).astype(int)}
        return Program(piano_roll, {"bank": bank, "length": len(audio)}, {"audio": audio}, given)

    def draw_notes(self, model: Model, duration_s: float, seed: int) -> Sequence[Note]:
        """The Markov roll, drawn by its exponential waits."""
        rng, notes = np.random.default_rng(seed), []
        for pitch in model.keys.tolist():
            time_s = 0.0
            while time_s < duration_s:
                onset_s, time_s = (
                    time_s + rng.exponential(np.reciprocal(_DRAWN_SWITCHES_PER_S)).cumsum()
                )
                if onset_s < duration_s:
                    notes.append(Note(onset_s, min(time_s, duration_s), pitch))
        return notes

    def synth(self, score: Transcription, model: Model, seed: int) -> Float[np.ndarray, " sample"]:
        return model.instrument.play(np.random.default_rng(seed), score)


OSCILLATOR = Oscillator()
