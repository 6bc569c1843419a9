"""Notes from what the voices did."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxtrans.audio.level import velocity
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.note import Note
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.performance.data import Data

_SITES = ("voice_pitch", "voice_sounding", "voice_age")


def read_notes(
    latents: Mapping[str, Any],
    data: Data,
    keys: Int[np.ndarray, " pitch"],
    block: int,
    rate_hz: int,
    judged_s: float,
) -> Transcription:
    """Velocities come from the site ``voices``, and confidence from ``voice_probability``."""
    if missing := [name for name in _SITES if name not in latents]:
        raise JaxtransError(f"latents must hold {missing[0]}")
    pitch, sounding, age = (np.asarray(latents[name]) for name in _SITES)
    shape, step_s = (len(pitch), block, -1), block / rate_hz
    sound = np.asarray(latents.get("voices", np.asarray(data.audio)[: len(pitch) * block]))
    level = np.ones(len(data.audio)) if data.level is None else np.asarray(data.level)
    levelled = sound.reshape(shape) * level[: len(pitch) * block].reshape(shape)
    power = np.broadcast_to((levelled**2).mean(axis=1), pitch.shape)
    probability = np.asarray(latents.get("voice_probability", np.ones(pitch.shape)))
    notes = []
    for voice in range(pitch.shape[1]):
        for start, limit in pairwise([*np.flatnonzero(age[:, voice] == 0), len(pitch)]):
            stop = start + max(1, int(sounding[start:limit, voice].sum()))
            judged = probability[start:stop, voice][: max(1, round(judged_s / step_s))]
            loudness = velocity(float(power[start:stop, voice].max()))
            key, confidence = keys[pitch[start, voice]], min(1, judged.mean())
            notes.append(Note(start * step_s, stop * step_s, key, loudness, confidence=confidence))
    posterior = {"hop_s": np.array(step_s), "rate_hz": np.array(rate_hz)}
    posterior["voices"] = levelled.reshape(len(pitch) * block, -1).T.astype(np.float32)
    if "period" in latents:
        posterior["bpm"] = 60 / 2 ** np.asarray(latents["period"])
    return Transcription(
        notes,
        duration_s=len(pitch) * step_s,
        tuning_cents=float(data.tuning_cents),
        model="performance",
        posterior=posterior,
    )


def without_attacks(notes: Sequence[Note], attack_s: float, touching_s: float) -> list[Note]:
    """Leave out brief notes. One that runs into a longer note gives it its onset."""
    kept, attack = [], None
    for note in sorted(notes):
        if note.duration_s < attack_s:
            attack = note
            continue
        if attack is not None and note.onset_s < attack.offset_s + touching_s:
            note = replace(note, onset_s=attack.onset_s)
        kept.append(note)
        attack = None
    return kept
