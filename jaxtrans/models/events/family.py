"""The ``events`` model, as the tasks see it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.core.music.instruments import TIMBRES
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.events import synthesis
from jaxtrans.models.events.data import Data, pack_score
from jaxtrans.models.events.decode.candidates import describe_notes
from jaxtrans.models.events.decode.hypothesis import cut_sections
from jaxtrans.models.events.decode.preparing import gather_evidence
from jaxtrans.models.events.decode.search import decide
from jaxtrans.models.events.decode.sections import load_kernel
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.reading.bends import with_bends
from jaxtrans.models.events.reading.lines import line_salience
from jaxtrans.models.events.reading.reader import PlaceReader, ended
from jaxtrans.models.events.reading.timbres import PIANOS
from jaxtrans.models.events.sound import STEP, STEP_S, Counts
from jaxtrans.models.family import Family, Options, TrainingExample
from jaxtrans.models.program import Program


class Events(Family):
    name = "events"
    choices = {"samples": (), "bends": (), "given": (), "ruled_out": ()}

    def default_model(self) -> Model:
        return Model()

    def configure(self, model: Model, options: Options) -> Model:
        least = options.least_confidence
        return model if least is None else model.replace(least_confidence=least)

    def transcribe(self, recording: Recording, model: Model, options: Options) -> Transcription:
        """``decode`` and ``notes``, a section at a time."""
        sections = cut_sections(-(-recording.num_samples // STEP))
        if not options.strokes:
            load_kernel(model, sections[0].size)
        evidence = gather_evidence(model, recording, options.given, options.ruled_out)
        evidence = evidence._replace(strokes=options.strokes)
        reader, notes, rooms_s, acceptance = PlaceReader(model, evidence), [], [], []
        samples: list[list[Note]] = [[] for _ in range(options.samples)]
        rows, timbres = [np.zeros((0, 3))], [np.zeros((0, len(TIMBRES)))]
        for decision in decide(model, evidence, sections):
            section, found, around = (
                decision.section,
                decision.section.candidates,
                decision.around(),
            )
            notes += reader.read(decision.notes, around, found.given, decision.confidence)
            rows.append(np.stack([found.onset_s, LOWEST_KEY + found.key, decision.confidence], 1))
            timbres.append(found.timbre)
            rooms_s.append(float(model.rooms_s[around.room]))
            if options.samples:
                from jaxtrans.models.events.sampler import draws

                drawn, given, accepted = draws.draw(model, evidence, section, options)
                acceptance.append(accepted)
                for sample, each in zip(samples, drawn, strict=True):
                    sample += reader.read(each, around, given)
        posterior = {"candidates": np.concatenate(rows), "room_s": np.array(rooms_s)}
        if options.parts and evidence.proposal:
            posterior["lines"] = line_salience(evidence.proposal)
            posterior["timbres"] = np.concatenate(timbres).round(3)
        samples = [ended(sample, recording.duration_s) for sample in samples]
        if acceptance:
            posterior |= {"acceptance": np.array(acceptance)} | draws.by_chain(samples)
        result = replace(reader.finish(notes), posterior=posterior, samples=samples)
        if options.bends and evidence.proposal:
            heard = describe_notes(evidence.proposal, result.notes)
            on_piano = model.timbre.chance_of(heard, *PIANOS) > 0.5
            return with_bends(model.bends, result, on_piano, recording, evidence.proposal)
        return result

    def learn(self, examples: Iterable[TrainingExample], model: Model) -> Model:
        from jaxtrans.models.events.learning import learn

        return learn(model, examples)

    def program(self, recording: Recording, notes: Sequence[Note], model: Model) -> Program:
        counts = Analyser(recording, STEP).whole()
        inside = [replace(n, onset_s=min(max(n.onset_s, 1e-4), n.offset_s)) for n in notes]
        data = Data(counts, start=pack_score(inside, 0.0, len(notes)))
        given = {
            "alive": np.ones(len(notes), int),
            "key": np.array([note.pitch - LOWEST_KEY for note in notes]),
            "onset_s": np.array([max(note.onset_s, 1e-4) for note in notes]),
            "length_s": np.array([max(note.duration_s, STEP_S) for note in notes]),
            "room": np.array(0),
            "bend": data.contour(),
        }
        guess = {"templates": model.templates[0]}
        return Program(events, {"model": model, "data": data}, {"counts": counts}, given, guess)

    def draw_notes(self, model: Model, duration_s: float, seed: int) -> Sequence[Note]:
        return synthesis.draw_notes(model, duration_s, seed)

    def synth(self, score: Transcription, model: Model, seed: int) -> Float[np.ndarray, " sample"]:
        return synthesis.synthesise(model, score, seed)


def events(model: Model, data: Data, counts: Counts | None = None) -> None:
    """The program as ``Program`` calls it, which draws the counts unless it is given some."""
    model.program(data if counts is None else data.replace(counts=counts), counts is not None)


EVENTS = Events()
