"""The ``oscillator`` model, as the tasks see it."""

from collections.abc import Iterable, Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxtrans.audio.recording import Recording
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.note import Note
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.core.runtime.threads import one_blas_thread
from jaxtrans.models.family import Family, Options, TrainingExample
from jaxtrans.models.oscillator import learning
from jaxtrans.models.oscillator.data import Waveform
from jaxtrans.models.oscillator.decoding import decode_line, line_sites
from jaxtrans.models.oscillator.model import Model
from jaxtrans.models.oscillator.notes import line_notes, roll_notes
from jaxtrans.models.oscillator.roll.search import find_spans
from jaxtrans.models.program import Program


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
        """As ``decode`` and ``notes``, but holding neither the audio nor a dense roll."""
        lowest = max(model.lowest_pitch, options.lowest_pitch)
        highest = min(model.highest_pitch, options.highest_pitch)
        if highest < lowest:
            raise JaxtransError(
                f"the oscillator model knows pitches {model.lowest_pitch} to {model.highest_pitch}"
            )
        model = model.replace(lowest_pitch=lowest, highest_pitch=highest)
        waveform = Waveform.of(recording, model.rate_hz, model.block, recording.tuning_cents)
        if model.polyphony.voices == 1:
            return line_notes(model, decode_line(model, waveform), waveform)
        return roll_notes(
            model, find_spans(model, waveform, jax.random.key(options.seed)), waveform
        )

    @one_blas_thread()
    def learn(self, examples: Iterable[TrainingExample], model: Model) -> Model:
        return model.replace(**learning.learn(examples, model.instrument)._asdict())

    def program(self, recording: Recording, notes: Sequence[Note], model: Model) -> Program:
        """What ``transcribe`` searches, with its scoring. A roll has only the keys of the notes."""
        from jaxtrans.models.oscillator.programs import melody, piano_roll

        played = Transcription(notes, duration_s=recording.duration_s + 1)
        waveform = Waveform.of(recording, model.rate_hz, model.block, recording.tuning_cents)
        if model.polyphony.voices == 1:
            audio = waveform.data().blocks(model.block)
            roll = played.piano_roll(hop_s=model.block / model.rate_hz)[: len(audio)]
            given = line_sites(model, np.where(roll.any(axis=1), roll.argmax(axis=1), np.nan))
            del given["detuning"]
            arguments = {
                "bank": model.bank(model.rate_hz, waveform.tuning_cents),
                "transitions": model.transitions(model.rate_hz),
                "block": model.block,
                "scoring": model.scoring,
                "colours": model.colours,
            }
            return Program(
                melody, {"length": len(audio), "audio": None, **arguments}, {"audio": audio}, given
            )
        settings, pitches = model.roll_settings, np.unique([note.pitch for note in notes])
        rate_hz = min(settings.rate_hz, model.rate_hz)
        length = int(np.ceil(recording.duration_s * rate_hz))
        bank = model.polyphonic_bank(pitches, rate_hz, waveform.tuning_cents)
        given = {
            "sounding": (played.piano_roll(hop_s=1 / rate_hz)[:length, pitches] > 0).astype(int)
        }
        arguments = {
            "bank": bank,
            "length": length,
            "scoring": settings.scoring,
            "window": settings.window,
        }
        return Program(piano_roll, arguments, {"audio": waveform.read(0, length, rate_hz)}, given)

    def draw_notes(self, model: Model, duration_s: float, seed: int) -> Sequence[Note]:
        """The Markov roll, drawn by its exponential waits."""
        rng, notes = np.random.default_rng(seed), []
        rates = model.roll_settings.onsets_per_s, model.roll_settings.offsets_per_s
        for pitch in model.keys.tolist():
            time_s = 0.0
            while time_s < duration_s:
                onset_s, time_s = time_s + rng.exponential(np.reciprocal(rates)).cumsum()
                if onset_s < duration_s:
                    notes.append(Note(onset_s, min(time_s, duration_s), pitch))
        return notes

    def synth(self, score: Transcription, model: Model, seed: int) -> Float[np.ndarray, " sample"]:
        return model.instrument.play(np.random.default_rng(seed), score)


OSCILLATOR = Oscillator()
