"""From the model's places to ``Note``s, with their pitch in cents and their velocity."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.note import Note
from jaxtrans.core.pitch import LOWEST_KEY
from jaxtrans.core.transcription import Transcription
from jaxtrans.models.events import velocity
from jaxtrans.models.events.candidates import describe, measure_bends
from jaxtrans.models.events.data import Data
from jaxtrans.models.events.features import HOP_S
from jaxtrans.models.events.latents import with_latents
from jaxtrans.models.events.pedal import with_pedal
from jaxtrans.models.events.proposal import Proposal
from jaxtrans.models.events.sound import Notes

if TYPE_CHECKING:
    from jaxtrans.models.events.model import Model


def from_latents(model: "Model", latents: Mapping[str, Any], data: Data) -> Transcription:
    if np.shape(latents.get("alive", ())) != (data.places,):
        raise JaxtransError(f"notes takes one fit or draw, whose alive has shape ({data.places},)")
    notes = Notes(*jax.device_get(with_latents(data.first_notes(), latents)))
    given = np.zeros(data.places, bool) if data.given is None else np.asarray(data.given)
    notes, given = notes.at(notes.alive), given[notes.alive]
    templates = np.asarray(latents.get("templates", model.templates[0]))
    proposal = None if data.proposal is None else Proposal.of(data.proposal)
    tuning_cents = float(data.tuning_cents)
    read = as_notes(notes, velocity.from_loudness(model, notes, templates), proposal, tuning_cents)
    read = [replace(n, confidence=1.0) if sure else n for n, sure in zip(read, given, strict=True)]
    result = Transcription(
        ended(read, data.duration_s),
        duration_s=data.duration_s,
        model=model.name,
        tuning_cents=tuning_cents,
    )
    return result if proposal is None else with_pedal(result, proposal)


def as_notes(
    notes: Notes,
    velocities: Float[np.ndarray, " note"],
    proposal: Proposal | None = None,
    tuning_cents: float = 0.0,
    confidence: Float[np.ndarray, " note"] | None = None,
) -> list[Note]:
    """``notes`` are on the proposal's clock. By default their confidence is the network's."""
    onsets_s, offsets_s = (np.maximum(s.astype(float), 0).round(4) for s in notes[1:3])
    cents, chances = np.full(len(onsets_s), tuning_cents), np.ones(len(onsets_s))
    if proposal is not None:
        heard = describe(proposal, notes.key, np.round(onsets_s / HOP_S).astype(int))
        cents += 100 * measure_bends(proposal, heard, offsets_s)
        velocities = velocity.with_force(velocities, proposal, heard)
        chances = np.minimum(heard.mass, 1)
    columns = (
        onsets_s,
        offsets_s,
        LOWEST_KEY + notes.key,
        velocities.round().clip(1, 127),
        chances if confidence is None else confidence,
        cents.round(1),
    )
    rows = zip(*(each.tolist() for each in columns), strict=True)
    return [
        Note(onset_s, offset_s, pitch, loudness, confidence=chance, cents=measured)
        for onset_s, offset_s, pitch, loudness, chance, measured in rows
    ]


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
