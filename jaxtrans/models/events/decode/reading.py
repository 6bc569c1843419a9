"""From the model's places to ``Note``s, with their pitch in cents and their velocity."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.events.data import Data
from jaxtrans.models.events.decode import timing, velocity
from jaxtrans.models.events.decode.candidates import Candidates, describe, measure_bends
from jaxtrans.models.events.decode.pedal import with_pedal
from jaxtrans.models.events.latents import with_latents
from jaxtrans.models.events.network.features import HOP_S
from jaxtrans.models.events.network.proposal import Proposal
from jaxtrans.models.events.sound import Notes

if TYPE_CHECKING:
    from jaxtrans.models.events.model import Model


_SUNG_FLAT_SEMITONES = 0.1  # singers mostly err flat, so a note between keys leans to the upper


class Reader(NamedTuple):
    """Reads places that are timed from ``start_s``, on a spectrogram with these ``totals``.

    ``latency_s`` is how far the user's clock lags behind the network's.
    """

    model: "Model"
    templates: Float[np.ndarray, "key part bin"]
    totals: Float[np.ndarray, " step"] | None = None
    room_s: float = 0.0
    proposal: Proposal | None = None
    tuning_cents: float = 0.0
    start_s: float = 0.0
    latency_s: float = 0.0

    def read(
        self,
        notes: Notes,
        given: Bool[np.ndarray, " note"] | bool = False,
        confidence: Float[np.ndarray, " note"] | None = None,
    ) -> list[Note]:
        """A ``given`` note keeps its key and times. By default confidence is the network's."""
        onsets_s, offsets_s = (self.start_s + each.astype(float) for each in notes[1:3])
        velocities = velocity.from_loudness(self.model, notes, self.templates)
        keys, bends, chances = notes.key, np.zeros(len(onsets_s)), np.ones(len(onsets_s))
        if self.proposal is not None and self.totals is not None:
            free = np.logical_not(given)
            heard = describe(self.proposal, keys, np.round(onsets_s / HOP_S).astype(int))
            bends, chances = measure_bends(self.proposal, heard, offsets_s), heard.mass.clip(max=1)
            keys = np.where(free, nearest_keys(heard, bends), keys)
            force = velocity.heard_force(self.proposal, heard)
            struck = velocity.on_piano(self.model, notes, self.totals, force)
            velocities += heard.share_of("piano") * (struck - velocities)
            shifted_s = offsets_s + free * timing.offset_shifts_s(heard, self.room_s)
            offsets_s = np.maximum(shifted_s, (onsets_s + offsets_s) / 2)
            shifted_s = onsets_s + free * (timing.onset_shifts_s(heard) + self.latency_s)
            onsets_s = np.minimum(shifted_s, (onsets_s + offsets_s) / 2)
        columns = (
            onsets_s.clip(0).round(4),
            offsets_s.clip(0).round(4),
            LOWEST_KEY + keys,
            velocities.round().clip(1, 127),
            np.where(given, 1.0, chances if confidence is None else confidence),
            (self.tuning_cents + 100 * (notes.key + bends - keys)).round(1),
        )
        rows = zip(*(each.tolist() for each in columns), strict=True)
        return [
            Note(onset_s, offset_s, pitch, loudness, confidence=chance, cents=cents)
            for onset_s, offset_s, pitch, loudness, chance, cents in rows
        ]


def nearest_keys(notes: Candidates, bends: Float[np.ndarray, " note"]) -> Int[np.ndarray, " note"]:
    """A voice has no keys, so its note takes the one nearest to the pitch that was measured."""
    nearest = np.round(notes.key + bends + _SUNG_FLAT_SEMITONES).clip(0, NUM_KEYS - 1)
    return np.where(notes.vocal > 0.5, nearest.astype(int), notes.key)


def from_latents(model: "Model", latents: Mapping[str, Any], data: Data) -> Transcription:
    if np.shape(latents.get("alive", ())) != (data.places,):
        raise JaxtransError(f"notes takes one fit or draw, whose alive has shape ({data.places},)")
    notes = Notes(*jax.device_get(with_latents(data.first_notes(), latents)))
    given = False if data.given is None else np.asarray(data.given)[notes.alive]
    proposal = None if data.proposal is None else Proposal.of(data.proposal)
    templates = np.asarray(latents.get("templates", model.templates[0]))
    totals, tuning_cents = np.asarray(data.counts).sum(axis=1), float(data.tuning_cents)
    room_s = float(model.rooms_s[int(latents.get("room", 0))])
    reader = Reader(model, templates, totals, room_s, proposal, tuning_cents)
    result = Transcription(
        ended(reader.read(notes.at(notes.alive), given), data.duration_s),
        duration_s=data.duration_s,
        model=model.name,
        tuning_cents=tuning_cents,
    )
    return result if proposal is None else with_pedal(result, proposal)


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
