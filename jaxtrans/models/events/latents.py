"""Between the kernels' records and the program's sites."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.models.events.data import Data
from jaxtrans.models.events.sound import Acoustics, Kit, Notes


def as_sites(notes: Notes) -> dict[str, Any]:
    return {
        "alive": notes.alive.astype(np.int32),
        "key": notes.key,
        "onset_s": notes.onset_s,
        "length_s": notes.offset_s - notes.onset_s,
        "held": notes.held,
        "amplitude": notes.amplitude,
    }


def as_latents(notes: Notes, acoustics: Acoustics, room: AnyArray) -> dict[str, Any]:
    sites = {"templates": acoustics.templates, "noise": acoustics.noise, "room": room}
    return as_sites(notes) | sites | kit_sites(acoustics.kit)


def kit_sites(kit: Kit | None) -> dict[str, Any]:
    return {"stroke_amplitude": kit.amplitude, "kit_templates": kit.templates} if kit else {}


def notes_of(latents: Mapping[str, Any], data: Data) -> Notes:
    """On the host. A site that the latents lack keeps its value in ``data.start``."""
    shape = np.shape(latents.get("alive", ()))
    if data.counts.ndim > 2 or len(shape) != 1 or shape[0] < data.places:
        raise JaxtransError(f"this takes one fit or draw, whose alive has shape ({data.places},)")
    sites = {name: np.asarray(each) for name, each in latents.items()}
    return with_latents(Notes(*map(np.asarray, data.first_notes())), sites)


def with_latents(notes: Notes, latents: Mapping[str, Any]) -> Notes:
    """The notes, with any of their sites replaced."""
    changed = notes._replace(**{name: latents[name] for name in Notes._fields if name in latents})
    if "onset_s" in latents or "length_s" in latents:
        length_s = latents.get("length_s", notes.offset_s - notes.onset_s)
        changed = changed._replace(offset_s=changed.onset_s + length_s)
    return changed._replace(alive=changed.alive != 0)
