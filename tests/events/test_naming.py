"""Naming a single line by its harmonics."""

import numpy as np
import pytest
from sounds import RATE

import jaxtrans
from jaxtrans import Note
from jaxtrans.audio.recording import Recording
from jaxtrans.models.parts.harmonics import describe_note

NUMBERS = np.arange(1, 21)


def melody(lowest, gains, vibrato_cents=0, resonance=0.0):
    """A body's ``resonance`` makes each harmonic rise and fall with the vibrato."""
    t = np.arange(round(0.6 * RATE)) / RATE
    gate = np.minimum(1, np.minimum(t, t[::-1]) / 0.04)
    notes = [np.zeros(RATE // 4)]
    for step in (0, 2, 4, 5, 7, 5, 4, 0):
        semitones = lowest + step - 69 + vibrato_cents / 100 * np.sin(2 * np.pi * 5.5 * t)
        hz = 440 * 2 ** (semitones / 12) * NUMBERS[:, None]
        body = (hz < 7500) * np.exp(resonance * np.sin(70 * np.log(hz)))
        notes.append(gate * (gains @ (body * np.sin(2 * np.pi * hz.cumsum(axis=1) / RATE))))
    sound = 0.1 * np.concatenate(notes)
    return sound + np.random.default_rng(0).normal(0, 3e-4, len(sound))


@pytest.mark.parametrize(
    ("name", "lowest", "gains", "manner"),
    [
        ("clarinet", 53, np.where(NUMBERS % 2, 1, 0.03) / NUMBERS * np.exp(-NUMBERS / 10), {}),
        ("flute", 77, 0.2 ** (NUMBERS - 1.0), {"vibrato_cents": 12, "resonance": 0.2}),
        ("violin", 62, 1 / NUMBERS, {"vibrato_cents": 25, "resonance": 0.8}),
    ],
)
def test_a_line_is_named_for_its_textbook_spectrum(name, lowest, gains, manner):
    found = jaxtrans.transcribe(melody(lowest, gains, **manner), RATE, instruments="auto")
    assert {note.instrument for note in found} == {name}


@pytest.mark.parametrize("note", [Note(0, 0, 21), Note(0.1, 0.2, 108, cents=50), Note(9, 10, 60)])
def test_a_note_at_any_edge_has_finite_features(note):
    with Recording(melody(60, 1 / NUMBERS), RATE) as recording:
        assert np.isfinite(describe_note(recording, note)).all()
