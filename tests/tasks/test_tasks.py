import numpy as np
import pytest
import soundfile
from sounds import RATE, TUNE, assert_same_notes, play

import jaxtrans
from jaxtrans import JaxtransError, JaxtransWarning, Note, Profile, Transcription
from jaxtrans.models.family import MODELS

every_model = pytest.mark.parametrize("model", MODELS)


@every_model
def test_a_flat_tune_is_found_with_its_tuning(model):
    # The last chord's fifth is beyond the waveform models, which hear its common subharmonic.
    tune = TUNE if model in ("events", "intensity", "variance") else TUNE[:3]
    found = jaxtrans.transcribe(play(tune, 3.8, cents=-40, slope=2.2), RATE, model=model)
    assert_same_notes(found, tune, offset_s=0.15)
    assert (found.model, found.duration_s) == (model, 3.8)
    assert found.tuning_cents == pytest.approx(-40, abs=3)


@every_model
def test_silence_is_empty_and_says_so(model):
    with pytest.warns(JaxtransWarning, match="silent"):
        found = jaxtrans.transcribe(np.full(RATE, 0.1), RATE, model=model)
    assert (len(found), found.duration_s) == (0, 1.0)


@every_model
@pytest.mark.filterwarnings("ignore::jaxtrans.JaxtransWarning")
def test_a_few_samples_are_enough_to_run(model):
    found = jaxtrans.transcribe(play(TUNE)[5000:5100], RATE, model=model)
    assert found.duration_s == 100 / RATE


def test_limits_on_the_notes():
    sound = play(TUNE)
    assert [
        n.pitch for n in jaxtrans.transcribe(sound, RATE, lowest_pitch=62, highest_pitch=64)
    ] == [64, 62]
    assert {n.pitch for n in jaxtrans.transcribe(sound, RATE, shortest_note_s=0.75)} == {53, 62, 69}


def test_the_least_confidence_decides_on_doubtful_notes():
    sound = play(TUNE)
    sound += 2 * sound.std() * np.random.default_rng(0).standard_normal(len(sound))
    everything = jaxtrans.transcribe(sound, RATE, least_confidence=0)
    middle = float(np.mean([note.confidence for note in everything]))
    surest = jaxtrans.transcribe(sound, RATE, least_confidence=middle)
    assert 0 < len(surest) < len(everything)
    assert len(surest) == sum(note.confidence >= middle for note in everything)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": "magic"}, "choose from events"),
        ({"lowest_pitch": 70, "highest_pitch": 60}, "pitch range"),
        ({"least_confidence": 2}, "between 0 and 1"),
        ({"seed": -1}, "seed"),
        ({"prior": "markov"}, "no option --prior"),
        ({"model": "variance", "bends": True}, "no option --bends"),
        ({"model": "variance", "prior": "flat"}, "no prior 'flat'"),
        ({"model": "events", "profile": Profile("variance", {})}, "learned for the variance model"),
        ({"profile": Profile("events", {})}, "has no templates"),
        ({"profile": Profile("events", {"templates": np.ones(3)})}, "shape"),
        ({"profile": Profile("events", {"templates": -np.ones((2, 88, 3, 297))})}, "positive"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(JaxtransError, match=cause):
        jaxtrans.transcribe(np.ones(10), RATE, **options)


@pytest.mark.parametrize("model", ["events", "intensity", "variance"])
def test_learning_single_notes_gives_their_timbre_to_unheard_keys_too(tmp_path, model):
    for name, pitch in (("060.wav", 60), ("my piano_E4_take2.flac", 64)):
        soundfile.write(tmp_path / name, play([Note(0.05, 1.5, pitch)], slope=5), RATE)
    jaxtrans.learn(tmp_path, model=model).save(tmp_path / "pure.npz")
    templates = jaxtrans.load_profile(tmp_path / "pure.npz").arrays["templates"]
    for pitch in (60, 62, 64):
        decay, centre = templates[..., pitch - 21, 1, :], 3 * (pitch - 21) + 1
        assert np.all(decay[..., centre + 57] < 0.1 * decay[..., centre])  # the third partial
    found = jaxtrans.transcribe(play(TUNE[:3], slope=5), RATE, profile=tmp_path / "pure.npz")
    assert found.model == model
    assert_same_notes(found, TUNE[:3])


def test_learning_finds_the_notes_beside_a_recording(tmp_path):
    soundfile.write(tmp_path / "take.wav", play(TUNE), RATE, "FLOAT")
    with pytest.raises(JaxtransError, match=r"take\.mid or take\.csv"):
        jaxtrans.learn(tmp_path)
    Transcription(TUNE).save(tmp_path / "take.mid")
    from_files = jaxtrans.learn(tmp_path)
    from_memory = jaxtrans.learn([(play(TUNE), Transcription(TUNE))], RATE)
    np.testing.assert_allclose(
        from_files.arrays["templates"], from_memory.arrays["templates"], atol=1e-4
    )


@pytest.mark.parametrize("model", sorted(MODELS))
def test_what_a_model_plays_can_be_heard(model):
    played = jaxtrans.synth(Transcription(TUNE), model=model)
    # A model of spectrograms blurs an onset by half its window, and a drawn timbre can be odd.
    heard = jaxtrans.transcribe(played.audio, played.rate, least_confidence=0.2)
    assert len(played.transcription) == len(TUNE)
    for note in played.transcription:
        assert any(n.pitch == note.pitch and abs(n.onset_s - note.onset_s) < 0.1 for n in heard)


@pytest.mark.parametrize("model", ["events", "intensity"])
def test_draws_from_the_prior_are_seeded(model):
    first, again, other = (
        jaxtrans.synth(model=model, duration_s=3, seed=seed) for seed in (0, 0, 1)
    )
    np.testing.assert_array_equal(first.audio, again.audio)
    assert len(first.audio) == 3 * first.rate
    assert len(first.transcription) > 0
    assert first.transcription != other.transcription
