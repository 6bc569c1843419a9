"""Beats, following and notation."""

import xml.etree.ElementTree as ET
from dataclasses import replace
from fractions import Fraction
from functools import cache

import mido
import numpy as np
import pytest
import verovio
from scipy.special import logsumexp
from sounds import RATE, play

import jaxtrans
from jaxtrans import JaxtransError, JaxtransWarning, Note, Transcription
from jaxtrans.formats.hands import divide
from jaxtrans.formats.notation import spell
from jaxtrans.formats.quantise import quantise
from jaxtrans.models.performance.pulse import PERIODS, Pulse, backward

# In 3/4 and D major, with a pickup, triplets, a tie over the bar and a rest.
TUNE = [
    ("-1", "1", 69), ("0", "1", 74), ("1", "1/2", 73), ("3/2", "1/2", 71), ("2", "1", 69),
    ("3", "1", 66), ("4", "1/3", 67), ("13/3", "1/3", 69), ("14/3", "1/3", 71), ("5", "2", 73),
    ("7", "1/2", 76), ("15/2", "1/2", 73), ("9", "3/2", 74), ("21/2", "1/2", 71), ("11", "1", 69),
    ("12", "1", 67), ("13", "1", 64), ("14", "1", 61), ("15", "3", 62),
]  # fmt: skip
BASS = [(str(3 * bar), "3", pitch) for bar, pitch in enumerate([50, 43, 45, 47, 45, 38])]


def perform(seconds=lambda beat: 1.3 + 0.6 * beat, jitter_s=0.0, seed=0):
    rng, notes = np.random.default_rng(seed), []
    for start, length, pitch in TUNE + BASS:
        start, stop = float(Fraction(start)), float(Fraction(start) + Fraction(length))
        notes.append(
            Note(seconds(start) + rng.uniform(-jitter_s, jitter_s), seconds(stop) - 0.04, pitch)
        )
    return Transcription(notes)


