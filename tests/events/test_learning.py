from dataclasses import replace

import numpy as np
import pytest
from sounds import RATE, play

import jaxtrans
from jaxtrans import Note, Transcription, events
from jaxtrans.models.events import checking, learning
from jaxtrans.models.events.checking import Passage
from jaxtrans.models.events.network import adaptation

TUNE = [Note(0.3 + 0.4 * k, 0.6 + 0.4 * k, 55 + (5 * k) % 19) for k in range(12)]


def test_a_lone_recording_is_halved_between_its_notes():
    (first,), (second,) = checking.halves([Passage(np.ones(6 * RATE), 0.0, TUNE)])
    assert [note.pitch for note in [*first.notes, *second.notes]][-6:] == [
        note.pitch for note in TUNE[6:]
    ]
    assert first.duration_s + second.duration_s == pytest.approx(6)
    assert second.notes[-1].onset_s + first.duration_s == pytest.approx(TUNE[-1].onset_s)


def test_the_check_scores_notes_as_evaluate_does():
    labels = [
        replace(note, onset_s=note.onset_s + 0.1 * (k % 3 == 0)) for k, note in enumerate(TUNE)
    ]
    sound = play(TUNE)
    usual = jaxtrans.evaluate(Transcription(labels), jaxtrans.transcribe(sound, RATE))["note_f"]
    score = checking.score([(events.Model(), [Passage(sound, 0.0, labels)])])
    assert score.note_f == pytest.approx(usual) == pytest.approx(2 / 3)


def test_what_does_worse_on_the_notes_held_back_is_not_kept(monkeypatch):
    def deaf(network, _):
        return replace(network, bias=network.bias - 40)

    monkeypatch.setattr(adaptation, "adapt", deaf)
    monkeypatch.setattr(learning, "learn_templates", lambda model, _: model.templates[0][::-1])
    with pytest.warns(jaxtrans.JaxtransWarning, match="held back"):
        profile = jaxtrans.learn([(play(TUNE), Transcription(TUNE))] * 2, RATE)
    assert set(profile.arrays) == {"templates", "worth"}
    np.testing.assert_allclose(profile.arrays["templates"], events.Model().templates)


def test_labels_that_lag_move_the_onsets_and_a_profile_keeps_that(monkeypatch):
    monkeypatch.setattr(adaptation, "adapt", lambda network, _: network)
    late = Transcription([replace(note, onset_s=note.onset_s + 0.07) for note in TUNE])
    profile = jaxtrans.learn([(play(TUNE), late)] * 2, RATE)
    found = jaxtrans.transcribe(play(TUNE), RATE, profile=profile)
    assert jaxtrans.evaluate(late, found)["note_f"] == 1
