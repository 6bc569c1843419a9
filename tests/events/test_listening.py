"""What the default model must hear in plain signals."""

import numpy as np
import pytest
from sounds import RATE, TUNE, assert_same_notes, play

import jaxtrans
from jaxtrans import JaxtransWarning, Note, events
from jaxtrans.audio.recording import Recording
from jaxtrans.models.events.network import proposal
from jaxtrans.models.events.network.proposal import propose

NETWORK = events.Model().network


def hear(notes, *, bends=False, **timbre):
    return jaxtrans.transcribe(play(notes, **timbre), RATE, bends=bends)


def test_one_bright_low_note_is_one_note():
    notes = [Note(0.3, 1.8, 36)]
    assert_same_notes(hear(notes, slope=0.4), notes)


@pytest.mark.parametrize("pitch", [60, 69, 84])
def test_a_pure_tone_is_a_note(pitch):
    sine = np.sin(2 * np.pi * 440 * 2 ** ((pitch - 69) / 12) * np.arange(2 * RATE) / RATE)
    assert_same_notes(jaxtrans.transcribe(sine, RATE), [Note(0, 2, pitch)], offset_s=0.05)


def test_a_true_octave_is_two_notes():
    notes = [Note(0.3, 1.5, 48), Note(0.3, 1.5, 60)]
    assert_same_notes(hear(notes), notes)


def test_fast_repeats_are_all_found():
    notes = [Note(0.3 + k / 10, 0.39 + k / 10, 67) for k in range(12)]
    assert_same_notes(hear(notes, decay=5), notes, onset_s=0.03)


def test_notes_of_60_ms_are_kept():
    notes = [Note(0.3 + k / 5, 0.36 + k / 5, pitch) for k, pitch in enumerate([60, 67, 72, 55, 79])]
    assert_same_notes(hear(notes), notes, offset_s=0.05)


def test_a_long_note_across_every_kind_of_edge_stays_one():
    notes = [Note(27.0, 35.0, 57)]  # the network's chunk and the fit's section both end at 30.72 s
    assert_same_notes(hear(notes, decay=0), notes, offset_s=0.1)


def test_a_note_from_the_first_sample_to_the_last():
    notes = [Note(0.0, 1.0, 69)]
    assert_same_notes(hear(notes, seconds=1.0, decay=0), notes, offset_s=0.06)


def test_wide_vibrato_is_one_note_with_a_bend():
    notes = [Note(0.3, 2.3, 64)]
    found = hear(notes, decay=0, vibrato_cents=70, bends=True)
    assert_same_notes(found, notes)
    times_s, cents = np.array(found.notes[0].bends[5:-5]).T
    np.testing.assert_allclose(
        cents, 70 * np.sin(2 * np.pi * 5.5 * (found.notes[0].onset_s + times_s - 0.3)), atol=20
    )


def test_tremolo_is_one_note_with_no_bend():
    notes = [Note(0.3, 2.3, 64)]
    found = hear(notes, decay=0, tremolo=0.4, bends=True)
    assert_same_notes(found, notes)
    assert found.notes[0].bends == ()


@pytest.mark.parametrize("kind", ["noise", "drums"])
def test_unpitched_sound_has_no_notes(kind):
    time_s = np.arange(4 * RATE) / RATE
    sound = np.random.default_rng(0).normal(size=len(time_s))
    if kind == "drums":
        age_s = time_s % 0.5
        kick = np.sin(2 * np.pi * (45 * age_s - 3 * np.exp(-age_s / 0.03))) * np.exp(-age_s / 0.06)
        sound = np.where(
            time_s % 1 < 0.5, 3 * kick, sound * np.exp(-age_s / 0.05)
        ) + 0.2 * sound * np.exp(-(time_s % 0.25) / 0.01)
    with pytest.warns(JaxtransWarning, match="no notes"):
        assert len(jaxtrans.transcribe(sound, RATE)) == 0


def test_velocity_follows_loudness():
    played = [40, 60, 90, 120]
    found = hear([Note(0.3 + k, 1.0 + k, 60, velocity) for k, velocity in enumerate(played)])
    ratios = np.array([note.velocity for note in found]) / played
    assert len(ratios) == 4
    assert ratios.max() / ratios.min() < 1.25


def test_the_proposal_does_not_depend_on_where_chunks_are_cut():
    with Recording(play(TUNE), RATE) as recording:
        whole, cut = propose(NETWORK, recording), propose(NETWORK, recording, 90)
    np.testing.assert_allclose(whole.dense.astype(int), cut.dense, atol=1)


def test_silence_is_skipped_and_changes_nothing(monkeypatch):
    sound = np.concatenate([play(TUNE), np.zeros(30 * RATE), play(TUNE)])
    heard, usual = [], proposal.map_batched

    def counted(kernel, shared, items):
        return usual(kernel, shared, (heard.append(1) or item for item in items))

    monkeypatch.setattr(proposal, "map_batched", counted)
    later = [note.shifted(33.8) for note in TUNE]
    assert_same_notes(jaxtrans.transcribe(sound, RATE), TUNE + later)
    assert len(heard) == 2  # of four chunks
