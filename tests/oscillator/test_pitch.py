import jax
import numpy as np
import pytest
from sounds import RATE, TUNE, assert_same_notes, play, tone

import jaxtrans
from jaxtrans import JaxtransError, JaxtransWarning, Note, oscillator
from jaxtrans.models.oscillator.line.tables import tabulate
from jaxtrans.models.oscillator.line.trellis import advance, silence

RANGE = {"lowest_pitch": 45, "highest_pitch": 72}


@pytest.mark.parametrize("level", [1e-4, 30])
def test_notes_start_within_a_millisecond_or_two_at_any_level(level, tmp_path):
    melody = jaxtrans.pitch(level * play([Note(0.3043, 0.9, 60), *TUNE[1:3]]), RATE, **RANGE)
    found = melody.transcription
    assert_same_notes(found, [Note(0.3043, 0.9, 60), *TUNE[1:3]], onset_s=0.002, offset_s=0.03)
    melody.save(tmp_path / "take.f0.csv")
    table = np.genfromtxt(tmp_path / "take.f0.csv", delimiter=",", names=True)
    assert table.dtype.names == ("time_s", "f0_hz", "confidence")
    np.testing.assert_allclose(table["f0_hz"][[10, 60]], [0, 261.63], atol=0.5)


def test_vibrato_is_followed_in_cents_and_stays_one_note():
    melody = jaxtrans.pitch(tone(62, 1.5, decay=0, vibrato_cents=45), RATE, **RANGE)
    true = 6200 + 45 * np.sin(2 * np.pi * 5.5 * melody.contour.time_s)
    assert np.abs(melody.contour.cents - true)[5:-5].max() < 12
    assert [note.pitch for note in melody.transcription] == [62]


def sing(pitch):
    """A voice that follows a MIDI pitch given for each sample."""
    phase = 2 * np.pi * np.cumsum(440 * 2 ** ((pitch - 69) / 12)) / RATE
    return np.pad(sum(np.sin(k * phase) / k for k in range(1, 6)), RATE // 5)


def test_scoops_drift_and_a_wide_vibrato_stay_within_their_notes():
    keys, time = [57, 62, 59, 64], np.arange(round(0.7 * RATE)) / RATE
    scoop, vibrato = -1.8 * np.exp(-time / 0.04), 0.8 * np.sin(2 * np.pi * 5.5 * time)
    audio = np.concatenate([sing(key + scoop + 0.3 * time + vibrato) for key in keys])
    expected = [Note(0.2 + 1.1 * n, 0.9 + 1.1 * n, key) for n, key in enumerate(keys)]
    assert_same_notes(jaxtrans.pitch(audio, RATE, **RANGE).transcription, expected)


def test_a_trill_is_not_a_vibrato():
    keys = np.tile([64, 66], 8)
    found = jaxtrans.pitch(sing(keys.repeat(round(0.1 * RATE))), RATE, **RANGE).transcription
    assert [note.pitch for note in found] == keys.tolist()


def test_mains_hum_is_unvoiced():
    audio = play(TUNE[:3], 3.2)
    hum = sum(np.sin(2 * np.pi * 120 * k * np.arange(len(audio)) / RATE) / k for k in (1, 2, 3))
    melody = jaxtrans.pitch(audio + 0.01 * hum, RATE, **RANGE)
    assert_same_notes(melody.transcription, TUNE[:3])
    assert not melody.contour.f0_hz[np.r_[:25, 245:320]].any()


def test_the_default_range_reaches_a_five_string_bass_and_a_whistle():
    notes = [Note(0.2, 0.9, 23), Note(1.2, 1.6, 102)]
    assert_same_notes(jaxtrans.pitch(play(notes), RATE).transcription, notes)


def test_chunks_join_and_an_excerpt_at_another_reference_keeps_its_clock_and_keys():
    notes = [Note(onset_s, onset_s + 1, 60) for onset_s in (0.2, 2, 10.9, 12.3)]
    audio = play(notes, cents=-101)
    melody = jaxtrans.pitch(audio, RATE, a4=415, start_s=1.5, **RANGE)
    assert_same_notes(melody.transcription, notes[1:], offset_s=0.05)
    np.testing.assert_allclose(np.diff(melody.contour.time_s, prepend=1.492), 0.01, atol=1e-6)
    np.testing.assert_allclose(melody.contour.cents[950:1030], 5899, atol=10)


def test_legato_steps_and_repeats_are_notes():
    pitches = np.repeat([60, 61, 61, 59], RATE // 2)
    phase = 2 * np.pi * np.cumsum(440 * 2 ** ((pitches - 69) / 12)) / RATE
    tongued = 1 - 0.8 * np.exp(-(((np.arange(2 * RATE) / RATE - 1) / 0.03) ** 2))
    found = jaxtrans.pitch(tongued * (np.sin(phase) + 0.5 * np.sin(2 * phase)), RATE, **RANGE)
    expected = [Note(n / 2, n / 2 + 0.5, pitch) for n, pitch in enumerate([60, 61, 61, 59])]
    assert_same_notes(found.transcription, expected, onset_s=0.03)


@pytest.mark.parametrize("step", [-2, 2, 3])
def test_a_slur_steps_between_its_notes_and_does_not_slide(step):
    fade = np.clip((np.arange(RATE) / RATE - 0.485) / 0.03, 0, 1)
    audio = (1 - fade) * tone(60, 1, decay=0, slope=2) + fade * tone(60 + step, 1, decay=0, slope=2)
    cents = jaxtrans.pitch(audio, RATE, **RANGE).contour.cents[5:-5] - 6000
    between = ~(np.minimum(np.abs(cents), np.abs(cents - 100 * step)) < 50)
    assert between.sum() <= 1  # the frame at the middle of the fade hears both notes


@pytest.mark.parametrize("pitch", [28, 31, 35])
def test_a_bass_note_with_most_of_its_power_past_the_harmonics_is_tracked(pitch):
    phase = 2 * np.pi * 440 * 2 ** ((pitch - 69) / 12) * np.arange(RATE) / RATE
    brassy = sum(k * np.exp(-k / 10) * np.sin(k * phase + k**2) for k in range(1, 60))
    assert [note.pitch for note in jaxtrans.pitch(brassy, RATE).transcription] == [pitch]


def test_a_missing_fundamental_is_still_tracked():
    phase = 2 * np.pi * 146.83 * np.arange(RATE) / RATE
    found = jaxtrans.pitch(sum(np.sin(k * phase) / k for k in range(2, 8)), RATE, **RANGE)
    assert [note.pitch for note in found.transcription] == [50]


@pytest.mark.parametrize("audio", [np.zeros(RATE), np.random.default_rng(0).normal(size=RATE)])
def test_silence_and_noise_are_unvoiced(audio):
    with pytest.warns(JaxtransWarning):
        assert not jaxtrans.pitch(audio, RATE, **RANGE).contour.f0_hz.any()


def test_the_live_tracker_gives_the_same_for_any_block_size():
    audio, results = play(TUNE[:1], rate=44_100), []
    for size in (97, 4410, len(audio)):
        tracker = jaxtrans.PitchTracker(44_100, lag_s=0.03, **RANGE)
        early = np.hstack([tracker.feed(audio[s : s + size]) for s in range(0, len(audio), size)])
        assert early[0, -1] > len(audio) / 44_100 - 0.05
        results.append(np.hstack([early, tracker.finish()]))
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])
    assert results[0].shape == (3, 130)
    np.testing.assert_allclose(results[0][1, 35:85], 261.63, atol=1)


