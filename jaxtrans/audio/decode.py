"""Audio from a path, a file object or an array, a block at a time."""

import io
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
import soundfile
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxtrans.core.errors import JaxtransError

Source = str | os.PathLike[str] | IO[bytes] | ArrayLike
Block = tuple[Float[np.ndarray, "sample channel"], float]  # with its rate in Hz

EXTENSIONS = frozenset(
    {
        ".wav",
        ".flac",
        ".ogg",
        ".oga",
        ".opus",
        ".mp3",
        ".m4a",
        ".aac",
        ".aif",
        ".aiff",
        ".webm",
        ".mp4",
    }
)
_BLOCK = 2**16
_MOST_CHANNELS = 64
_RATES_HZ = (1_000, 768_000)


def describe(source: Source) -> str:
    """A name for the source in messages."""
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    name = getattr(source, "name", None)
    return name if isinstance(name, str) else "the audio"


def decode(source: Source, rate: float | None) -> Iterator[Block]:
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        yield from _from_array(source, rate)
        return
    if rate is not None:
        raise JaxtransError("a file has its own rate; pass rate only with an array")
    with ExitStack() as stack:
        yield from _from_file(_seekable(source, stack))


def check_rate(rate: float) -> None:
    if not _RATES_HZ[0] <= rate <= _RATES_HZ[1]:
        raise JaxtransError("the sample rate {} Hz is not from {} to {}".format(rate, *_RATES_HZ))


def mono_block(source: ArrayLike) -> Float[np.ndarray, " sample"]:
    """A block of live audio. Channels come last, since a short block's shape cannot tell."""
    samples = _columns(source)
    if not 0 < samples.shape[1] <= _MOST_CHANNELS:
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
    if samples.shape[1] > _MOST_CHANNELS:
        raise JaxtransError(f"neither axis of shape {samples.shape} can be the channels")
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
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(file, copy)
    copy.seek(0)
    return copy


def _from_file(file: IO[bytes]) -> Iterator[Block]:
    magic = file.read(4)
    file.seek(0)
    if not magic:
        raise JaxtransError("the file is empty")
    # libsndfile returns wrong samples for a variable-rate MP3 read in blocks, so it gets only
    # the lossless formats. FFmpeg, which is slower to load, takes the rest.
    if magic in (b"RIFF", b"RF64", b"fLaC", b"FORM"):
        try:
            sound = soundfile.SoundFile(file)
        except soundfile.LibsndfileError:
            file.seek(0)
        else:
            yield from _from_libsndfile(sound)
            return
    yield from _from_ffmpeg(file)


def _from_libsndfile(sound: soundfile.SoundFile) -> Iterator[Block]:
    with sound:
        try:
            while len(block := sound.read(_BLOCK, "float32", always_2d=True)):
                yield block, sound.samplerate
        except soundfile.LibsndfileError as error:
            raise JaxtransError(f"the audio is damaged ({error.error_string})") from error


def _from_ffmpeg(file: IO[bytes]) -> Iterator[Block]:
    import av

    try:
        # With no protocol allowed, a playlist cannot make the decoder open anything else.
        with av.open(file, "r", options={"protocol_whitelist": "none"}) as container:
            if not container.streams.audio:
                raise JaxtransError("not audio: the file has no sound track")
            planar = av.AudioResampler(format="fltp", frame_size=_BLOCK)
            for frame in container.decode(audio=0):
                frame.pts = None
                yield from ((f.to_ndarray().T, f.sample_rate) for f in planar.resample(frame))
            yield from ((f.to_ndarray().T, f.sample_rate) for f in planar.resample(None))
    except (av.FFmpegError, ValueError) as error:
        raise JaxtransError("not audio, or too damaged to decode") from error
