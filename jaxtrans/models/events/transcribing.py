"""A whole recording's notes: the generative model decides among what the network proposed."""

import numpy as np

from jaxtrans.audio.recording import Recording
from jaxtrans.core.music.instruments import TIMBRES
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.events import moves
from jaxtrans.models.events.decode import reading, rescoring
from jaxtrans.models.events.decode.bends import with_bends
from jaxtrans.models.events.decode.intonation import with_cents
from jaxtrans.models.events.decode.listening import Hearing
from jaxtrans.models.events.decode.pedal import with_pedal
from jaxtrans.models.events.decode.sections import FIRST_MASS, fit_sections
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.network.proposal import Proposal
from jaxtrans.models.events.sound import STEP_S
from jaxtrans.models.family import Options

_AT_THE_CUT_S, _FAINTEST_AT_THE_CUT = 0.02, 25  # the second is a velocity


def transcribe(
    model: Model, recording: Recording, proposal: Proposal, options: Options
) -> Transcription:
    hearing = Hearing.of(proposal, FIRST_MASS, options.given, options.ruled_out)
    notes: list[Note] = []
    samples: list[list[Note]] = [[] for _ in range(options.samples)]
    rows, timbres = [np.zeros((0, 3))], [np.zeros((0, len(TIMBRES)))]
    rooms_s, acceptance = [], []

    for section in fit_sections(model, hearing, recording):
        own, fit, start_s = section.candidates, section.fit, section.chunk.start * STEP_S
        rooms_s.append(float(model.rooms_s[fit.room]))
        reader = reading.Reader(
            model,
            fit.templates,
            fit.totals,
            rooms_s[-1],
            proposal,
            recording.tuning_cents,
            start_s,
            hearing.latency_s,
        )
        confidence = rescoring.confidence(own, section.trial, np.asarray(model.rescoring))
        kept = confidence >= model.least_confidence
        notes += reader.read(moves.decide(section, kept), own.given[kept], confidence[kept])
        rows.append(np.stack([own.onset_s, LOWEST_KEY + own.key, confidence], axis=1))
        timbres.append(own.timbre)
        if options.samples:
            from jaxtrans.models.events import sampling

            draws, accepted = sampling.draw(model, recording, proposal, section, options)
            acceptance.append(accepted)
            for sample, drawn in zip(samples, draws, strict=True):
                living = np.flatnonzero(drawn.alive)
                sample += reader.read(drawn.at(living), section.layout.given[living])

    posterior = {"candidates": np.concatenate(rows), "room_s": np.array(rooms_s)}
    if options.parts:
        posterior["timbres"] = np.concatenate(timbres).round(3)
    samples = [reading.ended(sample, recording.duration_s) for sample in samples]
    if acceptance:
        posterior |= {"acceptance": np.array(acceptance)} | sampling.by_chain(samples)
    result = Transcription(
        reading.ended([note for note in notes if not _is_background(note)], recording.duration_s),
        duration_s=recording.duration_s,
        tuning_cents=recording.tuning_cents,
        posterior=posterior,
        samples=samples,
    )
    result = with_pedal(with_cents(result, recording, proposal), proposal)
    return with_bends(result, recording, proposal) if options.bends else result


def _is_background(note: Note) -> bool:
    """Where a recording begins, a faint steady sound such as hum seems to begin too."""
    return note.onset_s < _AT_THE_CUT_S and note.velocity < _FAINTEST_AT_THE_CUT
