"""Sounds that once gave false notes, each made here."""

import numpy as np
from sounds import RATE

import jaxtrans
from jaxtrans import events
from jaxtrans.training.simulation import scores, voice

E_FLAT_7 = 99


def test_a_beep_far_above_a_solo_singer_is_no_note():
    tune = [scores.Event(0.3 + 0.6 * k, 0.8 + 0.6 * k, 57 + (3 * k) % 8, 0.7) for k in range(12)]
    sound = voice.sing(np.random.default_rng(1), tune, None).sound.copy()
    time_s = np.arange(RATE // 2) / RATE
    beep = np.sin(2 * np.pi * 440 * 2 ** ((E_FLAT_7 - 69) / 12) * time_s) * np.exp(-4 * time_s)
    sound[4 * RATE :][: len(beep)] += 2 * sound.std() * beep
    trusting = events.Model(confidence=events.ConfidenceRules(stray_nats=0.0))
    assert E_FLAT_7 in {note.pitch for note in jaxtrans.transcribe(sound, RATE, model=trusting)}
    found = jaxtrans.transcribe(sound, RATE)
    assert len(found) >= 10
    assert max(note.pitch for note in found) < 70