def test_bad_settings_are_named():
    with pytest.raises(JaxtransError, match="pitch range"):
        jaxtrans.pitch(np.ones(9), RATE, highest_pitch=120)
    with pytest.raises(JaxtransError, match="lag"):
        jaxtrans.PitchTracker(RATE, lag_s=0)


@pytest.mark.slow
def test_float32_stays_close_to_float64_for_three_minutes():
    audio = np.tile(play(TUNE[:3], 3, rate=8000), 60).reshape(-1, 80)

    def run():
        model = oscillator.Model(
            lowest_pitch=59, highest_pitch=68, steps_per_semitone=1, drift=[0.1, 0.8, 0.1]
        )
        bank = model.bank(8000, 0)
        rules = tabulate(bank, 80), model.transitions(8000), model.scoring
        return jax.device_get(advance(bank, *rules, silence(bank, 0), audio.astype(float))[1])

    single = run()
    with jax.enable_x64(True):
        double = run()
    assert (single.log_gain.dtype, double.log_gain.dtype) == (np.float32, np.float64)
    np.testing.assert_array_equal(single.log_weight.argmax(1), double.log_weight.argmax(1))
    np.testing.assert_allclose(single.log_gain, double.log_gain, atol=0.1)


@pytest.mark.slow
def test_learning_one_note_gives_its_harmonics_and_decay(tmp_path):
    note = play([Note(0.05, 0.6, 57)], 0.7, slope=2, decay=6)
    jaxtrans.learn([(note, 57)], RATE, model="oscillator").save(tmp_path / "p.npz")
    arrays = jaxtrans.load_profile(tmp_path / "p.npz").arrays
    assert arrays["onset_variance"][0] > 5 * arrays["onset_variance"][2]
    assert arrays["decay_per_s"][0] == pytest.approx(6, rel=0.1)
    found = jaxtrans.pitch(play(TUNE[:3], slope=2), RATE, profile=tmp_path / "p.npz", **RANGE)
    assert_same_notes(found.transcription, TUNE[:3])
