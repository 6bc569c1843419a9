from dataclasses import replace

import numpy as np
import pytest
from sounds import RATE, TUNE, assert_same_notes, play

import jaxtrans
from jaxtrans import JaxtransError, Note, Transcription, factorization
from jaxtrans.formats.profiles import shipped_arrays
from jaxtrans.models.factorization import decoding
from jaxtrans.models.factorization.notes import NoteRules, draw_strokes, note_prob, note_spans
from jaxtrans.models.factorization.parameters import PRIORS
from jaxtrans.models.factorization.settings import INFERENCES


@pytest.mark.parametrize(
    "options",
    [
        *({"prior": prior} for prior in PRIORS[1:]),
        *({"inference": name} for name in INFERENCES[1:]),
    ],
    ids=str,
)
def test_every_prior_and_inference_finds_the_tune(options):
    found = jaxtrans.transcribe(play(TUNE), RATE, model="intensity", **options)
    assert jaxtrans.evaluate(Transcription(TUNE), found)["frame_f"] > 0.85


def test_results_do_not_depend_on_where_chunks_are_cut(monkeypatch):
    notes = [
        replace(n, onset_s=n.onset_s + t, offset_s=n.offset_s + t)
        for t in (0, 3.7, 7.4)
        for n in TUNE
    ]
    results = []
    for margin in (32, 110):
        monkeypatch.setattr(decoding, "MARGIN_FRAMES", margin)
        results.append(jaxtrans.transcribe(play(notes), RATE, model="intensity"))
    assert len(results[0]) >= len(notes)
    assert_same_notes(*results, onset_s=1e-9, offset_s=1e-9)


def test_a_roll_is_read_without_its_ringing_and_its_ghosts():
    roll = np.zeros((24, 88), np.uint8)
    roll[2:22, 40] = [9, 10, 9, 9, 8, 8, 7, 7, 6, 6, 10, 10, 9, 9, 9, 6, 3, 2, 1, 1]
    roll[2:8, 52] = 3
    assert list(note_spans(roll, NoteRules())) == [(40, 2, 12), (40, 12, 17)]
    chances, rng = note_prob(roll, NoteRules()), np.random.default_rng(0)
    assert chances[2, 40] > 0.95 and 0 < chances[2, 52] < 0.1
    drawn = np.mean([draw_strokes(rng, roll, NoteRules()) for _ in range(400)], axis=0)
    np.testing.assert_allclose(drawn[2], chances[2], atol=0.04)


def test_samples_are_rolls_from_the_posterior_and_leave_the_notes_alone():
    model = factorization.Model()
    found = jaxtrans.transcribe(play(TUNE), RATE, model=model, samples=2)
    assert found.notes == jaxtrans.transcribe(play(TUNE), RATE, model="intensity").notes
    assert found.draws["count"].shape == (2, 1) and found.samples[0] != found.samples[1]
    for draw in found.samples:
        assert jaxtrans.evaluate(Transcription(TUNE), Transcription(draw))["note_recall"] > 0.7


def test_a_model_goes_to_a_profile_and_back():
    model = factorization.Model("variance", onset_prob=0.25, template_concentration=61)
    back = factorization.Model.from_profile(model.to_profile())
    assert (back.name, back.onset_prob, back.template_concentration) == ("variance", 0.25, 61)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: factorization.Model(onset_prob=-0.1), "onset_prob must be above 0"),
        (lambda: factorization.Model(decay=np.ones(3)), r"decay must have shape \(88,\)"),
        (lambda: factorization.Model(likelihood="gauss"), "no likelihood 'gauss'"),
        (lambda: factorization.Model().replace(likelihood="variance"), "replace cannot change"),
        (lambda: factorization.Data(np.full((2, 3), np.nan)), "magnitudes must be finite"),
        (
            lambda: factorization.search(
                factorization.Model(), factorization.Data(np.ones((2, 3)))
            ),
            r"magnitudes must have shape \(2, 297\)",
        ),
    ],
)
def test_bad_fields_are_named(build, cause):
    with pytest.raises(JaxtransError, match=cause):
        build()


def test_learning_from_a_performance_moves_the_map_the_rates_and_the_decay():
    notes = [Note(0.2 + k, 0.9 + k, 60, (40, 120)[k % 2]) for k in range(8)]
    learned = jaxtrans.learn(
        [(play(notes, decay=0), Transcription(notes))], RATE, model="intensity"
    ).arrays
    shipped = shipped_arrays("intensity")
    assert learned["decay"][39] > 0.98 > shipped["decay"][39]
    assert learned["rates"][1] > shipped["rates"][1]
    assert not np.allclose(learned["excitations"][39], shipped["excitations"][39], rtol=0.05)
    np.testing.assert_allclose(learned["excitations"][70], shipped["excitations"][70], rtol=1e-4)
