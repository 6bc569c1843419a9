"""Audio files as users have them: each gives the clean file's notes, or names what is wrong."""

import io
import re
import signal
import struct
import subprocess
import sys
import zipfile
from fractions import Fraction
from functools import cache

import av
import numpy as np
import pytest
import soundfile
from sounds import RATE, TUNE, assert_same_notes, play, tone

import jaxtrans
from jaxtrans import JaxtransError, JaxtransWarning, Note
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.headers import mended_wave
from jaxtrans.audio.sources.piped import Pipe
from jaxtrans.audio.sources.source import decode
from jaxtrans.audio.sources.spliced import Spliced


@cache
def sound(rate=48_000):
    return play(TUNE, rate=rate)


def plain(kind="WAV", rate=48_000, channels=(1,), **options):
    data = io.BytesIO()
    soundfile.write(data, np.outer(sound(rate), channels), rate, format=kind, **options)
    return data.getvalue()


def coded(container, codec, video=False):
    data = io.BytesIO()
    with av.open(data, "w", container) as file:
        if video:
            pictures = file.add_stream("mpeg4", rate=1, width=16, height=16)
        stream = file.add_stream(codec, rate=48_000, layout="mono")
        if video:
            picture = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
            file.mux([*pictures.encode(picture), *pictures.encode(None)])
        frame = av.AudioFrame.from_ndarray(sound()[None], format="fltp", layout="mono")
        frame.sample_rate, frame.pts = 48_000, 0
        file.mux([*stream.encode(frame), *stream.encode(None)])
    return data.getvalue()


def claiming(size):
    data = plain()
    return (
        data[:4]
        + struct.pack("<I", min(size + 36, 2**32 - 1))
        + data[8:40]
        + struct.pack("<I", size)
        + data[44:]
    )


def with_chunks():
    data, extra = plain(), b"LIST" + struct.pack("<I", 1000) + bytes(range(250)) * 4
    return data[:4] + struct.pack("<I", len(data) + 2008) + data[8:36] + extra + data[36:] + extra


FILES = {
    **{
        kind: lambda kind=kind: plain(subtype=kind)
        for kind in ("PCM_U8", "PCM_24", "PCM_32", "DOUBLE")
    },
    **{kind: lambda kind=kind: plain(kind) for kind in ("AIFF", "FLAC", "OGG", "RF64")},
    **{f"claims {size}": lambda size=size: claiming(size) for size in (0, 20_000, 2**32 - 1)},
    **{f"{rate} Hz": lambda rate=rate: plain(rate=rate) for rate in (8_000, 192_000)},
    "extra chunks": with_chunks,
    "5.1": lambda: plain(channels=(1, 1, 0.5, 0, 0.3, -0.3)),
    "constant MP3": lambda: coded("mp3", "libmp3lame"),
    "variable MP3": lambda: plain("MP3", bitrate_mode="VARIABLE", compression_level=0.3),
    "a tag that is not UTF-8": lambda: plain("MP3") + b"TAG" + b"caf\xe9".ljust(125, b"\0"),
    "Opus": lambda: coded("ogg", "libopus"),
    "M4A": lambda: coded("mp4", "aac"),
    "WebM": lambda: coded("webm", "libopus"),
    "video": lambda: coded("mp4", "aac", video=True),
}


@pytest.mark.filterwarnings("error::jaxtrans.JaxtransWarning")
@pytest.mark.parametrize("name", FILES)
def test_every_form_gives_the_same_notes_whatever_its_extension(name, tmp_path):
    (path := tmp_path / "ноты é.OGG").write_bytes(FILES[name]())
    found = jaxtrans.transcribe(path)
    assert_same_notes(found, TUNE, onset_s=0.03)
    assert found.duration_s == pytest.approx(3.8, abs=0.03)


