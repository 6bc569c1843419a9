"""Following a score, from notes and from audio."""

import pickle
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from sounds import RATE, play
from tunes import TUNE, perform, song

import jaxtrans
from jaxtrans import Alignment, JaxtransError, Note, Transcription

BARS = song([4] * 16)
ROUTES = {  # the bars of the score, and those played
    "starts in the middle": (range(16), range(9, 16)),
    "skips": (range(16), [*range(4), *range(10, 16)]),
    "goes back": (range(16), [*range(8), *range(3, 8)]),
    "leaves out a repeat": ([*range(6), *range(12)], [*range(6), *range(12, 18)]),
}


def in_order(rows, bars):
    return [
        (at - 4 * bar + 4 * n, *rest)
        for n, bar in enumerate(bars)
        for at, *rest in rows
        if at // 4 == bar
    ]


def with_a_pause(beat):
    return 4 + 0.75 * beat - 0.005 * beat**2 + 3 * (beat > 8.9)


def errors_s(alignment):
    beats = np.array([float(Fraction(start)) for start, _, _ in TUNE])
    reached = np.searchsorted(np.maximum.accumulate(alignment.score_s), 1.3 + 0.6 * beats - 1e-3)
    return np.abs(alignment.time_s[reached] - with_a_pause(beats))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("way", ["notes", "offline", "audio"])
