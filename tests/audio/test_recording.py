import io
import tracemalloc

import av
import numpy as np
import pytest
import soundfile
import soxr
from sounds import RATE, TUNE, play, tone

from jaxtrans import JaxtransError
from jaxtrans.audio.chunks import chunks
from jaxtrans.audio.recording import Recording

SOUND = play(TUNE, rate=44_100)


def heard(source, rate=None):
    with Recording(source, rate) as recording:
        return recording.read(0, 3 * RATE)


def likeness(a, b):
    return np.corrcoef(a, b)[0, 1]


@pytest.mark.parametrize(
    "array",
    [
        np.stack([SOUND, SOUND]),
        np.stack([SOUND, 0 * SOUND], axis=1),
        np.stack([SOUND, -SOUND], axis=1),
        (SOUND * 2**15).astype(np.int16),
        (SOUND * 2**15 + 2**15).astype(np.uint16),
        SOUND * 1e-4,
        SOUND + 0.4,
    ],
    ids=["channels first", "one silent", "inverted", "int16", "unsigned", "quiet", "offset"],
)
def test_arrays_in_any_form_sound_the_same(array):
    np.testing.assert_allclose(heard(array, 44_100), heard(SOUND, 44_100), atol=5e-3)


@pytest.mark.parametrize("rate", [8_000, 22_050, 96_000])
def test_any_rate(rate):
    assert likeness(heard(soxr.resample(SOUND, 44_100, rate), rate), heard(SOUND, 44_100)) > 0.99


@pytest.mark.parametrize("kind", ["WAV", "FLAC", "AIFF", "OGG", "MP3"])
def test_files_are_known_by_content(tmp_path, kind):
    path = tmp_path / "take.bin"
    options = {"bitrate_mode": "VARIABLE", "compression_level": 0.3} if kind == "MP3" else {}
    soundfile.write(path, SOUND, 44_100, format=kind, **options)
    assert likeness(heard(path), heard(SOUND, 44_100)) > 0.99
    np.testing.assert_array_equal(heard(io.BytesIO(path.read_bytes())), heard(path))


def test_m4a(tmp_path):
    with av.open(str(tmp_path / "take.m4a"), "w") as container:
        stream = container.add_stream("aac", rate=44_100, layout="mono")
        frame = av.AudioFrame.from_ndarray(SOUND[None], format="fltp", layout="mono")
        frame.sample_rate, frame.pts = 44_100, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])
    assert likeness(heard(tmp_path / "take.m4a"), heard(SOUND, 44_100)) > 0.99


@pytest.mark.parametrize(
    ("source", "rate", "cause"),
    [
        (SOUND, None, "needs its sample rate"),
        (SOUND, 0, "sample rate 0"),
        (np.zeros(0), RATE, "empty"),
        (np.r_[np.zeros(RATE), np.inf], RATE, "infinite samples, from 1.000 s"),
        (np.zeros((2, 2, 2)), RATE, "one or two axes"),
        (io.StringIO("text"), None, "'rb'"),
    ],
)
def test_bad_audio_is_named(source, rate, cause):
    with pytest.raises(JaxtransError, match=cause):
        Recording(source, rate)


@pytest.mark.parametrize("cents", [-40, 0, 23])
def test_tuning(cents):
    with Recording(play(TUNE, cents=cents), RATE) as recording:
        assert recording.tuning_cents == pytest.approx(cents, abs=3)


@pytest.mark.parametrize("pitch", [52, 64, 76])
def test_wide_vibrato_is_not_taken_for_mistuning(pitch):
    with Recording(tone(pitch, 2, decay=0, vibrato_cents=70), RATE) as recording:
        assert abs(recording.tuning_cents) < 10


def test_memory_does_not_grow_with_length():
    def peak(minutes):
        endless = np.broadcast_to(np.float32(0.1), (minutes * 60 * RATE,))
        tracemalloc.start()
        with Recording(endless, RATE):
            used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(20) < 1.1 * peak(5)


def test_chunks_report_each_frame_once():
    frames = [np.arange(c.start, c.start + c.size)[c.own] for c in chunks(101, 30, 4)]
    assert np.concatenate(frames).tolist() == list(range(101))


def test_digital_silence_beside_a_lopsided_sound_does_not_upset_the_tuning():
    with Recording(
        np.concatenate([tone(69, 1, cents=20) + 0.3, np.zeros(RATE)]), RATE
    ) as recording:
        assert recording.tuning_cents == pytest.approx(20, abs=3)
