import errno
import json
import os

import matplotlib.image
import numpy as np
import pytest
import soundfile
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import jaxtrans
from jaxtrans import JaxtransError, Note, Profile, Transcription
from jaxtrans.formats.pictures.page import encode_html
from jaxtrans.formats.sound import FloatWave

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


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
def test_a_private_file_stays_private(tmp_path):
    ONE.save(tmp_path / "a.csv")
    (tmp_path / "a.csv").chmod(0o600)
    OTHER.save(tmp_path / "a.csv", overwrite=True)
    assert (tmp_path / "a.csv").stat().st_mode & 0o777 == 0o600


def test_sound_past_the_size_of_a_wav_file_is_written_as_rf64(tmp_path):
    audio = np.random.default_rng(0).normal(size=(500, 2)).astype(np.float32)
    with (tmp_path / "a.wav").open("wb") as file:
        wave = FloatWave(file, 8000, 2).write(audio)
        wave._size = 2**32 + 8  # as if silence followed, which a sparse file stores in no space
        file.truncate(file.tell() - audio.nbytes + wave._size)
        wave.finish()
    with soundfile.SoundFile(tmp_path / "a.wav") as sound:
        assert (sound.format, sound.frames) == ("RF64", 2**29 + 1)
        np.testing.assert_array_equal(sound.read(500, "float32"), audio)


def test_the_plot_has_a_title_the_pages_colours_and_a_legend_clear_of_the_notes():
    notes = [Note(0, 2, 60, instrument="piano", release_s=1), Note(0, 1, 72, instrument="violin")]
    duet = Transcription(notes, pedal=[(0.5, 2)], title="Duo")
    axes = duet.plot(Figure(layout="constrained").subplots())
    axes.figure.draw_without_rendering()
    legend = axes.get_legend()
    assert axes.get_title(loc="left") == "Duo"
    assert [text.get_text() for text in legend.get_texts()] == ["piano", "violin", "pedal"]
    assert legend.get_window_extent().x0 >= axes.get_window_extent().x1
    colours = [to_hex(patch.get_facecolor()) for patch in legend.get_patches()[:2]]
    assert json.dumps(colours).encode() in encode_html(duet)