def test_the_sweep_equals_plain_recursion():
    scores = np.random.default_rng(0).normal(size=(90, len(PERIODS))).astype("f")
    log_steps = Pulse().log_steps()
    for maximise, combine in ((True, np.max), (False, logsumexp)):

        @cache
        def worth(frame, period, combine=combine):
            if (end := frame + PERIODS[period]) > 89:
                return scores[frame, period]
            onward = [worth(end, each) for each in range(len(PERIODS))]
            return scores[frame, period] + combine(log_steps[period] + onward)

        swept = backward(scores, log_steps, 89, maximise=maximise)
        np.testing.assert_allclose(swept[3], [worth(3, p) for p in range(len(PERIODS))], atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_known_rhythm_with_jitter_quantises_exactly(seed):
    found = jaxtrans.beats(perform(jitter_s=0.02, seed=seed))
    beats = found.beats
    np.testing.assert_allclose(beats.time_s, 0.7 + 0.6 * np.arange(17), atol=0.04)
    assert (beats.metre, np.flatnonzero(beats.downbeat).tolist()) == ((3, 4), [1, 4, 7, 10, 13, 16])
    assert np.mean((beats.bpm_low <= 100) & (beats.bpm_high >= 100)) > 0.7
    written = quantise([note for note in found if note.pitch > 55], beats)
    assert [(str(a - 1), str(b - a), *pitch) for a, b, pitch in written] == TUNE


def test_musicxml_has_full_bars_and_loads_in_verovio(tmp_path):
    perform().save(path := tmp_path / "tune.musicxml")
    toolkit = verovio.toolkit()
    assert toolkit.loadFile(str(path))
    mei = ET.fromstring(toolkit.getMEI())
    assert [
        len(mei.findall(f".//{{*}}{tag}")) for tag in ("measure", "tuplet", "tie", "staffDef")
    ] == [7, 1, 1, 2]
    assert toolkit.renderToTimemap()[-1]["qstamp"] == 19
    root = ET.parse(path).getroot()
    assert (root.findtext(".//fifths"), root.findtext(".//beats")) == ("2", "3")
    quarter = int(root.findtext(".//divisions"))
    for number, bar in enumerate(root.iter("measure")):
        total = sum(
            int(n.findtext("duration")) for n in bar.iter("note") if n.find("chord") is None
        )
        assert total == 2 * quarter * (3 if number else 1)
    assert sorted(note.pitch for note in jaxtrans.load(path)) == sorted(p for *_, p in TUNE + BASS)
    assert [spell(66, (2, "major")), spell(70, (-1, "major")), spell(68, (0, "minor"))] == [
        "F#4",
        "B-4",
        "G#4",
    ]


def test_a_line_keeps_its_staff_as_it_crosses_middle_c():
    left = [Note(n / 2, n / 2 + 0.4, pitch) for n, pitch in enumerate([55, 57, 59, 60, 62, 64, 59])]
    right = [replace(note, pitch=note.pitch + 16) for note in left]
    assert divide(sorted(left + right)) == [right, left]


def test_a_hint_chooses_between_a_beat_and_its_multiples():
    steady = Transcription([Note(n / 4, n / 4 + 0.2, 60 - 12 * (n % 4 == 0)) for n in range(48)])
    for hint, bpm in ((55, 60), (130, 120)):
        assert np.median(jaxtrans.beats(steady, bpm=hint).beats.bpm) == pytest.approx(bpm, abs=2)
    with pytest.raises(JaxtransError, match="from 30 to 214"):
        jaxtrans.beats(steady, bpm=0)


def test_a_tempo_map_lines_up_bars_and_keeps_seconds(tmp_path):
    found = jaxtrans.beats(perform(lambda beat: 1.3 + 0.6 * beat - 0.003 * beat**2))
    for name in ("tune.mid", "tune.json", "tune.beats.csv"):
        found.save(tmp_path / name)
    assert jaxtrans.load(tmp_path / "tune.json") == found
    assert (tmp_path / "tune.beats.csv").read_text().startswith("time_s,downbeat,bpm\n")
    times = [
        [(n.onset_s, n.offset_s) for n in each]
        for each in (found, jaxtrans.load(tmp_path / "tune.mid"))
    ]
    np.testing.assert_allclose(*times, atol=1e-3)
    conductor, track = mido.MidiFile(tmp_path / "tune.mid").tracks
    assert [m.numerator for m in conductor if m.type == "time_signature"] == [2, 3]
    ticks = np.cumsum([m.time for m in track])[[m.type == "note_on" and m.note < 55 for m in track]]
    np.testing.assert_allclose(ticks / 960, 2 + 3 * np.arange(6), atol=0.04)


def test_too_few_notes_give_no_tempo():
    with pytest.raises(JaxtransError, match="too few notes"):
        jaxtrans.beats(Transcription(perform().notes[:4]))
    with pytest.warns(JaxtransWarning, match="too few notes"):
        assert jaxtrans.transcribe(play(perform().notes[:1]), RATE, tempo_map=True).beats is None


def with_a_pause(beat):
    return 4 + 0.75 * beat - 0.005 * beat**2 + 3 * (beat > 8.9)


def errors_s(alignment):
    beats = np.array([float(Fraction(start)) for start, _, _ in TUNE])
    reached = np.searchsorted(np.maximum.accumulate(alignment.score_s), 1.3 + 0.6 * beats - 1e-3)
    return np.abs(alignment.time_s[reached] - with_a_pause(beats))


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


def test_a_causal_result_does_not_change_with_later_input():
    early = [note for note in perform(with_a_pause) if note.onset_s < 8]
    takes = [perform(with_a_pause).notes, [*early, Note(8.01, 12, 61, 127)]]
    for hear in (lambda notes: (Transcription(notes),), lambda notes: (play(notes), RATE)):
        one, other = (np.array(jaxtrans.follow(*hear(notes), score=perform())) for notes in takes)
        np.testing.assert_allclose(one[:, one[0] < 8], other[:, other[0] < 8], atol=1e-3)
        assert one[1, -1] != other[1, -1]
