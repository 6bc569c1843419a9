"""Click tracks. A pattern has a letter for each click: an accent, a beat or a subdivision."""

import numpy as np
import pytest
from sounds import RATE, TUNE, play

import jaxtrans
from jaxtrans.audio.recording import Recording
from jaxtrans.core.music.known import Known
from jaxtrans.rhythm.beats.clicks import click_beats

TIME_S = np.arange(RATE // 10) / RATE
NOISE = np.random.default_rng(0).normal(size=len(TIME_S))


def ping(hz, level=1.0, decay=70):
    return level * np.sin(2 * np.pi * hz * TIME_S) * np.exp(-decay * TIME_S)


SOUNDS = {
    "higher": {"A": ping(2000), "b": ping(1000), "s": ping(700, 0.4)},
    "louder": {"A": ping(1000), "b": ping(1000, 0.5), "s": ping(1000, 0.2)},
    "beeps": {"A": ping(880, 1, 0), "b": ping(440, 1, 0), "s": ping(440, 0.3, 0)},
    "ticks": {
        k: g * NOISE * np.exp(-400 * TIME_S) for k, g in zip("Abs", (1, 0.6, 0.3), strict=True)
    },
}


def track(pattern, rate, sounds="higher", noise=0.003):
    time_s = 0.4 + np.r_[0, np.cumsum(np.broadcast_to(60 / rate, len(pattern)))][:-1]
    audio = np.random.default_rng(1).normal(0, noise, round((time_s[-1] + 0.5) * RATE))
    for letter, start in zip(pattern, np.round(time_s * RATE).astype(int), strict=True):
        audio[start : start + len(TIME_S)] += (SOUNDS[sounds] | {"k": ping(60)})[letter]
    return audio, time_s


def heard(audio, start_s=0.0, bpm=None, metre=None):
    with Recording(audio, RATE, start_s=start_s) as recording:
        return click_beats(recording, Known.of(bpm, metre, None))


@pytest.mark.parametrize("sounds", SOUNDS)
@pytest.mark.parametrize(
    ("pattern", "rate", "metre"),
    [
        ("b" * 24, 140, (4, 4)),
        ("b" * 8, 40, (4, 4)),
        ("Abb" * 7, 120, (3, 4)),
        ("b" + "Ab" * 8, 90, (2, 4)),
        ("bb" + "Abbbb" * 4, 208, (5, 4)),
        ("Abbb" * 5 + "Abb" * 4, 100, (4, 4)),
        ("Asbsbsbs" * 4, 160, (4, 4)),
        ("Assbss" * 5, 180, (6, 8)),
    ],
)
def test_clicks_are_beats_and_accents_start_bars(pattern, rate, metre, sounds):
    audio, time_s = track(pattern, rate, sounds)
    letters, beats = np.array(list(pattern)), heard(audio)
    np.testing.assert_allclose(beats.time_s, time_s[letters != "s"], atol=0.005)
    np.testing.assert_allclose(beats.bpm, rate * np.mean(letters != "s"), rtol=0.005)
    assert beats.metre == metre
    if "A" in pattern:
        assert beats.downbeat.tolist() == (letters[letters != "s"] == "A").tolist()


def test_a_click_track_may_speed_up_or_be_cut_within_a_click():
    audio, time_s = track("Abb" * 10, np.linspace(80, 140, 30))
    np.testing.assert_allclose(heard(audio).time_s, time_s, atol=0.04)
    audio, time_s = track("Abb" * 10, 120, "beeps")
    beats = heard(audio, start_s=time_s[3] + 0.08)
    np.testing.assert_allclose(beats.time_s, time_s[4:], atol=0.005)
    assert beats.downbeat[:3].tolist() == [False, False, True]


def test_what_the_user_knows_comes_first():
    audio, _ = track("Abbbbb" * 4, 120)
    assert heard(audio, bpm=62).bpm == pytest.approx(60, 0.01)
    assert heard(audio, bpm=230).bpm == pytest.approx(240, 0.01)
    assert heard(audio, metre="6/8").bpm == pytest.approx(40, 0.01)
    assert np.flatnonzero(heard(audio, metre="3/4").downbeat)[:3].tolist() == [0, 3, 6]


def test_music_drums_and_uneven_knocks_are_left_to_the_networks():
    uneven = np.random.default_rng(0).uniform(60, 200, 20)
    for audio in (play(TUNE), track("ksbs" * 8, 200)[0], track("b" * 20, uneven)[0], NOISE):
        assert heard(audio) is None


def test_the_task_finds_them():
    beats = jaxtrans.beats(track("Abb" * 7, 120)[0], RATE).beats
    assert (len(beats.time_s), beats.metre, round(beats.bpm[0])) == (21, (3, 4), 120)
