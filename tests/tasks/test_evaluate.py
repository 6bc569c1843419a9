import tracemalloc

import mir_eval
import numpy as np
import pytest

import jaxtrans
from jaxtrans import JaxtransWarning, Note, Transcription


def random_pair(count):
    rng = np.random.default_rng(0)
    truth = [
        Note(t, t + rng.uniform(0.1, 1), rng.integers(50, 70))
        for t in rng.uniform(1, count / 8, count)
    ]
    found = [
        Note(
            n.onset_s + rng.normal(0, 0.03),
            n.offset_s + 0.05 + rng.uniform(0, 0.1),
            n.pitch + (rng.random() < 0.2),
        )
        for n in truth[count // 10 :]
    ]
    return Transcription(truth), Transcription(found)


def test_note_scores_equal_mir_evals_on_the_whole_piece():
    pair = random_pair(1500)
    tables = []
    for notes in pair:
        tables += [
            np.array([(n.onset_s, n.offset_s) for n in notes]),
            mir_eval.util.midi_to_hz([n.pitch for n in notes] * np.ones(1)),
        ]
    scores = jaxtrans.evaluate(*pair)
    for name, ratio in (("note", None), ("note_offset", 0.2)):
        expected = mir_eval.transcription.precision_recall_f1_overlap(*tables, offset_ratio=ratio)[
            :3
        ]
        assert [scores[f"{name}_{part}"] for part in ("precision", "recall", "f")] == pytest.approx(
            expected
        )


def test_frame_scores_equal_mir_evals():
    truth, found = (Transcription(each.notes, duration_s=10) for each in random_pair(60))
    tracks = []
    for each in (truth, found):
        tracks += [
            np.arange(1000) / 100,
            [mir_eval.util.midi_to_hz(np.flatnonzero(row)) for row in each.piano_roll()],
        ]
    names = [
        "frame_precision",
        "frame_recall",
        "frame_accuracy",
        "substitution_error",
        "miss_error",
        "false_alarm_error",
        "total_error",
    ]
    scores = jaxtrans.evaluate(truth, found)
    assert [scores[name] for name in names] == pytest.approx(
        mir_eval.multipitch.metrics(*tracks)[:7]
    )


def test_a_unison_of_two_parts_is_one_note():
    truth = Transcription([Note(1, 2, 60, instrument="oboe"), Note(1.01, 2, 60, instrument="horn")])
    assert jaxtrans.evaluate(truth, Transcription([Note(1, 2, 60)]))["note_f"] == 1


def test_a_missing_result_counts_against_a_folder(tmp_path):
    notes = Transcription([Note(0, 1, 60)])
    for name in ("truth/a.notes.csv", "truth/a.score.mid", "truth/b.mid", "found/a.json"):
        notes.save(tmp_path / name)
    with pytest.warns(JaxtransWarning, match="no notes for b"):
        assert jaxtrans.evaluate(tmp_path / "truth", tmp_path / "found")["frame_f"] == 0.5


def test_notes_of_no_length_and_no_notes_are_scored():
    notes = Transcription([Note(-1, -0.5, 55), Note(1, 1, 60), Note(2, 3, 64)])
    assert jaxtrans.evaluate(notes, notes)["note_offset_f"] == 1
    assert jaxtrans.evaluate(Transcription(), Transcription())["frame_f"] == 0


def test_memory_follows_the_notes_and_not_their_span():
    truth = Transcription([Note(0, 1, 60), Note(82_800, 82_801, 64)])
    found = Transcription([Note(0, 1, 60), Note(82_800, 82_800.5, 64)])
    tracemalloc.start()
    scores = jaxtrans.evaluate(truth, found)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
    assert scores["frame_recall"] == scores["part_frame_recall"] == 0.75
