"""Real recordings as players: a stretch of one, at another speed, with its labels moved to suit."""

import pickle
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soxr
from numpy.random import Generator

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.training.simulation.scores import CLIP_S
from jaxtrans.training.simulation.takes import CLIP_SAMPLES, Doubt, Take

_FILE = "labelled.pickle"
_SHIFTS = {"piano": (-5, 5), "voice": (-6, 4)}  # semitones, beyond which it is another instrument


def save_takes(takes: Sequence[Take], bank: Path) -> None:
    (bank / _FILE).write_bytes(pickle.dumps(takes))


def load_takes(bank: Path) -> list[Take]:
    return pickle.loads((bank / _FILE).read_bytes()) if (bank / _FILE).exists() else []


def replay(rng: Generator, whole: Take) -> Take:
    """``whole`` is of any length, and in tune with A at 440 Hz."""
    shift = int(rng.integers(*_SHIFTS[whole.timbre], endpoint=True))
    speed = 2 ** (shift / 12)
    size = round(speed * CLIP_SAMPLES)
    start = int(rng.integers(max(1, len(whole.sound) - size)))
    sound = soxr.resample(whole.sound[start : start + size], RATE_HZ * speed, RATE_HZ)
    start_s = start / RATE_HZ
    stop_s = start_s + speed * CLIP_S

    def moved(time_s: float) -> float:
        return (time_s - start_s) / speed

    notes = [
        note._replace(
            onset_s=moved(note.onset_s),
            offset_s=moved(note.offset_s),
            pitch=note.pitch + shift,
            contour=note.contour and ((note.contour[0] - start_s) / speed, note.contour[1] + shift),
        )
        for note in whole.notes
        if note.offset_s > start_s and note.onset_s < stop_s
    ]
    doubts = [
        Doubt(moved(first_s), moved(last_s), pitch and pitch + shift, onsets)
        for first_s, last_s, pitch, onsets in whole.doubts
        if last_s > start_s and first_s < stop_s
    ]
    sound = np.pad(sound, (0, CLIP_SAMPLES))[:CLIP_SAMPLES]
    return whole._replace(sound=sound, notes=notes, doubts=doubts)