def test_the_place_is_found_again_within_two_bars(route, way):
    written, order = ROUTES[route]
    rows = in_order(BARS, written)
    score = perform(lambda beat: 0.5 * beat, rows=rows)
    played = perform(lambda beat: 1 + 0.45 * beat, 0.01, rows=in_order(rows, order))
    source = (play(played.notes), RATE) if way == "audio" else (played,)
    found = jaxtrans.follow(*source, score=score, offline=way == "offline")
    beats = np.arange(4 * len(order))
    at_s, true_s = 1.12 + 0.45 * beats, 0.1 + 0.5 * (4 * np.array(order)[beats // 4] + beats % 4)
    wrong = np.flatnonzero(np.abs(np.interp(at_s, found.time_s, found.score_s) - true_s) > 0.3)
    jump = 4 * np.flatnonzero(np.diff(order, prepend=-1) != 1)[0]
    assert set(wrong) <= set(range(jump, jump + (1 if way == "offline" else 8)))
    assert np.interp(at_s[-3], found.time_s, found.confidence) > 0.7


@pytest.mark.parametrize("way", ["notes", "offline", "audio"])
def test_the_confidence_falls_when_other_music_is_played(way):
    right = perform(rows=in_order(BARS, range(4))).notes
    pitches = np.random.default_rng(0).integers(50, 85, 24)
    other = [Note(11 + 0.3 * n, 11.25 + 0.3 * n, pitch) for n, pitch in enumerate(pitches)]
    source = (
        (play([*right, *other]), RATE) if way == "audio" else (Transcription([*right, *other]),)
    )
    found = jaxtrans.follow(*source, score=perform(rows=BARS), offline=way == "offline")
    assert found.confidence[(found.time_s > 3) & (found.time_s < 10)].mean() > 0.8
    assert found.confidence[found.time_s > 13].mean() < 0.25


@pytest.mark.parametrize("offline", [False, True])
def test_following_survives_wrong_missing_and_extra_notes_and_pauses(offline):
    notes = list(perform(with_a_pause, jitter_s=0.01))
    notes[4] = replace(notes[4], pitch=notes[4].pitch + 1)
    del notes[9]
    played = Transcription([*notes, Note(1, 1.2, 90), Note(8.3, 8.4, 55)])
    alignment = jaxtrans.follow(played, score=perform(), offline=offline)
    assert np.sum(errors_s(alignment) > 0.1) <= 2
    assert np.interp(7, alignment.time_s, alignment.bpm) == pytest.approx(120 * 0.6 / 0.71, rel=0.1)
    heard = jaxtrans.follow(play(played.notes), RATE, score=perform(), offline=offline)
    assert np.sum(errors_s(heard) > 0.25) <= 2


def test_quick_ringing_notes_in_a_noisy_room_are_followed_from_audio():
    rng = np.random.default_rng(0)
    pitches = 48 + rng.choice([0, 2, 4, 5, 7, 9, 11], 60) + 12 * rng.integers(3, size=60)
    onsets_s = 2 + np.cumsum(np.linspace(0.2, 0.13, 60))
    score = Transcription([Note(n / 8, n / 8 + 0.12, pitch) for n, pitch in enumerate(pitches)])
    audio = play([Note(t, t + 1.5, p) for t, p in zip(onsets_s, pitches, strict=True)], slope=2)
    found = jaxtrans.follow(audio + rng.normal(0, 0.01, len(audio)), RATE, score=score)
    reached = np.searchsorted(np.maximum.accumulate(found.score_s), np.arange(60) / 8 - 1e-3)
    late_s = np.abs(found.time_s[reached] - onsets_s)
    assert np.mean(late_s < 0.3) > 0.95
    assert np.median(late_s) < 0.07


def test_a_first_note_that_is_written_elsewhere_does_not_turn_the_page():
    score = perform(rows=[*BARS, *((64 + n, 1, 61) for n in range(8))])
    played = Transcription([Note(1.2, 1.28, 61), *perform(rows=in_order(BARS, range(2)))])
    found = jaxtrans.follow(played, score=score)
    assert found.score_s.max() < 7


def test_a_causal_result_does_not_change_with_later_input():
    early = [note for note in perform(with_a_pause) if note.onset_s < 8]
    takes = [perform(with_a_pause).notes, [*early, Note(8.01, 12, 61, 127)]]
    for hear in (lambda notes: (Transcription(notes),), lambda notes: (play(notes), RATE)):
        one, other = (np.array(jaxtrans.follow(*hear(notes), score=perform())) for notes in takes)
        np.testing.assert_allclose(one[:, one[0] < 8], other[:, other[0] < 8], atol=1e-3)
        assert one[1, -1] != other[1, -1]


def test_blocks_of_any_size_give_the_same_rows():
    audio, rows = play(perform().notes[:8], rate=22_050), []
    for count in (1, 97):
        follower = jaxtrans.Follower(22_050, score=perform())
        rows.append(np.hstack([follower.feed(block) for block in np.array_split(audio, count)]))
    length = min(each.shape[1] for each in rows)
    np.testing.assert_allclose(rows[0][:, :length], rows[1][:, :length], atol=1e-4)
    assert np.interp(3.2, *rows[1][:2]) == pytest.approx(3.2, abs=0.1)


def test_notes_can_be_fed_one_at_a_time():
    played, follower = perform(with_a_pause, rows=TUNE), jaxtrans.Follower(score=perform(rows=TUNE))
    places_s = [follower.feed_notes([note]).score_s[0] for note in played]
    np.testing.assert_allclose(places_s, [note.onset_s for note in perform(rows=TUNE)])
    assert len(follower.feed_notes([]).time_s) == 0
    with pytest.raises(JaxtransError, match="came after"):
        follower.feed_notes(played.notes[:1])
    with pytest.raises(JaxtransError, match="sample rate"):
        follower.feed(np.zeros(100))


def test_an_alignment_unpacks_as_three_and_keeps_its_confidence(tmp_path):
    found = jaxtrans.follow(perform(), score=perform())
    time_s, score_s, bpm = found
    assert Alignment._fields == ("time_s", "score_s", "bpm")
    assert Alignment._make([time_s, score_s, bpm]).confidence.min() == 1
    for copy in (pickle.loads(pickle.dumps(found)), found._replace(bpm=2 * bpm)):
        np.testing.assert_array_equal(copy.confidence, found.confidence)
    found.save(tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().startswith("time_s,score_s,bpm,confidence\n")
