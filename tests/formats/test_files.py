import errno
import os

import matplotlib.image
import numpy as np
import pytest

import jaxtrans
from jaxtrans import JaxtransError, Note, Profile, Transcription

ONE, OTHER = Transcription([Note(0, 1, 60)]), Transcription([Note(0, 1, 72)])
HEADER_1 = '{"format": "jaxtrans.profile", "version": 1, "model": "intensity"}'


@pytest.mark.parametrize("name", ["a.mid", "a.CSV", "new folder/é.json"])
def test_nothing_is_replaced_unless_asked(tmp_path, name):
    ONE.save(tmp_path / name)
    with pytest.raises(JaxtransError, match="--overwrite"):
        OTHER.save(tmp_path / name)
    assert jaxtrans.load(tmp_path / name) == ONE
    OTHER.save(tmp_path / name, overwrite=True)
    assert jaxtrans.load(tmp_path / name) == OTHER


def test_a_full_disk_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    ONE.save(tmp_path / "a.csv")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(JaxtransError, match="no space"):
        OTHER.save(tmp_path / "a.csv", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]
    assert jaxtrans.load(tmp_path / "a.csv") == ONE


@pytest.mark.parametrize(("transcription", "coloured"), [(ONE, True), (Transcription(), False)])
def test_the_plot_shows_notes_in_colour(tmp_path, transcription, coloured):
    transcription.save(tmp_path / "roll.png")
    image = matplotlib.image.imread(tmp_path / "roll.png")
    assert (np.ptp(image[..., :3], axis=2) > 0.3).any() == coloured


def test_profiles_round_trip_and_version_1_opens(tmp_path):
    Profile("intensity", {"rates": np.float32([0.1, 0.2])}).save(tmp_path / "a.profile")
    np.savez(tmp_path / "b.npz", header=np.array(HEADER_1), rates=np.float32([0.1, 0.2]))
    for name in ("a.profile", "b.npz"):
        profile = jaxtrans.load_profile(tmp_path / name)
        assert profile.model == "intensity"
        np.testing.assert_array_equal(profile.arrays["rates"], np.float32([0.1, 0.2]))


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"header": HEADER_1, "rates": np.array([{}], object)}, "not a readable"),
        ({"header": HEADER_1, "rates": [np.nan]}, "finite"),
        ({"header": HEADER_1.replace("1", "9")}, "upgrade"),
        ({"rates": [1.0]}, "not a jaxtrans profile"),
    ],
)
def test_bad_profiles_are_refused(tmp_path, arrays, cause):
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(JaxtransError, match=cause):
        jaxtrans.load_profile(tmp_path / "bad.npz")
