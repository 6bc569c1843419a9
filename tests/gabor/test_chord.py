import numpy as np
import pytest
import soxr
from sounds import RATE, assert_same_notes, play, tone

import jaxtrans
from jaxtrans import JaxtransError, JaxtransWarning, Note, Transcription, gabor
from jaxtrans.models.gabor.decode.summary import chains_disagree

pytestmark = pytest.mark.filterwarnings("ignore:.*chains disagree")


def test_a_chord_gives_its_notes_their_sounds_and_the_posterior(tmp_path):
    parts = [0.1 * tone(52, 0.54, cents=14), 0.1 * tone(61, 0.54), 0.1 * tone(70, 0.54)]
    found = jaxtrans.chord(sum(parts), RATE, draws=64)
    assert [note.pitch for note in found] == [52, 61, 70]
    posterior = found.posterior
    assert 0.9 < posterior["count"][3] < 1
    assert np.all(posterior["r_hat"] < 1.2)
    assert found.notes[0].cents == pytest.approx(14, abs=3)
    np.testing.assert_allclose(posterior["cents_interval"].T, [[5214, 6100, 7000]] * 2, atol=9)
    for part, heard in zip(parts, posterior["audio"], strict=True):
        true = soxr.resample(part, RATE, posterior["rate_hz"])
        assert np.var(true[: len(heard)] - heard[: len(true)]) < 0.05 * true.var()
    assert np.all(posterior["amplitudes"][:, 1, 0] > 1.5 * posterior["amplitudes"][:, 8, 0])
    found.save(tmp_path / "chord.json")
    assert jaxtrans.load(tmp_path / "chord.json") == found
    assert len(jaxtrans.chord(sum(parts), RATE, notes=2, draws=32)) == 2


def test_the_piano_prior_measures_a_stiff_string():
    number, time = np.arange(1, 13)[:, None], np.arange(8640) / RATE
    hz = 220 * number * np.sqrt((1 + 6e-4 * number**2) / (1 + 6e-4))
    audio = (np.sin(2 * np.pi * hz * time) / number).sum(axis=0)
    found = jaxtrans.chord(audio, RATE, prior="piano", draws=32)
    assert [note.pitch for note in found] == [57]
    assert found.posterior["stiffness"][0] == pytest.approx(6e-4, rel=0.25)


def test_the_papers_flat_prior_finds_a_note_that_it_is_told_of():
    found = jaxtrans.chord(tone(64, 0.54), RATE, notes=1, prior="flat", draws=32)
    assert [note.pitch for note in found] == [64]


@pytest.mark.parametrize("audio", [np.zeros(8000), np.random.default_rng(0).normal(size=8000)])
def test_silence_and_noise_give_no_notes(audio):
    with pytest.warns(JaxtransWarning, match="empty"):
        assert len(jaxtrans.chord(audio, RATE, draws=32)) == 0


def test_what_is_no_chord_is_refused():
    with pytest.raises(JaxtransError, match="transcribe --model gabor"):
        jaxtrans.chord(tone(60, 3), RATE)
    with pytest.raises(JaxtransError, match="from 1 to 8"):
        jaxtrans.chord(tone(60, 0.5), RATE, notes=0)
    with pytest.raises(JaxtransError, match=r"gabor\.Model"):
        jaxtrans.chord(tone(60, 0.5), RATE, model="events")


def test_a_model_and_an_excerpt_choose_what_is_heard():
    audio = play([Note(0.0, 1.5, 50), Note(2.0, 3.0, 62), Note(2.0, 3.0, 69)])
    excerpt = {"start_s": 2.1, "end_s": 2.9, "draws": 32}
    found = jaxtrans.chord(audio, RATE, **excerpt)
    assert [(note.pitch, note.onset_s) for note in found] == [(62, 2.1), (69, 2.1)]
    assert len(jaxtrans.chord(audio, RATE, model=gabor.Model(most_notes=1), **excerpt)) == 1


def test_a_chord_that_the_model_plays_is_heard_again():
    score = Transcription([Note(0.0, 1.0, pitch) for pitch in (55, 64, 70)])
    played = jaxtrans.synth(score, model="gabor")
    found = jaxtrans.chord(played.audio, played.rate, start_s=0.1, end_s=0.9, draws=32)
    assert [note.pitch for note in found] == [55, 64, 70]
    assert len(jaxtrans.synth(model=gabor.Model().with_count(2), duration_s=3).transcription) == 6


def test_chains_that_hold_different_notes_are_reported():
    arrays = {
        "r_hat": np.ones(1),
        "draws.cents": np.full((2, 8, 1), 6000.0),
        "draws.present": np.ones((2, 8, 1), bool),
        "draws.count": np.ones((2, 8)),
    }
    assert not chains_disagree(arrays)
    arrays["draws.present"][1] = False
    assert chains_disagree(arrays)


@pytest.mark.slow
def test_a_piece_is_cut_into_chords_and_held_notes_are_joined():
    notes = [Note(0.2, 1.6, 55), Note(0.9, 1.6, 64), Note(1.9, 2.4, 69)]
    found = jaxtrans.transcribe(play(notes), RATE, model=gabor.Model())
    assert_same_notes(found, notes, onset_s=0.06)
