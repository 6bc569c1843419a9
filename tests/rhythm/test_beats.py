"""Beats, bars, tempo, and the MIDI tempo map."""

import subprocess
import sys
import tracemalloc
import xml.etree.ElementTree as ET
from dataclasses import replace
from functools import cache

import mido
import numpy as np
import pytest
import soundfile
from scipy.special import logsumexp
from sounds import RATE, play
from tunes import even_beats, perform, song
from typer.testing import CliRunner

import jaxtrans
from jaxtrans import JaxtransError, JaxtransWarning, Note, Transcription
from jaxtrans.cli.files import app
from jaxtrans.priors.timer import Timer
from jaxtrans.rhythm.beats.activations import balanced
from jaxtrans.rhythm.beats.evidence import BeatEvidence, Trust
from jaxtrans.rhythm.beats.pulse import FRAME_S, PERIODS, backward, log_steps, trace

STEPS = log_steps(Timer(FRAME_S))


def played(bars, bpm, division=2, jitter_s=0.015):
    return perform(lambda beat: 0.7 + 60 / bpm * beat, jitter_s, rows=song(bars, division))


def messages(transcription, path, kind):
    transcription.save(path, overwrite=True)
    return [each for each in mido.MidiFile(path).tracks[0] if each.type == kind]


def test_the_sweep_equals_plain_recursion():
    scores = np.random.default_rng(0).normal(size=(80, len(PERIODS))).astype("f")
    for maximise, combine in ((True, np.max), (False, logsumexp)):

        @cache
        def onward(frame, combine=combine):
            values = [value(frame, period) for period in range(len(PERIODS))]
            return combine(STEPS + values, axis=1)

        def value(frame, period):
            end = frame + PERIODS[period]
            return scores[frame, period] + (onward(end)[period] if end < 80 else 0)

        swept = backward(scores, STEPS, 79, maximise=maximise)
        np.testing.assert_allclose(swept[3], [value(3, p) for p in range(len(PERIODS))], atol=1e-4)


def test_beats_run_on_across_the_chunks_of_the_sweep():
    scores = np.full((5000, len(PERIODS)), -9, "f")
    scores[7::47] = 1
    frames = trace(backward(scores, STEPS, 4999, maximise=True), STEPS, 7, 4999)
    assert frames.tolist() == list(range(7, 5047, 47))


def test_the_grid_takes_its_walk_from_the_timer():
    assert np.all(log_steps(Timer(FRAME_S, wander=0.3)) >= STEPS)
    assert log_steps(Timer(FRAME_S, wander=0.3))[40, 50] > STEPS[40, 50] + 1


@pytest.mark.parametrize(
    ("metre", "per_bar", "bpm"),
    [((4, 4), 4, 118), ((3, 4), 3, 144), ((2, 4), 2, 104), ((5, 4), 5, 132), ((6, 8), 2, 96)],
)
def test_plain_tunes_get_their_beats_and_their_metre(metre, per_bar, bpm):
    beats = jaxtrans.beats(played([per_bar] * 16, bpm, 3 if metre[1] == 8 else 2)).beats
    np.testing.assert_allclose(beats.time_s, 0.7 + 60 / bpm * np.arange(16 * per_bar), atol=0.02)
    assert beats.metre == metre
    assert np.flatnonzero(beats.downbeat).tolist() == list(range(0, 16 * per_bar, per_bar))


def test_a_steady_tempo_is_steady_everywhere(tmp_path):
    found = jaxtrans.beats(played([4] * 12, 124))
    np.testing.assert_allclose(found.beats.bpm, 124, atol=0.2)
    assert np.all((found.beats.bpm_low < found.beats.bpm) & (found.beats.bpm_high < 124.5))
    tempos = [mido.tempo2bpm(m.tempo) for m in messages(found, tmp_path / "a.mid", "set_tempo")]
    assert len(tempos) <= 2  # one may be the lead-in's
    assert tempos[-1] == pytest.approx(124, abs=0.2)


def test_every_beat_is_found_across_a_jump_in_tempo():
    def seconds(beat):
        return 0.5 + 60 / 88 * min(beat, 32) + 60 / 136 * max(beat - 32, 0)

    beats = jaxtrans.beats(perform(seconds, 0.01, rows=song([4] * 16))).beats
    np.testing.assert_allclose(beats.time_s, [seconds(n) for n in range(64)], atol=0.03)
    np.testing.assert_allclose(beats.bpm[[5, 55]], [88, 136], atol=0.5)


