"""Notes from the sites of the model's programs."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxtrans.audio.level import velocity
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.note import Note
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.oscillator.data import Data
from jaxtrans.models.oscillator.model import Model
from jaxtrans.models.oscillator.switching import best_path
from jaxtrans.models.oscillator.transitions import HOLD, ONSET
from jaxtrans.priors.generators import Instrument


def read_notes(model: Model, latents: Mapping[str, Any], data: Data) -> Transcription:
    """From the sites of ``piano_roll``, of ``melody`` or of ``program``."""
    if "sounding" in latents:
        spans = _key_spans(model, np.asarray(latents["sounding"]) > 0)
    elif "event" in latents:
        spans = _line_spans(model, np.asarray(latents["event"]), np.asarray(latents["pitch"]))
    elif fitted := {name: latents[name] for name in Instrument._fields if name in latents}:
        path = best_path(model.replace(**fitted), data, model.keep)
        spans = _line_spans(model, np.asarray(path.event), np.asarray(path.pitch))
    else:
        raise JaxtransError("latents must hold sounding, event and pitch, or an instrument's sites")
    audio, rate_hz = np.asarray(data.audio), data.rate_hz
    notes = [
        Note(
            start / rate_hz,
            stop / rate_hz,
            round(pitch),
            velocity(float(np.mean(audio[start:stop] ** 2))),
            cents=100 * (pitch - round(pitch)) + float(data.tuning_cents),
        )
        for start, stop, pitch in spans
    ]
    return Transcription(
        notes,
        duration_s=len(audio) / rate_hz,
        tuning_cents=float(data.tuning_cents),
        model=model.name,
    )


def _key_spans(model: Model, sounding: np.ndarray) -> Iterator[tuple[int, int, float]]:
    """Each note's first sample, the sample after its last, and its pitch."""
    for key, row in zip(model.keys.tolist(), sounding.T, strict=True):
        for start, stop in np.flatnonzero(np.diff(row, prepend=False, append=False)).reshape(-1, 2):
            yield start, stop, key


def _line_spans(
    model: Model, event: np.ndarray, pitch: np.ndarray
) -> Iterator[tuple[int, int, float]]:
    changes = np.append(np.flatnonzero(event != HOLD), len(event))
    for start in np.flatnonzero(event == ONSET):
        stop = changes[np.searchsorted(changes, start, "right")]
        centre = float(np.median(model.pitches[pitch[start:stop]]))
        yield int(start) * model.block, int(stop) * model.block, centre
