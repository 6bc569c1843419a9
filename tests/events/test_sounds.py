"""The kinds of sound that people bring, each made here by additive synthesis."""

import numpy as np
import pytest
from scipy.signal import fftconvolve
from sounds import RATE, TUNE, assert_same_notes, play

import jaxtrans
from jaxtrans import JaxtransWarning, Note, events
from jaxtrans.training.simulation import scores, voice

BASS_LINE = [Note(0.4 + 0.8 * k, 1.1 + 0.8 * k, p) for k, p in enumerate([28, 33, 31, 36, 40, 35])]
CHORALE = [(48, 55, 64, 72), (53, 57, 65, 69), (43, 59, 62, 67), (45, 57, 64, 72)]


def chords(pitches, length_s):
    return [
        Note(0.4 + k * length_s, 0.3 + (k + 1) * length_s, pitch)
        for k, chord in enumerate(pitches)
        for pitch in chord
    ]


def line(pitches, length_s, gap_s=0.0, start_s=0.4):
    times_s = start_s + length_s * np.arange(len(pitches) + 1)
    return list(map(Note, times_s[:-1], times_s[1:] - gap_s, pitches))


def note_f(notes, sound, **options):
    found = jaxtrans.transcribe(np.float32(sound), RATE, **options)
    return jaxtrans.evaluate(jaxtrans.Transcription(notes), found)["note_f"]


def additive(notes, partials, *, contour=lambda t: 0 * t, decay=0.0, edge_s=0.01, stiffness=0.0):
    """``partials`` maps a multiple of the pitch to its gain, and ``contour`` is in semitones."""
    rng = np.random.default_rng(0)
    mix = rng.normal(0, 3e-4, round((max(note.offset_s for note in notes) + 0.6) * RATE))
    for note in notes:
        t = np.arange(round((note.duration_s + edge_s / 2) * RATE)) / RATE
        hz = 440 * 2 ** ((note.pitch + contour(t) - 69) / 12)
        phase = 2 * np.pi * np.cumsum(hz) / RATE
        tone = sum(
            gain
            * np.exp(-decay * k**0.6 * t)
            * np.sin(k * np.sqrt(1 + stiffness * k**2) * phase + rng.uniform(0, 6))
            for k, gain in partials.items()
            if k * hz.max() < 7000
        )
        gate = np.minimum(1, np.minimum(t / edge_s, t[::-1] / max(edge_s, 0.02)))
        mix[round(note.onset_s * RATE) :][: len(t)] += 0.2 * (note.velocity / 80) ** 2 * gate * tone
    return mix


def plucked(notes, **options):
    partials = {k: abs(np.sin(0.55 * k)) / k**1.2 for k in range(1, 20)}
    return additive(notes, partials, **{"decay": 1.2, "edge_s": 0.002} | options)


def flute(notes):
    return additive(notes, {1: 1, 2: 0.35, 3: 0.2, 4: 0.06, 5: 0.03}, edge_s=0.025)


def in_a_hall(sound):
    t = np.arange(2 * RATE) / RATE
    tail = np.random.default_rng(1).normal(size=len(t)) * np.exp(-6.9 * t / 1.8)
    return sound + 0.6 * fftconvolve(sound, tail / np.linalg.norm(tail))[: len(sound)]


@pytest.mark.parametrize("cents", [85, 100, 120])
def test_wide_vibrato_is_one_note_at_its_centre(cents):
    notes = line([60, 64, 67, 62, 69], 1.4, gap_s=0.25)
    found = jaxtrans.transcribe(play(notes, decay=0, vibrato_cents=cents), RATE)
    assert_same_notes(found, notes)
    assert abs(found.tuning_cents) < 15


@pytest.mark.parametrize("climb_s", [0.1, 0.6])
def test_a_bent_string_is_one_note_at_its_struck_pitch(climb_s):
    notes = line([57, 62, 64, 59], 1.2, gap_s=0.15)
    sound = plucked(notes, contour=lambda t: 2 * np.clip((t - 0.2) / climb_s, 0, 1))
    found = jaxtrans.transcribe(sound, RATE, bends=True)
    assert_same_notes(found, notes, offset_s=0.15)
    assert [note.bends[-1][1] for note in found] == pytest.approx([200] * 4, abs=25)


def test_a_sine_bass():
    low = [*BASS_LINE, Note(5.2, 5.9, 29), Note(6.0, 6.7, 32), Note(6.8, 7.5, 30)]
    assert note_f(low, additive(low, {1: 1})) == 1


