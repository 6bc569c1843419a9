"""Audio from a path, a file object or an array, a block at a time."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxtrans.audio.blocks import BLOCK, Block, BrokenError
from jaxtrans.audio.sources.files import read_file
from jaxtrans.core.errors import JaxtransError, warn
from jaxtrans.core.limits import LONGEST_S, MOST_CHANNELS, check_audio, check_rate

Source = str | os.PathLike[str] | IO[bytes] | ArrayLike

EXTENSIONS = frozenset({
    ".wav", ".wave", ".w64", ".rf64", ".flac", ".aif", ".aiff", ".aifc", ".caf", ".au", ".ogg",
    ".oga", ".opus", ".mp3", ".m4a", ".aac", ".wma", ".wv", ".mka", ".webm", ".mp4", ".m4v", ".mov",
    ".mkv", ".avi",
})  # fmt: skip


def describe(source: Source) -> str:
    """A name for the source in messages."""
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    name = getattr(source, "name", None)
    return name if isinstance(name, str) else "the audio"


def decode(source: Source, rate: float | None, *, quiet: bool = False) -> Iterator[Block]:
    """A file that breaks off gives what it has, with a warning."""
    with ExitStack() as stack:
        if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
            blocks = _from_array(source, rate)
        elif rate is not None:
            raise JaxtransError("a file has its own rate; pass rate only with an array")
        else:
            blocks = read_file(source, stack)
        read_s = 0.0
        try:
            for block, rate_hz in blocks:
                check_audio(rate_hz, block.shape[1], read_s)
                read_s += len(block) / rate_hz
                yield block, rate_hz
        except BrokenError:
            if not read_s:
                raise JaxtransError("not audio, or too damaged to decode") from None
            message = f"{describe(source)}: cut short or damaged; {read_s:.2f} s could be read"
            if not quiet:
                warn(message)


def excerpt(blocks: Iterator[Block], start_s: float, end_s: float | None) -> Iterator[Block]:
    """The part between two times. Nothing after it is decoded."""
    position, rate_hz = 0, 1.0
    if end_s is not None and end_s > LONGEST_S:  # no audio lasts so long
        end_s = None
    for block, rate_hz in blocks:
        first = max(0, round(start_s * rate_hz) - position)
        last = len(block) + 1 if end_s is None else round(end_s * rate_hz) - position
        position += len(block)
        if len(piece := block[first:last]):
            yield piece, rate_hz
        if last <= len(block):
            return
    if 0 < position <= round(start_s * rate_hz):
        raise JaxtransError(
            f"the excerpt starts at {start_s:g} s, but the audio ends at {position / rate_hz:.2f} s"
        )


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
    check_audio(rate, samples.shape[1], len(samples) / rate)
    for start in range(0, len(samples) if samples.size else 0, BLOCK):
        yield _to_float(samples[start : start + BLOCK]), rate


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
