"""The pedal, velocity and bends of a piano."""

from itertools import pairwise

import numpy as np
import pytest
from sounds import RATE

import jaxtrans
from jaxtrans import Note
from jaxtrans.core.music.instruments import TIMBRES
from jaxtrans.core.music.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.models.events.network.architecture import Output, Planes
from jaxtrans.models.events.network.features import HOP_S
from jaxtrans.models.events.network.proposal import Proposal
from jaxtrans.models.events.reading.pedal import PedalRules, with_pedal


def piano(notes):
    """Stiff strings in beating pairs, with a hammer's knock, that darken as they die."""
    rng = np.random.default_rng(0)
    mix = rng.normal(0, 1e-4, round((max(note.offset_s for note in notes) + 0.8) * RATE))
    for note in notes:
        t = np.arange(round((note.duration_s + 0.4) * RATE)) / RATE
        k = np.arange(1, 25)[:, None]
        hz = 440 * 2 ** ((note.pitch - 69) / 12) * k
        hz = hz * np.sqrt(1 + 3e-4 * 2 ** ((note.pitch - 60) / 9) * k**2)
        gain = (0.15 + np.abs(np.sin(np.pi * k / 8))) / k / (1 + (hz / 1400) ** 2) * (hz < 7500)
        rate = (0.5 + hz / 700) * rng.lognormal(0, 0.3, k.shape)
        strings = sum(
            share
            * np.exp(-rate * t * speed)
            * np.sin(2 * np.pi * hz * detune * t + rng.random(k.shape))
            for share, speed, detune in ((1, 2, 1), (0.35, 0.4, 1.0007))
        )
        knock = np.convolve(rng.normal(size=len(t)), np.hanning(30), "same") * np.exp(-t / 0.02)
        tone = np.sum(gain * strings, axis=0) + 0.02 * knock
        tone *= np.minimum(1, t / 0.003) * np.exp(-np.maximum(t - note.duration_s, 0) / 0.06)
        mix[round(note.onset_s * RATE) :][: len(t)] += 0.3 * (note.velocity / 127) ** 2 * tone
    return mix.astype(np.float32)


def broken_chord(start_s, root, pedalled):
    pitches = [root + step for step in (0, 7, 12, 16, 19, 24)]
    onsets_s = start_s + 0.3 * np.arange(6)
    ends_s = np.full(6, start_s + 2.1) if pedalled else onsets_s + 0.25
    return list(map(Note, onsets_s, ends_s, pitches))


@pytest.fixture(scope="module")
def pedalled():
    bars = [broken_chord(0.4 + 2.4 * k, root, k % 2) for k, root in enumerate([48, 45, 41, 43])]
    return jaxtrans.transcribe(piano([n for bar in bars for n in bar]), RATE, bends=True)


def test_the_pedal_is_down_where_notes_ring_on(pedalled):
    def down(time_s):
        return any(start_s <= time_s < stop_s for start_s, stop_s in pedalled.pedal)

    assert [down(1.8 + 2.4 * k) for k in range(4)] == [False, True, False, True]
    held = [note for note in pedalled if note.release_s is not None]
    assert held
    assert all(down(note.release_s) for note in held)


def test_notes_that_are_heard_to_stop_lift_the_pedal_and_one_that_fades_does_not():
    steps, damped_s = 100, 2.0
    planes = Planes(*np.full((len(Planes._fields), 2 * steps, NUM_KEYS), -9.0))
    planes.sounding[:] = 5
    planes.offset[round(damped_s / HOP_S), 60 - LOWEST_KEY] = 3
    timbre = np.zeros((len(TIMBRES), steps, NUM_KEYS))
    timbre[TIMBRES.index("piano")] = 9
    proposal = Proposal.of(Output(planes, timbre, pedal=np.full(steps, 5.0)), steps)
    notes = [Note(0.2, 1.0, 84), Note(0.4, damped_s, 60), Note(1.6, 3.6, 48), Note(2.4, 3.0, 88)]
    played = jaxtrans.Transcription(notes, duration_s=4.0)
    found = with_pedal(PedalRules(), played, np.ones(4, bool), proposal)
    np.testing.assert_allclose(found.pedal, [(0.2, 2.0), (2.06, 3.6)], atol=0.05)
    np.testing.assert_allclose([n.offset_s for n in found], [2.0, 2.0, 3.6, 3.6], atol=0.05)


@pytest.mark.parametrize("ending", ["json", "mid"])
def test_the_pedal_and_the_releases_are_saved(pedalled, tmp_path, ending):
    pedalled.save(tmp_path / f"take.{ending}")
    again = jaxtrans.load(tmp_path / f"take.{ending}")
    np.testing.assert_allclose(again.pedal, pedalled.pedal, atol=0.002)
    times_s = [[(n.key_up_s, n.offset_s) for n in each] for each in (again, pedalled)]
    np.testing.assert_allclose(*times_s, atol=0.002)


def test_a_piano_has_no_bends(pedalled):
    assert len(pedalled) >= 22
    assert not any(note.bends for note in pedalled)


def test_an_even_scale_has_even_velocities():
    pitches = [p for p in range(48, 92) if p % 12 in (0, 2, 4, 5, 7, 9, 11)]
    notes = [Note(0.4 + 0.3 * k, 0.65 + 0.3 * k, pitch) for k, pitch in enumerate(pitches)]
    found = jaxtrans.transcribe(piano(notes), RATE)
    assert len(found) == len(notes)
    assert np.ptp([note.velocity for note in found]) <= 20


def test_a_crescendo_rises():
    notes = [Note(0.4 + 0.8 * k, 1.0 + 0.8 * k, 60 + k, 35 + 20 * k) for k in range(5)]
    velocities = [note.velocity for note in jaxtrans.transcribe(piano(notes), RATE)]
    assert len(velocities) == 5
    assert all(louder > softer + 4 for softer, louder in pairwise(velocities))


def test_auto_hears_one_piano():
    notes = [n for k, root in enumerate([48, 45]) for n in broken_chord(0.4 + 2.4 * k, root, True)]
    found = jaxtrans.transcribe(piano(notes), RATE, instruments="auto")
    assert {note.instrument for note in found} == {"piano"}
