"""Sounds that once gave false notes, each made here."""

import numpy as np
import pytest
from scipy.signal import fftconvolve, lfilter
from sounds import RATE

import jaxtrans
from jaxtrans import Note, events
from jaxtrans.training.simulation import scores, voice

E_FLAT_7 = 99


def flute(notes, *, breath=0.0, tremolo=0.0):
    """``breath`` is the level of noise that rings an octave under each note."""
    rng = np.random.default_rng(0)
    mix = rng.normal(0, 1e-3, round((notes[-1].offset_s + 1) * RATE))
    for note in notes:
        t = np.arange(round(note.duration_s * RATE)) / RATE
        hz, wobble = 440 * 2 ** ((note.pitch - 69) / 12), np.sin(2 * np.pi * 5.3 * t)
        phase = 2 * np.pi * np.cumsum(hz * (1 + 0.02 * tremolo * wobble)) / RATE
        tone = sum(gain * np.sin(k * phase) for k, gain in enumerate((1, 0.25, 0.12, 0.03), 1))
        pipe = [1, -2 * 0.998 * np.cos(np.pi * hz / RATE), 0.998**2]
        under = lfilter([1], pipe, rng.normal(size=len(t)))
        tone = tone * (1 + tremolo * wobble) + breath * under / under.std()
        mix[round(note.onset_s * RATE) :][: len(t)] += tone * np.minimum(
            1, np.minimum(t, t[::-1]) / 0.025
        )
    return mix


def in_a_hall(sound, seed):
    t = np.arange(2 * RATE) / RATE
    tail = np.random.default_rng(seed).normal(size=len(t)) * np.exp(-6.9 * t / 2)
    return sound + 0.7 * fftconvolve(sound, tail / np.linalg.norm(tail))[: len(sound)]


def test_the_breath_under_a_flute_is_not_a_note_an_octave_down():
    pitches = [76, 81, 79, 77, 83, 76, 80, 84, 78, 76, 81, 77]
    notes = [Note(0.4 + 0.25 * k, 0.62 + 0.25 * k, pitch) for k, pitch in enumerate(pitches)]
    found = jaxtrans.transcribe(flute(notes, breath=0.07), RATE)
    assert [note.pitch for note in found] == pitches


@pytest.mark.parametrize("hall", [0, 1])
def test_a_long_flute_note_that_throbs_in_a_hall_is_one_note(hall):
    notes = [Note(0.4 + 2 * k, 2.3 + 2 * k, pitch) for k, pitch in enumerate([69, 76, 81, 74])]
    found = jaxtrans.transcribe(in_a_hall(flute(notes, tremolo=0.35), hall), RATE)
    while_playing = [note.pitch for note in found if note.onset_s < notes[-1].offset_s]
    assert while_playing == [note.pitch for note in notes]


def test_a_beep_far_above_a_solo_singer_is_no_note():
    tune = [scores.Cue(0.3 + 0.6 * k, 0.8 + 0.6 * k, 57 + (3 * k) % 8, 0.7) for k in range(12)]
    sound = voice.sing(np.random.default_rng(1), tune, None).sound.copy()
    time_s = np.arange(RATE // 2) / RATE
    beep = np.sin(2 * np.pi * 440 * 2 ** ((E_FLAT_7 - 69) / 12) * time_s) * np.exp(-4 * time_s)
    sound[4 * RATE :][: len(beep)] += 2 * sound.std() * beep
    trusting = events.Model(confidence=events.ConfidenceRules(stray_nats=0.0))
    assert E_FLAT_7 in {note.pitch for note in jaxtrans.transcribe(sound, RATE, model=trusting)}
    found = jaxtrans.transcribe(sound, RATE)
    assert len(found) >= 10
    assert max(note.pitch for note in found) < 70