@pytest.mark.parametrize("name", ["PCM_24", "AIFF", "FLAC", "OGG", "constant MP3", "WebM"])
def test_a_truncated_file_gives_what_it_has(name):
    data = FILES[name]()
    with pytest.warns(JaxtransWarning, match="cut short"):
        found = jaxtrans.transcribe(io.BytesIO(data[: len(data) * 2 // 3]))
    assert 1.6 < found.duration_s < 3.3
    assert_same_notes(found.notes[:2], TUNE[:2])


def test_a_tenth_of_a_second_is_enough():
    assert [note.pitch for note in jaxtrans.transcribe(tone(64, 0.1), RATE)] == [64]


def test_the_last_half_second_of_a_long_recording_is_heard_on_time():
    notes = [Note(0.3, 0.9, 60), Note(99.6, 99.95, 67)]
    assert_same_notes(jaxtrans.transcribe(play(notes, 100), RATE), notes, onset_s=0.02)


def test_limits_are_refused_from_the_header(tmp_path):
    endless = bytearray(plain("FLAC"))
    endless[21] |= 0x0F  # the top bits of the count of samples
    for data, cause in (
        (bytes(endless), "24 hours"),
        (plain(rate=1000, channels=[0] * 65), "65 channels"),
    ):
        with pytest.raises(JaxtransError, match=cause):
            Recording(io.BytesIO(data))
    with pytest.raises(JaxtransError, match="24 hours"):
        Recording(np.broadcast_to(np.float32(0), 10**11), RATE)


@pytest.mark.parametrize(
    "text",
    [
        "#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:4,\nfile://{}\n#EXT-X-ENDLIST\n",
        "ffconcat version 1.0\nfile take.mp3\n",
    ],
)
def test_a_playlist_opens_nothing(text, tmp_path):
    (tmp_path / "take.mp3").write_bytes(FILES["constant MP3"]())
    (tmp_path / "list.m3u8").write_text(text.format(tmp_path / "take.mp3"))
    with pytest.raises(JaxtransError, match="not audio"):
        Recording(tmp_path / "list.m3u8")


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_what_would_fill_memory_is_refused_under_a_cap(tmp_path):
    endless = bytearray(plain("FLAC"))
    endless[21] |= 0x0F
    (tmp_path / "endless.flac").write_bytes(endless)
    for name, member in (("big.npz", "templates.npy"), ("big.mxl", "score.xml")):
        archive = zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED, compresslevel=1)
        with archive, archive.open(member, "w") as file:
            file.writelines([bytes(2**20)] * 300)
    code = """if True:
        import pathlib, resource, jaxtrans
        readers = jaxtrans.transcribe, jaxtrans.load_profile, jaxtrans.load
        used = int(pathlib.Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**27,) * 2)
        for read, name in zip(readers, ("endless.flac", "big.npz", "big.mxl")):
            try:
                read(name)
            except jaxtrans.JaxtransError as error:
                print(error)"""
    said = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert re.findall("24 hours|256 MB|64 MB", said) == ["24 hours", "256 MB", "64 MB"]


def beeps(rate, length_s, *onsets_s):
    time_s = np.arange(round(length_s * rate)) / rate
    on = sum((onset_s <= time_s) & (time_s < onset_s + 0.2) for onset_s in onsets_s)
    return (0.5 * on * np.sin(2 * np.pi * 440 * time_s)).astype(np.float32)


def muxed(container, codec, *tracks, rate=48_000, layout="mono", video=False, **options):
    """Each track is a list of (start_s, samples). The last is marked as the default."""
    data = io.BytesIO()
    with av.open(data, "w", container, options) as file:
        pictures = file.add_stream("mpeg4", rate=1, width=16, height=16) if video else None
        streams = [file.add_stream(codec, rate=rate, layout=layout) for _ in tracks]
        if len(tracks) > 1:
            streams[-1].disposition = av.stream.Disposition.default.value
        if video:
            picture = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
            file.mux([*pictures.encode(picture), *pictures.encode(None)])
        for stream, pieces in zip(streams, tracks, strict=True):
            for start_s, samples in pieces:
                channels = np.tile(samples, (1 + (layout == "stereo"), 1))
                frame = av.AudioFrame.from_ndarray(channels, format="fltp", layout=layout)
                frame.sample_rate, frame.time_base = rate, Fraction(1, rate)
                frame.pts = round(start_s * rate)
                file.mux(stream.encode(frame))
            file.mux(stream.encode(None))
    return data.getvalue()


def joined(container, codec, rate, layout):
    first = muxed(container, codec, [(0, beeps(48_000, 1, 0.3))])
    return first + muxed(container, codec, [(0, beeps(rate, 1, 0.5))], rate=rate, layout=layout)


def vorbis(rate, channels, onset_s):
    data = io.BytesIO()
    soundfile.write(data, np.outer(beeps(rate, 1, onset_s), [1] * channels), rate, format="OGG")
    return data.getvalue()


BOTH = beeps(48_000, 2, 0.3, 1.5)
UNEVEN = np.r_[BOTH, np.random.default_rng(0).normal(0, 0.02, 200_000)].astype(np.float32)
CLOCKS = {  # Each has beeps at 0.3 s and 1.5 s. Bare frames keep their encoders' delays.
    "sound that starts late": lambda: muxed("mp4", "aac", [(0.2, BOTH[9600:])], video=True),
    "a gap": lambda: muxed("webm", "libopus", [(0, BOTH[:28_800]), (1.2, BOTH[57_600:])]),
    "a second, default track": lambda: muxed("matroska", "flac", [(0, 0 * BOTH)], [(0, BOTH)]),
    "chained Ogg": lambda: vorbis(44_100, 1, 0.3) + vorbis(32_000, 2, 0.5),
    "joined MP3": lambda: joined("mp3", "libmp3lame", 44_100, "stereo"),
    "joined ADTS": lambda: joined("adts", "aac", 32_000, "stereo"),
    "MP3 with no length": lambda: muxed("mp3", "libmp3lame", [(0, BOTH)], write_xing="0"),
    "ADTS that starts in silence": lambda: muxed("adts", "aac", [(0, UNEVEN)]),
}


@pytest.mark.filterwarnings("error::jaxtrans.JaxtransWarning")
@pytest.mark.parametrize("name", CLOCKS)
def test_sound_keeps_its_place_on_a_players_clock(name):
    with Recording(io.BytesIO(CLOCKS[name]())) as recording:
        level = abs(recording.read(0, 2 * RATE)).reshape(-1, RATE // 100).max(axis=1)
    onsets_s = np.flatnonzero(np.diff(level > 0.3 * level.max(), prepend=False))[::2] / 100
    assert onsets_s == pytest.approx([0.3, 1.5], abs=0.11 if "joined" in name else 0.03)


@pytest.mark.skipif(sys.platform == "win32", reason="the file would not be sparse")
@pytest.mark.parametrize("declared", [4096, 2**32 - 1])
def test_a_wav_file_over_4_gb_is_seen_whole(declared, tmp_path):
    header, size = plain(subtype="PCM_16")[:40], 2**32 + 4096
    with (tmp_path / "long.wav").open("w+b") as file:
        file.write(header + struct.pack("<I", declared))
        file.seek(44 + size - 2)
        file.write(struct.pack("<h", 2**14))
        with soundfile.SoundFile(Spliced(file, mended_wave(file))) as whole:
            assert whole.frames == size // 2
            whole.seek(-2, io.SEEK_END)
            assert list(whole.read()) == [0, 0.5]


def test_random_bytes_are_not_called_empty(tmp_path):
    (tmp_path / "noise.flac").write_bytes(np.random.default_rng(0).bytes(50_000))
    with pytest.raises(JaxtransError, match="not audio"):
        Recording(tmp_path / "noise.flac")


@pytest.mark.parametrize("name", ["FLAC", "OGG"])
def test_ctrl_c_inside_a_decoders_callback_is_not_lost(name):
    class Interrupted(io.BytesIO):
        def seek(self, *arguments):
            if sys._getframe(1).f_globals["__name__"].endswith(("soundfile", "containers")):
                signal.raise_signal(signal.SIGINT)
            return super().seek(*arguments)

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            list(decode(Interrupted(FILES[name]()), None))
    finally:
        signal.signal(signal.SIGINT, usual)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "FLOAT"])
def test_a_piped_wav_is_read_by_its_header(subtype):
    data = plain("WAVEX", 22_050, (1, 0.5), subtype=subtype)
    pipe = Pipe(io.BytesIO(data + b"LIST\4\0\0\0INFO"))
    assert pipe.encoding.rate == 22_050
    expected = soundfile.read(io.BytesIO(data))[0]
    np.testing.assert_allclose(np.concatenate(list(pipe.blocks())), expected, atol=1e-6)


def test_an_excerpt_is_that_stretch_of_the_whole():
    with Recording(io.BytesIO(plain(rate=RATE)), start_s=1, end_s=2.5) as part:
        assert part.duration_s == 1.5
        assert np.corrcoef(part.read(0, RATE), sound(RATE)[RATE : 2 * RATE])[0, 1] > 0.999
    for start_s, end_s, cause in ((9, None, "audio ends at 3.80 s"), (2, 1, "cannot end at 1 s")):
        with pytest.raises(JaxtransError, match=cause):
            Recording(sound(), 48_000, start_s=start_s, end_s=end_s)


def starts_s(data):
    """Where each beep begins, and where the audio ends."""
    with Recording(io.BytesIO(data)) as recording:
        loud = np.flatnonzero(np.abs(recording.read(0, recording.num_samples)) > 0.5) / RATE
        return loud[np.diff(loud, prepend=-1) > 0.1], recording.duration_s


@pytest.mark.filterwarnings("error::jaxtrans.JaxtransWarning")
@pytest.mark.parametrize("bytes_a_second", [0, 1, 4_000, 40_000])
def test_variable_mp3_in_a_wav_is_read_whole_whatever_rate_it_claims(bytes_a_second):
    audio, mp3 = beeps(44_100, 6, 0.5, 5.5), io.BytesIO()
    audio[:8000] += np.random.default_rng(0).normal(0, 0.01, 8000)  # so the first frames are large
    soundfile.write(mp3, audio, 44_100, format="MP3", bitrate_mode="VARIABLE", compression_level=0)
    with av.open(io.BytesIO(mp3.getvalue())) as file:
        frames = b"".join(map(bytes, file.demux()))
    form = struct.pack(
        "<HHIIHHHHIHHH", 85, 1, 44_100, bytes_a_second, 1152, 0, 12, 1, 2, 1152, 1, 0
    )
    body = b"WAVEfmt " + struct.pack("<I", 30) + form + b"data" + struct.pack("<I", len(frames))
    found_s, duration_s = starts_s(b"RIFF" + struct.pack("<I", len(body + frames)) + body + frames)
    np.testing.assert_allclose([*found_s, duration_s], [0.5, 5.5, 6], atol=0.07)


@pytest.mark.filterwarnings("error::jaxtrans.JaxtransWarning")
@pytest.mark.parametrize("rates", [(32_000, 48_000), (48_000, 32_000), (16_000, 48_000)])
@pytest.mark.parametrize(("container", "codec"), [("adts", "aac"), ("mp3", "libmp3lame")])
def test_a_bare_stream_whose_rate_changes_keeps_its_clock(container, codec, rates):
    pieces = [muxed(container, codec, [(0, beeps(r, 2, 0.5, 1.5))], rate=r) for r in rates]
    found_s, _ = starts_s(b"".join(pieces))
    np.testing.assert_allclose(found_s, [0.5, 1.5, 2.5, 3.5], atol=0.2)
    assert found_s[3] - found_s[2] == pytest.approx(1, abs=0.01)
