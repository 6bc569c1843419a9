"""The decoders for files of audio."""

import io
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import soundfile
from jaxtyping import Float

from jaxtrans.audio.headers import cut_short, understated, wave_data
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.limits import RATES_HZ, check_audio

Block = tuple[Float[np.ndarray, "sample channel"], float]  # with its rate in Hz
BLOCK = 2**16


class BrokenError(Exception):
    """Some of the audio is missing. What there is has been given."""


def _seekable(source: Any, stack: ExitStack) -> IO[bytes]:
    """The source as a binary file at its start. Pipes are copied, since decoders seek."""
    file = source if hasattr(source, "read") else stack.enter_context(Path(source).open("rb"))  # noqa: SIM115
    if isinstance(file, io.TextIOBase):
        raise JaxtransError("the file is open as text; open it with mode 'rb'")
    if hasattr(file, "seekable") and file.seekable() and file.tell() == 0:
        return file
    return _copied(file, stack)


def _copied(file: IO[bytes], stack: ExitStack) -> IO[bytes]:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(file, copy)
    copy.seek(0)
    return copy


def read_file(source: Any, stack: ExitStack) -> Iterator[Block]:
    """From a path or a file object. ``stack`` closes whatever is opened."""
    file = _seekable(source, stack)
    if not (magic := file.read(4)):
        raise JaxtransError("the file is empty")
    if magic == b"RIFF" and (data := wave_data(file)) and understated(file, data):
        file.seek(0)
        file = _copied(file, stack)
        for place, size in ((4, data.start + data.present - 8), (data.start - 4, data.present)):
            file.seek(place)
            file.write(min(size, 2**32 - 1).to_bytes(4, "little"))
    broken, done = cut_short(file), 0
    # libsndfile returns wrong samples for a variable-rate MP3 read in blocks, so it gets only
    # the lossless formats. FFmpeg, which is slower to load, takes the rest, and takes over
    # wherever libsndfile gives up.
    finished = False
    if magic in (b"RIFF", b"RF64", b"fLaC", b"FORM"):
        with suppress(soundfile.SoundFileError):
            for block, rate in _from_libsndfile(file):
                done += len(block)
                yield block, rate
            finished = True
    for block, rate in () if finished else _from_ffmpeg(file):
        if done < len(block):
            yield block[max(done, 0) :], rate
        done -= len(block)
    if broken:
        raise BrokenError


def _from_libsndfile(file: IO[bytes]) -> Iterator[Block]:
    file.seek(0)
    with soundfile.SoundFile(file) as sound:
        promised = sound.frames if sound.frames < 2**62 else 0  # a streamed FLAC does not say
        check_audio(sound.samplerate, sound.channels, promised / sound.samplerate)
        while len(block := sound.read(BLOCK, "float32", always_2d=True)):
            promised -= len(block)
            yield block, sound.samplerate
        if promised > 0:
            raise soundfile.SoundFileError


def _from_ffmpeg(file: IO[bytes]) -> Iterator[Block]:
    import av

    file.seek(0)
    # Before version 19, PyAV fails on a tag that is not UTF-8 unless it is told not to.
    lenient: Any = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
    try:
        # With no protocol allowed, a playlist cannot make the decoder open anything else.
        container = av.open(file, "r", options={"protocol_whitelist": "none"}, **lenient)
    except (av.FFmpegError, ValueError, OSError):
        raise BrokenError from None
    with container:
        if not container.streams.audio:
            raise JaxtransError("not audio: the file has no sound track")
        stream = container.streams.audio[0]
        planar = av.AudioResampler(format="fltp", frame_size=BLOCK)
        alone = len(container.streams) == 1  # a video's pictures may outlast its sound
        missing_s = (
            float((stream.duration or 0) * (stream.time_base or 0))
            or alone * (container.duration or 0) / 1e6
        )
        if stream.codec_context is None:
            raise JaxtransError("the sound track is in a codec that cannot be decoded")
        codec = stream.codec_context
        check_audio(codec.sample_rate or RATES_HZ[0], codec.channels, missing_s)
        slack_s, damaged = 0.25 + 0.02 * missing_s, False
        try:
            for packet in container.demux(stream):
                try:
                    frames = packet.decode()
                except av.InvalidDataError:
                    damaged, frames = True, []
                for frame in frames:
                    frame.pts, missing_s = None, missing_s - frame.samples / frame.sample_rate
                    yield from ((f.to_ndarray().T, f.sample_rate) for f in planar.resample(frame))
        except (av.FFmpegError, ValueError):
            damaged = True
        yield from ((f.to_ndarray().T, f.sample_rate) for f in planar.resample(None))
    if damaged or missing_s > slack_s:
        raise BrokenError