def test_the_likelihood_can_overrule_the_network_except_on_a_bass():
    against_all = np.zeros_like(events.Model().rescoring)
    against_all[0] = -9  # the intercept
    model = events.Model(rescoring=against_all)
    sound = additive(BASS_LINE, {1: 1})
    assert len(jaxtrans.transcribe(sound, RATE, model=model)) >= len(BASS_LINE) - 1
    with pytest.warns(JaxtransWarning, match="no notes"):
        jaxtrans.transcribe(play(TUNE), RATE, model=model)


def test_a_bass_like_a_tuned_kick_drum():
    sound = additive(BASS_LINE, {1: 5}, contour=lambda t: 12 * np.exp(-t / 0.02), decay=1.5)
    assert note_f(BASS_LINE, np.tanh(2 * sound)) > 0.85


def test_a_distorted_power_chord_is_its_root_and_fifth():
    notes = chords([(root, root + 7) for root in (40, 43, 45, 48, 45)], 0.9)
    assert note_f(notes, np.tanh(40 * plucked(notes, stiffness=4e-5))) > 0.7


def test_an_organ_gives_the_keys_and_not_the_stops():
    played = np.array([(48, 55, 64), (53, 57, 62), (43, 59, 62), (45, 60, 64)])
    stops = {1: 1, 2: 0.8, 3: 0.5, 4: 0.45, 5: 0.1, 6: 0.2, 8: 0.15}
    in_keys = [chords((played + shift).tolist(), 1.5) for shift in range(-2, 4)]
    each = [note_f(notes, in_a_hall(additive(notes, stops, edge_s=0.03))) for notes in in_keys]
    assert np.mean(each) > 0.82  # the hall favours some stops in each key


def test_a_choir():
    notes, rng = chords(CHORALE, 1.5), np.random.default_rng(0)
    events = [scores.Cue(note.onset_s, note.offset_s, note.pitch, 0.7) for note in notes]
    takes = [voice.sing(rng, events[part::4], None, voices=3) for part in range(4)]
    assert note_f(notes, sum(take.sound / take.sound.std() for take in takes)) > 0.7


def test_a_melody_far_under_its_accompaniment():
    melody = line([77, 74, 71, 73, 78, 75, 70, 73, 77, 74], 0.35, gap_s=0.02)
    under = chords([(48, 55, 64), (45, 52, 60)], 1.8)
    loud, quiet = plucked(under), flute(melody)
    mix = loud / loud.std()
    mix[: len(quiet)] += 10 ** (-15 / 20) * quiet[: len(mix)] / quiet.std()
    assert note_f(melody + under, mix) > 0.92


@pytest.mark.parametrize("step", [1, 2])
def test_a_trill(step):
    notes = line([74, 74 + step] * 10, 0.09)
    assert note_f(notes, flute(notes)) > 0.85


def test_a_flute_in_a_hall_plays_one_note_at_a_time():
    notes = line([72, 76, 79, 84, 83, 79, 81, 77], 0.5)
    found = jaxtrans.transcribe(in_a_hall(flute(notes)), RATE, instruments="flute")
    assert jaxtrans.evaluate(jaxtrans.Transcription(notes), found)["note_f"] > 0.85
    assert all(a.offset_s <= b.onset_s for a, b in zip(found, found.notes[1:], strict=False))


def test_mains_hum_is_no_note():
    notes = line([52, 55, 59, 64, 62, 57], 0.6, start_s=2.0)
    sound = plucked(notes)
    phase = 2 * np.pi * 60 * np.arange(len(sound)) / RATE
    hum = sum(np.sin(k * phase) / k for k in range(1, 8))
    noisy = sound + 10 ** (-25 / 20) * sound.std() * hum / hum.std()
    assert_same_notes(jaxtrans.transcribe(noisy, RATE), notes)


def test_speech_has_no_notes():
    spoken = voice.speak(np.random.default_rng(4), None).sound
    with pytest.warns(JaxtransWarning, match="no notes"):
        assert len(jaxtrans.transcribe(spoken, RATE)) == 0


def test_baroque_pitch_gives_the_keys_played():
    found = jaxtrans.transcribe(play(TUNE, cents=-101), RATE, a4=415)
    assert_same_notes(found, TUNE)
    assert [note.cents for note in found] == pytest.approx([-101] * len(TUNE), abs=12)


def test_each_note_has_its_own_pitch_in_cents():
    notes = line([60, 64, 67, 62, 65, 69], 0.7, gap_s=0.1)
    flat = notes[2:3]
    sound = play([n for n in notes if n not in flat], 5, decay=0) + play(
        flat, 5, decay=0, cents=-30
    )
    found = jaxtrans.transcribe(sound, RATE)
    assert [note.cents for note in found] == pytest.approx([0, 0, -30, 0, 0, 0], abs=12)
