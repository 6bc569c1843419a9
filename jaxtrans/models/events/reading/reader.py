"""From the model's places to ``Note``s, with their pitch in cents and their velocity."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float

from jaxtrans.core.masks import extended
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.events.data import Data
from jaxtrans.models.events.decode.candidates import describe, describe_notes
from jaxtrans.models.events.decode.evidence import Evidence
from jaxtrans.models.events.latents import notes_of
from jaxtrans.models.events.network.features import HOP_S
from jaxtrans.models.events.reading import intonation
from jaxtrans.models.events.reading.pedal import PedalRules, with_pedal
from jaxtrans.models.events.reading.timbres import PIANOS, TimbreRules
from jaxtrans.models.events.reading.timing import TimingRules
from jaxtrans.models.events.reading.velocity import VelocityRules, peak_amplitudes
from jaxtrans.models.events.sound import STEP_S, Notes

_ATTACK_STEPS = np.arange(3)  # in which an onset has passed through the window


class ReadingModel(Protocol):
    """The fields of the ``Model`` that read notes."""

    templates: Any
    fades_s: Any
    rooms_s: Any
    timbre: TimbreRules
    timing: TimingRules
    velocity: VelocityRules
    pitch: intonation.PitchRules
    pedal: PedalRules


class Surroundings(NamedTuple):
    """What notes were fitted in. ``totals`` sums the counts of each step from ``first_step`` on."""

    templates: Float[np.ndarray, "key part bin"]
    room: int
    totals: Float[np.ndarray, " step"]
    first_step: int = 0


class PlaceReader(NamedTuple):
    model: ReadingModel
    evidence: Evidence

    def read_latents(self, latents: Mapping[str, Any], data: Data) -> list[Note]:
        notes = notes_of(latents, data)
        templates = np.asarray(latents.get("templates", self.model.templates[0]))
        totals = np.asarray(data.counts, np.float32).sum(axis=1)
        totals = np.append(totals, np.float32(0))  # as in a section, nothing follows the end
        around = Surroundings(templates, int(latents.get("room", 0)), totals)
        given = extended(np.asarray(data.known()), len(notes.key))
        return self.read(notes, around, given, latents.get("confidence"))

    def read(
        self,
        notes: Notes,
        around: Surroundings,
        given: Bool[np.ndarray, " note"],
        confidence: Float[np.ndarray, " note"] | None = None,
    ) -> list[Note]:
        """The living notes. A ``given`` one keeps its key and times."""
        model, evidence, proposal = self.model, self.evidence, self.evidence.proposal
        order = np.lexsort((notes.onset_s, notes.key))
        living = order[notes.alive[order]]
        notes, free = notes.at(living), ~given[living]
        onsets_s, offsets_s = notes.onset_s.astype(float), notes.offset_s.astype(float)
        peaks = peak_amplitudes(notes, model.fades_s)
        velocities = model.velocity.from_loudness(peaks, around.templates[notes.key])
        keys, bends, chances = notes.key, np.zeros(len(living)), np.ones(len(living))
        if proposal is not None:
            heard = describe(proposal, keys, np.round(onsets_s / HOP_S).astype(int))
            bends = intonation.measure_bends(model.pitch, proposal, heard, offsets_s)
            keys = np.where(free, intonation.nearest_keys(model.pitch, heard, bends), keys)
            chances, on_piano = heard.mass.clip(max=1), model.timbre.chance_of(heard, "piano")
            steps = np.round(onsets_s / STEP_S).astype(int)[:, None] - around.first_step
            totals = around.totals.take(steps + _ATTACK_STEPS, mode="clip").mean(axis=1)
            struck = model.velocity.on_piano(heard, peaks, totals, proposal)
            velocities += on_piano * (struck - velocities)
            room_s = float(model.rooms_s[around.room])
            shifted_s = offsets_s + free * model.timing.offset_shifts_s(heard, on_piano, room_s)
            offsets_s = np.maximum(shifted_s, (onsets_s + offsets_s) / 2)
            shifted_s = onsets_s + free * (model.timing.onset_shifts_s(heard) + evidence.latency_s)
            onsets_s = np.minimum(shifted_s, (onsets_s + offsets_s) / 2)
        columns = (
            onsets_s.clip(0).round(4),
            offsets_s.clip(0).round(4),
            LOWEST_KEY + keys,
            velocities.round().clip(1, 127),
            np.where(free, chances if confidence is None else np.asarray(confidence)[living], 1.0),
            (evidence.tuning_cents + 100 * (notes.key + bends - keys)).round(1),
        )
        read = [
            Note(onset_s, offset_s, pitch, loudness, confidence=chance, cents=cents)
            for onset_s, offset_s, pitch, loudness, chance, cents in zip(*columns, strict=True)
        ]
        return [n for n, f in zip(read, free, strict=True) if not (f and model.velocity.is_hum(n))]

    def finish(self, notes: Sequence[Note]) -> Transcription:
        """With what needs all of a recording's notes: their ends, their cents and the pedal."""
        model, evidence, proposal = self.model, self.evidence, self.evidence.proposal
        notes = sorted(ended(notes, evidence.duration_s))
        result = Transcription(
            notes,
            duration_s=evidence.duration_s,
            model="events",
            tuning_cents=evidence.tuning_cents,
        )
        if proposal is None:
            return result
        heard = describe_notes(proposal, notes)
        if read := evidence.read:
            # Voices keep the network's measure, which was trained on them, and so do pianos.
            played = np.maximum(heard.vocal, model.timbre.chance_of(heard, "piano")) < 0.5
            for index in np.flatnonzero(played):
                held = heard.held[index] > 0.5
                notes[index] = intonation.with_refined_cents(model.pitch, notes[index], held, read)
        on_piano = model.timbre.chance_of(heard, *PIANOS) > 0.5
        return with_pedal(model.pedal, replace(result, notes=notes), on_piano, proposal)


def ended(notes: Sequence[Note], duration_s: float) -> list[Note]:
    """Each note stops, at the latest, where its key next sounds or the recording ends."""
    next_s: dict[int, float] = {}
    kept = []
    for note in sorted(notes, key=lambda note: -note.onset_s):
        latest_s = next_s.get(note.pitch, duration_s)
        if note.onset_s < latest_s and note.duration_s > 0:
            kept.append(note if note.offset_s <= latest_s else replace(note, offset_s=latest_s))
            next_s[note.pitch] = note.onset_s
    return kept[::-1]
