"""A whole recording's notes: the generative model decides among what the network proposed."""

from dataclasses import replace

import numpy as np

from jaxtrans.audio.recording import Recording
from jaxtrans.core.instruments import TIMBRES
from jaxtrans.core.note import Note
from jaxtrans.core.pitch import LOWEST_KEY
from jaxtrans.core.transcription import Transcription
from jaxtrans.models.events import moves, reading, rescoring, velocity
from jaxtrans.models.events.bends import with_bends
from jaxtrans.models.events.candidates import Candidates
from jaxtrans.models.events.listening import Hearing
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.pedal import with_pedal
from jaxtrans.models.events.proposal import Proposal
from jaxtrans.models.events.sections import FIRST_MASS, Section, fit_sections
from jaxtrans.models.events.sound import STEP_S, Notes
from jaxtrans.models.family import Options

_SAME_ONSET_S = 0.001


def transcribe(
    model: Model, recording: Recording, proposal: Proposal, options: Options
) -> Transcription:
    hearing = Hearing.of(proposal, FIRST_MASS, options.given, options.ruled_out)
    notes: list[Note] = []
    samples: list[list[Note]] = [[] for _ in range(options.samples)]
    rows, timbres = [np.zeros((0, 3))], [np.zeros((0, len(TIMBRES)))]
    rooms_s, acceptance = [], []

    def read(section: Section, living: Notes, confidence: np.ndarray | None = None) -> list[Note]:
        start_s, templates = section.chunk.start * STEP_S, section.fit.templates
        onset_s, offset_s = (start_s + each.astype(float) for each in living[1:3])
        timed = living._replace(onset_s=onset_s, offset_s=offset_s)
        loudness = velocity.from_loudness(model, living, templates)
        found = reading.as_notes(timed, loudness, proposal, recording.tuning_cents, confidence)
        return _delayed(found, hearing.latency_s, section.candidates)

    for section in fit_sections(model, hearing, recording):
        own = section.candidates
        confidence = rescoring.confidence(own, section.trial, np.asarray(model.rescoring))
        kept = confidence >= model.least_confidence
        notes += read(section, moves.decide(section, kept), confidence[kept])
        rows.append(np.stack([own.onset_s, LOWEST_KEY + own.key, confidence], axis=1))
        timbres.append(own.timbre)
        rooms_s.append(float(model.rooms_s[section.fit.room]))
        if options.samples:
            from jaxtrans.models.events import sampling

            draws, accepted = sampling.draw(
                model, recording, proposal, section, options.samples, options.seed
            )
            acceptance.append(accepted)
            for sample, drawn in zip(samples, draws, strict=True):
                sample += read(section, drawn)

    posterior = {"candidates": np.concatenate(rows), "room_s": np.array(rooms_s)}
    if options.parts:
        posterior["timbres"] = np.concatenate(timbres).round(3)
    samples = [reading.ended(sample, recording.duration_s) for sample in samples]
    if acceptance:
        posterior |= {"acceptance": np.array(acceptance)} | sampling.by_chain(samples)
    result = Transcription(
        reading.ended(notes, recording.duration_s),
        duration_s=recording.duration_s,
        tuning_cents=recording.tuning_cents,
        posterior=posterior,
        samples=samples,
    )
    result = with_pedal(result, proposal)
    return with_bends(result, recording, proposal) if options.bends else result


def _delayed(notes: list[Note], latency_s: float, candidates: Candidates) -> list[Note]:
    """Onsets on the user's clock, on which the given notes already are."""
    if not latency_s:
        return notes
    given = candidates.at(candidates.given)

    def delayed(note: Note) -> Note:
        same = np.abs(given.onset_s - note.onset_s) < _SAME_ONSET_S
        if np.any(same & (given.key == note.pitch - LOWEST_KEY)):
            return note
        onset_s = round(max(note.onset_s + latency_s, 0), 4)
        return replace(note, onset_s=min(onset_s, (note.onset_s + note.offset_s) / 2))

    return list(map(delayed, notes))
