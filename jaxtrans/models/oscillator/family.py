"""The ``oscillator`` model, as the tasks see it."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.recording import Recording
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.note import Note
from jaxtrans.core.progress import track
from jaxtrans.core.transcription import Transcription
from jaxtrans.models.family import Arrays, Family, Lesson, Options
from jaxtrans.models.oscillator import learning
from jaxtrans.models.oscillator.polyphony import settle_all, to_notes
from jaxtrans.models.oscillator.windows import Search
from jaxtrans.models.program import Program
from jaxtrans.priors.generators import Allowance, Bank, Instrument
from jaxtrans.priors.scoring import Scoring

_RATE_HZ = 4000
_PITCHES = np.arange(28, 93)  # those whose fundamental the rate can carry
_ALLOWANCE = Allowance(12, width_hz=3, width_ratio=0.004, corner_hz=2000, noise=0.003)
_SCORING = Scoring(floor=1e-3, weight=0.5)
_SWITCHES_PER_S = (1.0, 100.0)  # quick offsets make a note keep earning its place
_SEARCHES = {"greedy": Search(), "metropolis": Search(wandering=100)}
_SHORTEST_S = 0.06  # about a window; briefer notes are patches on a change of chord
_DRAWN_SWITCHES_PER_S = (0.05, 1.5)


class Oscillator(Family):
    name = "oscillator"
    learned = Instrument._fields
    defaults = Instrument.generic()._asdict()
    choices = {"inference": tuple(_SEARCHES)}

    def transcribe(self, recording: Recording, arrays: Arrays, options: Options) -> Transcription:
        search = _SEARCHES[options.inference or "greedy"]
        pitches = _PITCHES[(options.lowest_pitch <= _PITCHES) & (options.highest_pitch >= _PITCHES)]
        if not len(pitches):
            raise JaxtransError(
                f"the oscillator model knows pitches {_PITCHES[0]} to {_PITCHES[-1]}"
            )
        bank = _bank(recording, arrays, pitches)
        starts = range(0, int(recording.duration_s * _RATE_HZ), search.lag)
        windows = (
            recording.read(s, search.window, _RATE_HZ) for s in track(starts, "Transcribing")
        )
        settled = settle_all(bank, _SCORING, search, windows, options.seed)
        notes = [
            note
            for note in to_notes(settled, pitches, search.lag, _RATE_HZ)
            if note.onset_s + _SHORTEST_S <= min(note.offset_s, recording.duration_s)
        ]
        return Transcription(notes, tuning_cents=recording.tuning_cents)

    def learn(self, lessons: Iterable[Lesson], arrays: Arrays) -> Arrays:
        return learning.learn(lessons, Instrument.from_arrays(arrays))._asdict()

    def program(self, recording: Recording, notes: Sequence[Note], arrays: Arrays) -> Program:
        from jaxtrans.models.oscillator.model import piano_roll

        pitches = np.unique([note.pitch for note in notes])
        audio = recording.read(0, int(np.ceil(recording.duration_s * _RATE_HZ)), _RATE_HZ)
        roll = Transcription(notes, duration_s=recording.duration_s + 1).piano_roll(
            hop_s=1 / _RATE_HZ
        )
        arguments = {"bank": _bank(recording, arrays, pitches), "length": len(audio)}
        given = {"sounding": (roll[: len(audio), pitches] > 0).astype(int)}
        return Program(piano_roll, arguments, {"audio": audio}, given)

    def draw_notes(self, arrays: Arrays, duration_s: float, seed: int) -> Sequence[Note]:
        """The Markov roll, drawn by its exponential waits."""
        rng, notes = np.random.default_rng(seed), []
        for pitch in _PITCHES.tolist():
            time_s = 0.0
            while time_s < duration_s:
                onset_s, time_s = (
                    time_s + rng.exponential(np.reciprocal(_DRAWN_SWITCHES_PER_S)).cumsum()
                )
                if onset_s < duration_s:
                    notes.append(Note(onset_s, min(time_s, duration_s), pitch))
        return notes

    def synth(
        self, score: Transcription, arrays: Arrays, seed: int
    ) -> Float[np.ndarray, " sample"]:
        return Instrument.from_arrays(arrays).play(np.random.default_rng(seed), score)


def _bank(recording: Recording, arrays: Arrays, pitches: np.ndarray) -> Bank:
    tuned = pitches + recording.tuning_cents / 100
    return Instrument.from_arrays(arrays).tolerant_bank(
        tuned, _RATE_HZ, _SWITCHES_PER_S, _ALLOWANCE
    )


OSCILLATOR = Oscillator()