def test_rubato_is_followed_and_lies_in_the_interval():
    def seconds(beat):
        return 0.5 + 0.6 * beat + 0.25 * np.sin(beat / 3)

    beats = jaxtrans.beats(perform(seconds, rows=song([3] * 12))).beats
    true_s = seconds(np.arange(37))
    np.testing.assert_allclose(beats.time_s, true_s[:-1], atol=0.04)
    bpm = 60 / np.diff(true_s)
    assert np.mean((beats.bpm_low <= bpm + 0.1) & (bpm - 0.1 <= beats.bpm_high)) > 0.7


def test_the_metre_can_change(tmp_path):
    bars = [4] * 8 + [3] * 8
    found = jaxtrans.beats(played(bars, 116))
    assert np.diff(np.flatnonzero(found.beats.downbeat)).tolist() == bars[:-1]
    signatures = messages(found, tmp_path / "a.mid", "time_signature")
    assert [each.numerator for each in signatures][-2:] == [4, 3]


def test_a_fermata_does_not_shift_the_barlines(tmp_path):
    def seconds(beat):
        return 0.5 + 0.55 * beat + 1.1 * (beat > 31.5)

    rows = [row for row in song([4] * 16) if not 31 < row[0] < 32]
    found = jaxtrans.beats(perform(seconds, 0.01, rows=rows))
    downbeats_s = found.beats.time_s[found.beats.downbeat]
    np.testing.assert_allclose(downbeats_s, [seconds(4 * bar) for bar in range(16)], atol=0.03)
    found.save(tmp_path / "a.musicxml")
    text = (tmp_path / "a.musicxml").read_text(encoding="utf-8")
    assert (text.count("<time>"), text.count("<fermata")) == (1, 2)


def drum_loop(bpm, bars):
    rng, time = np.random.default_rng(0), np.arange(RATE // 4) / RATE
    kick = np.sin(2 * np.pi * (50 * time + 2 * (1 - np.exp(-30 * time)))) * np.exp(-14 * time)
    snare = 0.5 * rng.normal(size=len(time)) * np.exp(-25 * time)
    hat = 0.1 * np.diff(rng.normal(size=len(time) + 1)) * np.exp(-70 * time)
    audio = np.zeros(round((1 + 4 * bars * 60 / bpm) * RATE))
    for eighth in range(8 * bars):
        start = round((0.4 + eighth * 30 / bpm) * RATE)
        audio[start : start + len(time)] += hat + {0: kick, 2: snare}.get(eighth % 4, 0)
    return 0.5 * audio


def test_a_drum_loop_has_beats(tmp_path):
    found = jaxtrans.beats(drum_loop(104, 4), RATE)
    np.testing.assert_allclose(found.beats.time_s, 0.4 + 60 / 104 * np.arange(16), atol=0.03)
    for name in ("a.mid", "a.musicxml"):
        replace(found, notes=()).save(tmp_path / name)
    excerpt = jaxtrans.beats(drum_loop(104, 4), RATE, start_s=3.0).beats
    np.testing.assert_allclose(excerpt.time_s, found.beats.time_s[5:], atol=0.03)


def test_what_the_user_knows_is_obeyed():
    even = Transcription([Note(n / 4, n / 4 + 0.2, 60 - 12 * (n % 4 == 0)) for n in range(48)])
    for hint, bpm in ((55, 60), (130, 120)):
        assert np.median(jaxtrans.beats(even, bpm=hint).beats.bpm) == pytest.approx(bpm, abs=1)
    for metre, per_bar in (("2/2", 2), ("3/8", 3), ("7/8", 7)):
        rows = [(n, 1, 64 if n % per_bar else 45, 60 if n % per_bar else 90) for n in range(42)]
        found = jaxtrans.beats(perform(rows=rows), bpm=100, metre=metre, key="A minor")
        assert ("{}/{}".format(*found.beats.metre), found.key) == (metre, "A minor")
        assert np.flatnonzero(found.beats.downbeat).tolist() == list(range(0, 42, per_bar))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"bpm": 0}, "from 24 to 250"),
        ({"metre": "4/5"}, "not a metre"),
        ({"key": "H"}, "not a key"),
    ],
)
def test_bad_settings_are_named(setting, message):
    with pytest.raises(JaxtransError, match=message):
        jaxtrans.beats(perform(), **setting)


def test_one_command_gives_a_score_in_the_tempo_metre_and_key_given(tmp_path):
    soundfile.write(take := tmp_path / "take.wav", play(played([3] * 4, 120).notes), RATE)
    known = ["--bpm", "120", "--metre", "3/8", "--key", "F major", "--format", "musicxml"]
    for command in ("transcribe", "beats"):
        done = CliRunner().invoke(app, [command, str(take), "-o", str(tmp_path / command), *known])
        assert done.exit_code == 0, done.output
        root = ET.parse(tmp_path / command / "take.musicxml")
        tags = "work-title", "beats", "beat-type", "fifths", "per-minute"
        assert [root.findtext(f".//{tag}") for tag in tags] == ["take", "3", "8", "-1", "120"]


