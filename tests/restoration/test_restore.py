import numpy as np
import pytest
import soundfile
from fields import field_paths, with_field

import jaxtrans
from jaxtrans import JaxtransError, restoration
from jaxtrans.cli.app import app

RATE = 8000


def music(seconds=2.0, rate=RATE, seed=0):
    rng, time_s = np.random.default_rng(seed), np.arange(round(seconds * rate))[:, None] / rate
    hz = np.outer([196.1, 247.3], np.arange(1, 5)).ravel()
    waves = np.sin(2 * np.pi * hz * time_s + rng.uniform(0, 6, 8) + 0.3 * np.sin(9 * time_s))
    return (waves @ (20 / hz) + 1e-3 * rng.normal(size=len(time_s))).astype(np.float32)


def ratio_db(clean, other):
    return 10 * np.log10(np.sum(clean**2) / np.sum((clean - other) ** 2))


def with_damage(clean):
    sound = clean.copy()
    sound[4000:4160] = 0
    sound[9000:9006] += [0.6, -0.5, 0.4, 0.3, -0.2, 0.1]
    return sound


def test_dropouts_and_clicks_are_mended_and_nothing_else_changes():
    sound = with_damage(clean := music())
    found = jaxtrans.restore(sound, RATE)
    starts = [(round(each.onset_s, 3), each.kind) for each in found.mended]
    assert starts == [(0.5, "dropout"), (1.125, "click")]
    assert found.damaged.sum() < 175 and ((found.std > 0) == found.damaged).all()
    assert ratio_db(clean[found.damaged], found.audio[found.damaged]) > 25
    draws = [found.draw(seed) for seed in (1, 1, 2)]
    assert (draws[0] == draws[1]).all() and (draws[0] != draws[2]).any()
    for each in (found.audio, *draws):
        np.testing.assert_array_equal(each[~found.damaged], sound[~found.damaged])
    scores = (draws[0] - found.audio)[found.damaged] / found.std[found.damaged]
    assert 0.5 < scores.std() < 2


def test_a_click_in_silence_is_taken_out():
    sound = np.zeros(RATE)
    sound[3000:3003] = 0.5, -0.4, 0.2
    assert np.abs(jaxtrans.restore(sound, RATE).audio).max() < 0.005


def test_clipping_is_mended_beyond_its_level():
    sound = (clean := music()).clip(-0.15, 0.2)
    found = jaxtrans.restore(sound, RATE)
    np.testing.assert_array_equal(found.damaged, sound != clean)
    assert ratio_db(clean, found.audio) > ratio_db(clean, sound) + 15
    for each in (found.audio, found.draw()):
        assert (np.abs(each) >= np.abs(sound) - 1e-7).all()


@pytest.mark.parametrize("tilt", [0, 0.7])
def test_hiss_is_measured_and_taken_out(tilt):
    clean, noise = music(4), 0.02 * np.random.default_rng(1).normal(size=4 * RATE + 1)
    noise = noise[1:] + tilt * noise[:-1]
    found = jaxtrans.restore(clean + noise, RATE, denoise=True)
    assert ratio_db(clean, found.audio) > ratio_db(clean, clean + noise) + 8
    assert 0.7 < np.std(found.draw() - found.audio) / np.mean(found.std**2) ** 0.5 < 1.3


def drums():
    return 0.3 * np.random.default_rng(0).normal(size=RATE) * 0.996 ** (np.arange(RATE) % 1900)


