from dataclasses import replace

import numpy as np
import pytest
from sounds import RATE, TUNE, assert_same_notes, play

import jaxtrans
from jaxtrans import Note, Transcription
from jaxtrans.audio.recording import Recording
from jaxtrans.formats.profiles import shipped_arrays
from jaxtrans.models.factorization.decoding import INFERENCES, PRIORS
from jaxtrans.models.factorization.family import INTENSITY
from jaxtrans.models.factorization.notes import Reading, held_spans
from jaxtrans.models.family import Options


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


def test_results_do_not_depend_on_where_chunks_are_cut():
    notes = [
        replace(n, onset_s=n.onset_s + t, offset_s=n.offset_s + t)
        for t in (0, 3.7, 7.4)
        for n in TUNE
    ]
    results = []
    for margin_frames in (32, 110):
        family = replace(
            INTENSITY, settings=replace(INTENSITY.settings, margin_frames=margin_frames)
        )
        with Recording(play(notes), RATE) as recording:
            results.append(family.transcribe(recording, shipped_arrays("intensity"), Options()))
    assert len(results[0]) >= len(notes)
    assert_same_notes(*results, onset_s=1e-9, offset_s=1e-9)


def test_a_roll_is_read_without_its_ringing_and_its_ghosts():
    roll = np.zeros((24, 88), np.uint8)
    roll[2:22, 40] = [9, 10, 9, 9, 8, 8, 7, 7, 6, 6, 10, 10, 9, 9, 9, 6, 3, 2, 1, 1]
    roll[2:8, 52] = 3
    assert list(held_spans(roll, Reading(softest=2.2))) == [(40, 2, 12), (40, 12, 17)]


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
