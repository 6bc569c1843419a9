import json

import jax
import numpy as np
import pytest
import soxr
from sounds import RATE, tone

from jaxtrans import load_profile
from jaxtrans.core.music.pitch import pitch_to_hz
from jaxtrans.models.events.network.architecture import Network
from jaxtrans.models.events.network.proposal import sigmoid
from jaxtrans.models.events.network.supervision import crop, loss
from jaxtrans.training import proposal, rescoring
from jaxtrans.training.bank import Instrument, Sample, load_bank
from jaxtrans.training.examples import from_clip
from jaxtrans.training.simulation.band import PARTS
from jaxtrans.training.simulation.clips import ENSEMBLES, Simulator
from jaxtrans.training.simulation.drummer import play_kit
from jaxtrans.training.simulation.repertoire import DRUM_PROGRAM, Piece, Repertoire
from jaxtrans.training.simulation.sampler import play_held, play_struck
from jaxtrans.training.simulation.scores import Cue
from jaxtrans.training.simulation.voice import sing

FAMILIES = ("piano", "guitar", "struck", "wind", "bowed", "held")
KIT = (36, 38, 42)


@pytest.fixture(scope="module")
def simulator():
    sounds = {
        pitch: soxr.resample(tone(pitch, 2, decay=0.2), RATE, 2 * RATE)
        for pitch in range(24, 108, 8)
    }
    samples = [Sample(pitch, 0.6, (8000 * each).astype(np.int16)) for pitch, each in sounds.items()]
    part = np.float32([(k / 4, k / 4 + 0.2, 50 + k % 20, 0.6) for k in range(120)])
    pieces = [Piece([part, part], ((1.0, 3.0),))]
    bank = [Instrument(name, name, name * (name == "piano"), samples) for name in FAMILIES]
    bank.append(Instrument("kit", "drums", "", [Sample(k, 0.6, samples[5].sound) for k in KIT]))
    beat = np.float32([(k / 4, k / 4, KIT[k % 3], 0.8) for k in range(120)])
    band = [Piece([part, part - (0, 0, 20, 0), part, beat], programs=(0, 33, 25, DRUM_PROGRAM))]
    grooves = [Piece([beat], beats_s=(0, 0.5))]
    guitars = [Piece([part], beats_s=np.arange(60) / 2)]
    return Simulator(bank, Repertoire(pieces, pieces, pieces, band, grooves, guitars))


@pytest.mark.parametrize("player", [play_struck, play_held, sing])
def test_a_label_says_when_and_at_what_pitch_its_note_sounds(simulator, player):
    events = [Cue(1.0, 2.0, 57, 0.8)]
    arguments = (events, None) if player is sing else (simulator.bank[0], events)
    take = player(np.random.default_rng(0), *arguments)
    (label,) = take.notes
    assert (label.onset_s, label.offset_s) == pytest.approx((1, 2), abs=0.15)
    body = take.sound[round(1.1 * RATE) : round(1.9 * RATE)]
    assert take.sound[: round(0.8 * RATE)].std() < 0.01 * body.std()
    periods = np.correlate(body, body[:-110])[50:]
    assert RATE / (50 + periods.argmax()) == pytest.approx(pitch_to_hz(label.pitch), rel=0.03)


@pytest.mark.parametrize("ensemble", ENSEMBLES)
def test_clips_are_seeded_finite_and_labelled(simulator, ensemble):
    clip, again = (simulator.clip(np.random.default_rng(3), ensemble) for _ in range(2))
    np.testing.assert_array_equal(clip.sound, again.sound)
    assert np.isfinite(clip.sound).all()
    assert any(take.notes for take in clip.takes) == (ensemble not in ("unpitched", "speech"))


def test_a_stroke_says_when_its_drum_sounds(simulator):
    flam, unknown = Cue(2.01, 2.01, 38, 0.3), Cue(1.0, 1.0, 99, 1.0)
    events = [Cue(2.0, 2.0, 38, 0.8), flam, unknown]
    take = play_kit(np.random.default_rng(0), simulator.bank, events)
    assert take.strokes == ((2.0, 38, 0.8),)
    assert np.flatnonzero(take.sound)[0] / RATE == pytest.approx(2.0, abs=0.002)


def test_every_take_of_a_band_has_its_part(simulator):
    clips = [simulator.clip(np.random.default_rng(seed), "band") for seed in range(8)]
    parts = {take.part for clip in clips for take in clip.takes}
    assert {"drums", "bass", "voice", "guitar"} <= parts <= set(PARTS)
    for clip in clips:
        assert bool(clip.strokes) == any(take.part == "drums" for take in clip.takes)


@pytest.mark.slow
def test_training_lowers_the_loss_and_resumes(simulator, tmp_path, capsys):
    recipe = proposal.Recipe(
        2, batch=1, crop_steps=16, first_clips=1, learning_rate=0.05, narrow_keys=88
    )
    proposal.train(simulator, [], recipe, tmp_path)
    proposal.train(simulator, [], proposal.Recipe(**vars(recipe) | {"steps": 20}), tmp_path)
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == ["2", "20"]
    trained = Network.from_arrays(load_profile(tmp_path / "events.proposal.npz").arrays)
    rng = np.random.default_rng(0)
    example = crop(rng, from_clip(rng, simulator.clip(rng, "piano")), 100, 88)
    before, after = (
        jax.jit(loss)(each, example)[0] for each in (Network.random(jax.random.key(0)), trained)
    )
    assert after < before


def test_the_rescoring_regression_recovers_known_weights():
    rng = np.random.default_rng(0)
    features, weights = rng.normal(size=(20_000, 3)), np.array([1.5, -0.5, 0.0])
    np.testing.assert_allclose(
        rescoring.regress(features, rng.random(20_000) < sigmoid(features @ weights)),
        weights,
        atol=0.08,
    )


def test_a_bank_is_read_back_by_instrument(tmp_path):
    (tmp_path / "sound.pcm").write_bytes(np.arange(10, dtype=np.int16).tobytes())
    (tmp_path / "index.json").write_text(
        json.dumps([["a", "piano", "", 60.1, 0.6, 0, 4], ["a", "piano", "", 64.0, 0.6, 4, 10]])
    )
    (instrument,) = load_bank(tmp_path)
    assert (instrument.compass, instrument.struck) == ((60, 64), True)
    assert instrument.samples[1].sound.tolist() == [4, 5, 6, 7, 8, 9]
