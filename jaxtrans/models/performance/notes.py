"""Notes from what the voices did."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxtrans.audio.level import velocity
from jaxtrans.core.music.note import Note
from jaxtrans.models.performance.voices import Voices


def read_notes(
    voices: Voices,
    latents: Mapping[str, Any],
    power: Float[np.ndarray, "block voice"],
    keys: Int[np.ndarray, " pitch"],
    step_s: float,
    judged_s: float,
) -> list[list[Note]]:
    """Each voice's notes. Their confidence comes from ``voice_probability``, if that is there."""
    pitch, sounding, age = (np.asarray(each)[: len(power)] for each in voices[:3])
    probability = np.asarray(latents.get("voice_probability", np.ones(pitch.shape)))
    notes: list[list[Note]] = [[] for _ in pitch.T]
    for voice, own in enumerate(notes):
        for start, limit in pairwise([*np.flatnonzero(age[:, voice] == 0), len(pitch)]):
            stop = start + max(1, int(sounding[start:limit, voice].sum()))
            judged = probability[start:stop, voice][: max(1, round(judged_s / step_s))]
            loudness = velocity(float(power[start:stop, voice].max()))
            key, confidence = keys[pitch[start, voice]], min(1, judged.mean())
            own.append(Note(start * step_s, stop * step_s, key, loudness, confidence=confidence))
    return notes


def without_attacks(notes: Sequence[Note], attack_s: float, touching_s: float) -> list[Note]:
    """Leave out a voice's brief notes. One that runs into a longer note gives it its onset."""
    kept, attack = [], None
    for note in notes:
        if note.duration_s < attack_s:
            attack = note
            continue
        if attack is not None and note.onset_s < attack.offset_s + touching_s:
            note = replace(note, onset_s=attack.onset_s)
        kept.append(note)
        attack = None
    return kept
