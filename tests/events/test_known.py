"""What a user tells the default model: given notes, notes ruled out, and labelled recordings."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile
from sounds import RATE, TUNE, assert_same_notes, play

import jaxtrans
from jaxtrans import Note, events
from jaxtrans.audio.recording import Recording
from jaxtrans.core.music.pitch import LOWEST_KEY
from jaxtrans.models.events.network import adaptation
from jaxtrans.models.events.network.architecture import Planes
from jaxtrans.models.events.network.features import HOP_S
from jaxtrans.models.family import TrainingExample

SOUND = play(TUNE)


def test_a_given_note_is_in_the_result_and_in_every_draw():
    unheard = Note(1.0, 1.5, 88, 30)
    found = jaxtrans.transcribe(SOUND, RATE, given=[unheard], samples=8)
    assert_same_notes(found, [*TUNE, unheard])
    assert all(unheard in notes for notes in (found.notes, *found.samples))


def test_a_note_ruled_out_is_in_neither():
    found = jaxtrans.transcribe(SOUND, RATE, ruled_out=TUNE[1:2], samples=8)
    assert_same_notes(found, TUNE[:1] + TUNE[2:])
    for draw in found.samples:
        assert not [n for n in draw if n.pitch == 64 and abs(n.onset_s - 1) < 0.07]


@pytest.mark.slow
def test_draws_are_seeded_and_mostly_hold_the_sure_notes():
    first, again, other = (
        jaxtrans.transcribe(SOUND, RATE, samples=8, seed=seed) for seed in (1, 1, 2)
    )
    assert first.samples == again.samples != other.samples
    truth = jaxtrans.Transcription(TUNE)
    scores = [jaxtrans.evaluate(truth, jaxtrans.Transcription(each)) for each in first.samples]
    assert np.mean([each["note_f"] for each in scores]) > 0.85


def test_given_notes_that_lag_move_the_others_with_them():
    notes = [Note(0.3 + 0.4 * k, 0.6 + 0.4 * k, 60 + k) for k in range(16)]
    late = [note.shifted(0.04) for note in notes]
    found = jaxtrans.transcribe(play(notes), RATE, given=late[::2])
    assert_same_notes(found, late, onset_s=0.015)


@pytest.mark.slow
def test_learn_teaches_the_network_a_convention_and_a_profile_keeps_it(tmp_path):
    def melody(seed):
        pitches = np.random.default_rng(seed).integers(55, 76, 18).tolist()
        return [Note(0.3 + 0.4 * k, 0.6 + 0.4 * k, pitch) for k, pitch in enumerate(pitches)]

    def early(notes):
        return jaxtrans.Transcription([replace(n, onset_s=n.onset_s - 0.04) for n in notes])

    paths = [tmp_path / f"{seed}.wav" for seed in range(5)]
    for seed, path in enumerate(paths):
        soundfile.write(path, play(melody(seed)), RATE)
    jaxtrans.learn([(path, early(melody(seed))) for seed, path in enumerate(paths)]).save(
        tmp_path / "own.npz"
    )
    model = events.Model().with_profile(tmp_path / "own.npz")
    found = jaxtrans.transcribe(play(melody(9)), RATE, model=model)
    assert_same_notes(found, early(melody(9)).notes, onset_s=0.025)


def test_a_label_between_keys_is_taught_on_the_key_that_is_heard_with_its_exact_pitch():
    played = [Note(0.3 + 0.4 * k, 0.6 + 0.4 * k, 55 + k) for k in range(12)]
    labels = [replace(note, pitch=note.pitch + 1, cents=-45) for note in played]
    with Recording(play(played), RATE) as recording:
        example = TrainingExample(recording, labels, velocities=False)
        (taught,) = adaptation.excerpts(events.Model().network, example)
    planes = Planes(*taught.targets.planes)
    for note in played:
        middle = round((note.onset_s + 0.15) / HOP_S), note.pitch - LOWEST_KEY
        assert planes.sounding[middle] == 1
        assert planes.bend[middle] == pytest.approx(0.55, abs=0.1)