def test_a_passage_in_quicker_notes_is_not_a_new_tempo():
    rows = song([4] * 8) + [(32 + n / 4, 0.25, 60 + n * 5 % 12) for n in range(64)]
    rows += [(48 + at, *rest) for at, *rest in song([4] * 8)]
    bpm = jaxtrans.beats(perform(jitter_s=0.01, rows=rows)).beats.bpm
    assert bpm.max() < 1.1 * bpm.min()


def test_the_surer_network_leads():
    def evidence(chance):
        return BeatEvidence(
            np.arange(3.0), {"phase": np.full((3, 1), chance)}, Trust(1, 1, 1, 1), True
        )

    for chance, expected in ((0.2, [1, 0.3]), (0.8, [0.3, 1])):
        both = balanced(evidence(0.5), evidence(chance))
        assert [each.trust.phase for each in both] == pytest.approx(expected)


def test_a_tempo_map_lines_up_bars_and_keeps_seconds(tmp_path):
    found = jaxtrans.beats(perform(lambda beat: 1.3 + 0.6 * beat - 0.003 * beat**2))
    for name in ("tune.mid", "tune.json", "tune.beats.csv"):
        found.save(tmp_path / name)
    assert jaxtrans.load(tmp_path / "tune.json") == found
    assert (tmp_path / "tune.beats.csv").read_text().startswith("time_s,downbeat,bpm\n")
    times = [
        [(n.onset_s, n.offset_s) for n in t] for t in (found, jaxtrans.load(tmp_path / "tune.mid"))
    ]
    np.testing.assert_allclose(*times, atol=1e-3)
    conductor, track = mido.MidiFile(tmp_path / "tune.mid").tracks
    assert [m.numerator for m in conductor if m.type == "time_signature"] == [2, 3]
    ticks = np.cumsum([m.time for m in track])[[m.type == "note_on" and m.note < 55 for m in track]]
    np.testing.assert_allclose(ticks / 960, 2 + 3 * np.arange(6), atol=0.06)


@pytest.mark.parametrize("first_s", [0.0, 0.01, 0.03, 0.2, 0.5, 1.0, 300.0])
def test_the_lead_in_has_a_sane_tempo_and_6_8_clicks_on_the_dotted_quarter(tmp_path, first_s):
    notes = [Note(first_s + 0.2 * n, first_s + 0.2 * n + 0.1, 60) for n in range(24)]
    jig = Transcription(notes, beats=even_beats(8, (6, 8), first_s))
    tempos = [mido.tempo2bpm(m.tempo) for m in messages(jig, tmp_path / "a.mid", "set_tempo")]
    assert 75 <= min(tempos) <= max(tempos) <= 300  # the piece has 150 quarters a minute
    last = messages(jig, tmp_path / "a.mid", "time_signature")[-1]
    assert (last.numerator, last.denominator, last.clocks_per_click) == (6, 8, 36)
    onsets_s = [[n.onset_s for n in each] for each in (notes, jaxtrans.load(tmp_path / "a.mid"))]
    np.testing.assert_allclose(*onsets_s, atol=1e-3)


def test_the_work_follows_the_notes_and_not_the_clock(tmp_path):
    notes = [Note(n / 2, n / 2 + 0.4, 60 + n % 4) for n in range(12)] + [Note(82_800, 82_801, 60)]
    jaxtrans.beats(Transcription(notes[:-1]))
    tracemalloc.start()
    found = jaxtrans.beats(Transcription(notes))
    for name in ("a.mid", "a.musicxml", "a.beats.csv"):
        found.save(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    assert len(found.beats.time_s) < 40
    assert jaxtrans.load(tmp_path / "a.mid").notes[-1].onset_s == pytest.approx(82_800, abs=0.1)


def test_too_few_notes_give_no_tempo():
    with pytest.raises(JaxtransError, match="too few notes"):
        jaxtrans.beats(Transcription(perform().notes[:4]))
    with pytest.warns(JaxtransWarning, match="too few notes"):
        assert jaxtrans.transcribe(play(perform().notes[:1]), RATE, tempo_map=True).beats is None


def test_transcribe_does_not_import_the_beat_tracker():
    code = (
        "import sys, jaxtrans.tasks.transcribe; "
        "sys.exit(any('performance.beats' in m or 'notation' in m for m in sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
