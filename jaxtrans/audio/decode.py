"""Audio from a path, a file object or an array, a block at a time."""

import io
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
import soundfile
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxtrans.audio.headers import cut_short, understated, wave_data
from jaxtrans.core.errors import JaxtransError, JaxtransWarning
from jaxtrans.core.limits import LONGEST_S, MOST_CHANNELS, RATES_HZ

Source = str | os.PathLike[str] | IO[bytes] | ArrayLike
Block = tuple[Float[np.ndarray, "sample channel"], float]  # with its rate in Hz

EXTENSIONS = frozenset({
    ".wav", ".wave", ".w64", ".rf64", ".flac", ".aif", ".aiff", ".aifc", ".caf", ".au", ".ogg",
    ".oga", ".opus", ".mp3", ".m4a", ".aac", ".wma", ".wv", ".mka", ".webm", ".mp4", ".m4v", ".mov",
    ".mkv", ".avi",
})  # fmt: skip
_BLOCK = 2**16


def describe(source: Source) -> str:
    """A name for the source in messages."""
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    name = getattr(source, "name", None)
    return name if isinstance(name, str) else "the audio"


def decode(source: Source, rate: float | None) -> Iterator[Block]:
    """A file that breaks off gives what it has, with a warning."""
    with ExitStack() as stack:
        if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
            blocks = _from_array(source, rate)
        elif rate is not None:
            raise JaxtransError("a file has its own rate; pass rate only with an array")
        else:
            blocks = _from_file(_seekable(source, stack), stack)
        read_s = 0.0
        try:
            for block, rate_hz in blocks:
                _check(rate_hz, block.shape[1], read_s)
                read_s += len(block) / rate_hz
                yield block, rate_hz
        except _BrokenError:
            if not read_s:
                raise JaxtransError("not audio, or too damaged to decode") from None
            message = f"{describe(source)}: cut short or damaged; {read_s:.2f} s could be read"
            warnings.warn(message, JaxtransWarning, stacklevel=2)


class _BrokenError(Exception):
    """Some of the audio is missing."""


def _check(rate: float, channels: int, duration_s: float) -> None:
    check_rate(rate)
    if channels > MOST_CHANNELS:
        raise JaxtransError(f"{channels} channels are more than the limit of {MOST_CHANNELS}")
    if duration_s > LONGEST_S:
        raise JaxtransError(f"the audio is longer than the limit of {LONGEST_S // 3600} hours")


def check_rate(rate: float) -> None:
    if not RATES_HZ[0] <= rate <= RATES_HZ[1]:
        raise JaxtransError("the sample rate {} Hz is not from {} to {}".format(rate, *RATES_HZ))


def mono_block(source: ArrayLike) -> Float[np.ndarray, " sample"]:
    """A block of live audio. Channels come last, since a short block's shape cannot tell."""
    samples = _columns(source)
    if not 0 < samples.shape[1] <= MOST_CHANNELS:
        raise JaxtransError(f"a block of shape {samples.shape} does not have its channels last")
    if not np.isfinite(samples).all():
        raise JaxtransError("the block has NaN or infinite samples")
    return _to_float(samples).mean(axis=1)


def _from_array(source: Any, rate: float | None) -> Iterator[Block]:
    if rate is None:
        raise JaxtransError("an array needs its sample rate, as in transcribe(samples, 44100)")
    samples = _columns(source)
    if samples.shape[0] < samples.shape[1]:
        samples = samples.T
    if samples.shape[1] > MOST_CHANNELS:
        raise JaxtransError(f"neither axis of shape {samples.shape} can be the channels")
    check_rate(rate)
    _check(rate, samples.shape[1], len(samples) / rate)
    for start in range(0, len(samples) if samples.size else 0, _BLOCK):
        yield _to_float(samples[start : start + _BLOCK]), rate


def _columns(source: ArrayLike) -> np.ndarray:
    samples = np.asarray(source)
    if samples.dtype.kind not in "fiu" or samples.ndim not in (1, 2):
        raise JaxtransError(
            f"expected real samples in one or two axes, not {samples.dtype}{list(samples.shape)}"
        )
    return samples[:, None] if samples.ndim == 1 else samples


def _to_float(samples: np.ndarray) -> Float[np.ndarray, "sample channel"]:
    scale = np.float32(1.0 if samples.dtype.kind == "f" else 2.0 ** (1 - 8 * samples.itemsize))
    return samples.astype(np.float32) * scale - np.float32(samples.dtype.kind == "u")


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


def _from_file(file: IO[bytes], stack: ExitStack) -> Iterator[Block]:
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
    try:
        if magic not in (b"RIFF", b"RF64", b"fLaC", b"FORM"):
            raise soundfile.SoundFileError
        for block, rate in _from_libsndfile(file):
            done += len(block)
            yield block, rate
    except soundfile.SoundFileError:
        for block, rate in _from_ffmpeg(file):
            if done < len(block):
                yield block[max(done, 0) :], rate
            done -= len(block)
    if broken:
        raise _BrokenError


def _from_libsndfile(file: IO[bytes]) -> Iterator[Block]:
    file.seek(0)
    with soundfile.SoundFile(file) as sound:
        promised = sound.frames if sound.frames < 2**62 else 0  # a streamed FLAC does not say
        _check(sound.samplerate, sound.channels, promised / sound.samplerate)
        while len(block := sound.read(_BLOCK, "float32", always_2d=True)):
            promised -= len(block)
            yield block, sound.samplerate
        if promised > 0:
            raise soundfile.SoundFileError


def _from_ffmpeg(file: IO[bytes]) -> Iterator[Block]:
    import av

    file.seek(0)
    try:
        # With no protocol allowed, a playlist cannot make the decoder open anything else.
        options = {"protocol_whitelist": "none"}
        container = av.open(file, "r", options=options, metadata_errors="replace")
    except (av.FFmpegError, ValueError, OSError):
        raise _BrokenError from None
    with container:
        if not container.streams.audio:
            raise JaxtransError("not audio: the file has no sound track")
        stream, planar = (
            container.streams.audio[0],
            av.AudioResampler(format="fltp", frame_size=_BLOCK),
        )
        alone = len(container.streams) == 1  # a video's pictures may outlast its sound
        missing_s = (
            float((stream.duration or 0) * (stream.time_base or 0))
            or alone * (container.duration or 0) / 1e6
        )
        if stream.codec_context is None:
            raise JaxtransError("the sound track is in a codec that cannot be decoded")
        _check(stream.rate or RATES_HZ[0], stream.channels, missing_s)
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
        raise _BrokenError