UNDAMAGED = {
    "music": music,
    "a short rest": lambda: music() * np.clip(np.abs(np.arange(2 * RATE) - RATE) / 80 - 4, 0, 1),
    "a long rest": lambda: np.concatenate([music(1), np.zeros(RATE // 2), music(1, seed=1)]),
    "silence": lambda: np.zeros(RATE),
    "a moment": lambda: music(0.02),
    "a constant": lambda: np.full(RATE, 0.25),
    "eight bits": lambda: np.round(20 * np.sin(np.arange(RATE) / 30)) / 128,
    "the last bits of sixteen": lambda: np.round(8 * music()) / 2**15,
    "a square wave": lambda: 0.5 * np.sign(np.sin(0.1 + np.arange(RATE) / 7)),
    "a sawtooth": lambda: (np.arange(RATE) * 110.3 / RATE) % 1 - 0.5,
    "drums": drums,
}


@pytest.mark.parametrize("name", UNDAMAGED)
def test_undamaged_sound_is_untouched(name):
    sound = UNDAMAGED[name]().astype(np.float32)
    found = jaxtrans.restore(sound, RATE)
    assert not found.mended
    np.testing.assert_array_equal(found.audio, sound)


def test_named_masked_and_nan_samples_are_the_same_gap():
    sound, hidden = music(), np.isin(np.arange(2 * RATE), range(4000, 4080))
    named = jaxtrans.restore(np.where(hidden, 0.9, sound), RATE, gaps=[(0.5, 0.51)])
    for other in (np.where(hidden, np.nan, sound), np.ma.array(sound, mask=hidden)):
        np.testing.assert_array_equal(jaxtrans.restore(other, RATE).audio, named.audio)
    assert named.summary == "mended 1 gap" and ratio_db(sound, named.audio) > 40


def test_deep_in_a_long_gap_the_posterior_is_the_prior():
    found, middle = jaxtrans.restore(music(3), RATE, gaps=[(1, 2)]), slice(10_000, 14_000)
    assert not found.audio[middle].any()
    assert found.std[middle] == pytest.approx(music().std(), rel=0.3)
    assert found.draw()[middle].std() == pytest.approx(music().std(), rel=0.5)


def test_the_command_keeps_rate_channels_and_length_across_blocks(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    clean = np.stack([music(7, 44_100, seed) for seed in (0, 1)], axis=1)
    sound, edge = clean.copy(), 416 * 720  # where the first block ends
    sound[edge - 400 : edge + 400, 1] = 0
    soundfile.write("take.wav", sound, 44_100, "FLOAT")
    (tmp_path / "gaps.csv").write_text("note,offset_s,onset_s\ncough,1.01,1\n")
    assert not app(["restore", "take.wav", "--gaps", "gaps.csv"], standalone_mode=False)
    assert "take.restored.wav: mended 1 gap, 1 dropout" in capsys.readouterr().out
    found, rate = soundfile.read("take.restored.wav", dtype="float32")
    assert (rate, found.shape) == (44_100, sound.shape) and ratio_db(clean, found) > 50
    np.testing.assert_array_equal(found[50_000:, 0], sound[50_000:, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("onset_s,offset_s\n1,0.5", "line 2 cannot last"),
        ("start,end\n0,1", "line 1 must have two times"),
        ("0.5,nan", "cannot last"),
        ("9,10", "the audio ends at 2.00 s"),
    ],
)
def test_bad_gaps_are_refused(text, message, tmp_path):
    (tmp_path / "gaps.csv").write_text(text)
    with pytest.raises(JaxtransError, match=message):
        jaxtrans.restore(music(), RATE, gaps=tmp_path / "gaps.csv")


CHANGES = {
    "gaps.shortest_dropout_s": 0.05,
    "gaps.longest_dropout_s": 0.01,
    "gaps.abruptness": 10.0,
    "clicks.least_evidence": 1e9,
    "clicks.least_size": 100.0,
    "clicks.passes": 0,
    "clipping.momentum": 0.5,
    "clipping.memory": 0.5,
    "hiss.steadiness_db": 100.0,
}


@pytest.mark.slow
@pytest.mark.parametrize("path", list(field_paths(restoration.Model())))
def test_every_field_changes_the_result(path):
    sound = music().clip(-0.3, 0.3) if path.startswith("clipping") else with_damage(music())
    changed = with_field(restoration.Model(), path, CHANGES.get(path, lambda old: 2 * old))
    usual, other = (
        jaxtrans.restore(sound, RATE, denoise=path.startswith("hiss"), model=model)
        for model in (None, changed)
    )
    assert (usual.audio != other.audio).any() or (usual.std != other.std).any()
