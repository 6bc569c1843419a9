"""From chords to notes."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxtrans.audio.level import velocity
from jaxtrans.core.music.note import Note
from jaxtrans.models.gabor.data import Data
from jaxtrans.models.gabor.decode.segments import Draws, Segment
from jaxtrans.models.gabor.decode.summary import ChordEstimate, summarise
from jaxtrans.models.gabor.hyperparameters import Hyperparameters
from jaxtrans.models.gabor.likelihood.atoms import HOP
from jaxtrans.models.gabor.likelihood.bands import RATE_HZ
from jaxtrans.models.gabor.tones import Tones, timbre_of, tones_from


def notes_of_draw(model: Hyperparameters, sites: Mapping[str, Any], data: Data) -> list[Note]:
    tones = tones_from(model, sites)
    living = Tones(np.asarray(tones.rows)[np.asarray(tones.alive)])
    each = zip(living.pitch, np.exp(timbre_of(model, living)["log_power"]), strict=True)
    return [_note(pitch, float(data.tuning), (0, data.end_s), power, 1.0) for pitch, power in each]


def notes_of_chord(
    chord: ChordEstimate, tuning: float, loud_level: float, span_s: tuple[float, float]
) -> Iterator[Note]:
    powers = ((chord.amplitudes / loud_level) ** 2).sum(axis=2).max(axis=1) / 2
    for pitch, power, confidence in zip(chord.pitch, powers, chord.confidence, strict=True):
        yield _note(pitch, tuning, span_s, power, confidence)


def notes_of_segments(
    model: Hyperparameters, sampled: Iterable[tuple[Segment, Draws]]
) -> list[Note]:
    """Each segment is a chord. A note ends where it fades, and a held one joins the one before."""
    rules, notes = model.reading, list[Note]()
    last: dict[int, tuple[int, float]] = {}  # each pitch's latest note, and how loud it ended
    for segment, draws in sampled:
        start, data, loud_level = segment
        chord = summarise(model, data, draws, -(-len(data.audio) // HOP) + 1)
        levels = np.linalg.norm(chord.amplitudes, axis=2)[:, : max(2, len(data.audio) // HOP)]
        span_s = start / RATE_HZ, segment.stop / RATE_HZ
        found = notes_of_chord(chord, data.tuning, loud_level, span_s)
        for note, level in zip(found, levels, strict=True):
            lasting = np.flatnonzero(level >= rules.faded * level.max())[-1] + 1
            if lasting < len(level):
                note = replace(note, offset_s=note.onset_s + (lasting - 0.5) * HOP / RATE_HZ)
            index, ended = last.get(note.pitch, (-1, 0.0))
            is_held = level[: rules.attack_atoms].max() < rules.restruck * ended
            if is_held and notes[index].offset_s == note.onset_s:
                notes[index] = replace(notes[index], offset_s=note.offset_s)
            else:
                index = len(notes)
                notes.append(note)
            last[note.pitch] = index, level[-rules.release_atoms :].mean()
    return notes


def _note(
    pitch: float, tuning: float, span_s: tuple[float, float], power: float, confidence: float
) -> Note:
    """On the nearest key of an instrument that is ``tuning`` semitones from A4 = 440 Hz."""
    key = min(max(round(pitch - tuning), 0), 127)
    return Note(*span_s, key, velocity(power), confidence=confidence, cents=100 * (pitch - key))
