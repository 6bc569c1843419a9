"""Between the kernels' records and the program's sites."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxtrans.models.events.sound import Acoustics, Notes


def as_latents(notes: Notes, acoustics: Acoustics, room: Array) -> dict[str, Array]:
    return {
        "alive": notes.alive.astype(jnp.int32),
        "key": notes.key,
        "onset_s": notes.onset_s,
        "length_s": notes.offset_s - notes.onset_s,
        "held": notes.held,
        "amplitude": notes.amplitude,
        "templates": acoustics.templates,
        "noise": acoustics.noise,
        "room": room,
    }


def with_latents(notes: Notes, latents: Mapping[str, Any]) -> Notes:
    """The notes, with any of their sites replaced."""
    changed = notes._replace(**{name: latents[name] for name in Notes._fields if name in latents})
    if "onset_s" in latents or "length_s" in latents:
        length_s = latents.get("length_s", notes.offset_s - notes.onset_s)
        changed = changed._replace(offset_s=changed.onset_s + length_s)
    return changed._replace(alive=changed.alive != 0)
