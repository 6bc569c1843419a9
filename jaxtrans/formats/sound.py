"""Writing audio."""

import io
import struct
from pathlib import Path
from typing import IO

import numpy as np
import soundfile
from jaxtyping import Float

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.runtime.interrupts import interrupts_deferred
from jaxtrans.formats import atomic

_FORMATS = (".wav", ".flac")
_FLOATS = 3  # WAV's format tag
_LARGEST_SIZE = 2**32 - 1  # that a WAV header can hold


def save_audio(
    path: Path,
    audio: Float[np.ndarray, "sample *channel"],
    rate: int,
    *,
    overwrite: bool,
    exact: bool = False,
) -> None:
    """``exact`` writes floats to a WAV file, and 24 bits to FLAC."""
    if path.suffix.lower() not in _FORMATS:
        raise JaxtransError(f"{path}: audio is written as {' or '.join(_FORMATS)}")
    data = io.BytesIO()
    kind = path.suffix[1:].upper()
    if exact and kind == "WAV":
        FloatWave(data, rate, audio.shape[1] if audio.ndim > 1 else 1).write(audio).finish()
    else:
        with interrupts_deferred():
            soundfile.write(data, audio, rate, "PCM_24" if exact else None, format=kind)
    atomic.write(path, data.getvalue(), overwrite=overwrite)


class FloatWave:
    """Writes 32-bit samples as they come: as WAV, or past 4 GB as its large form, RF64.

    libsndfile would stamp the file with the time of day, so that no two runs gave the same bytes.
    """

    def __init__(self, file: IO[bytes], rate: int, channels: int) -> None:
        self._file, self._rate, self._channels, self._size = file, rate, channels, 0
        file.write(self._header())

    def write(self, audio: Float[np.ndarray, "sample *channel"]) -> "FloatWave":
        self._size += self._file.write(audio.astype("<f4", copy=False).tobytes())
        return self

    def finish(self) -> None:
        self._file.seek(0)
        self._file.write(self._header())

    def _header(self) -> bytes:
        """A JUNK chunk keeps the place that RF64's sizes would need."""
        step = 4 * self._channels
        frames, layout = self._size // step, (self._channels, self._rate, step * self._rate, step)
        chunks = struct.pack("<4sIHHIIHHH", b"fmt ", 18, _FLOATS, *layout, 32, 0)
        chunks += struct.pack("<4sII", b"fact", 4, min(frames, _LARGEST_SIZE))
        whole = self._size + len(chunks) + 48  # with WAVE, the sizes and the data chunk's head
        if whole < _LARGEST_SIZE:
            head = struct.pack("<4sI4s4sI28x", b"RIFF", whole, b"WAVE", b"JUNK", 28)
            return head + chunks + struct.pack("<4sI", b"data", self._size)
        head = struct.pack("<4sI4s4sI", b"RF64", _LARGEST_SIZE, b"WAVE", b"ds64", 28)
        sizes = struct.pack("<QQQI", whole, self._size, frames, 0)
        return head + sizes + chunks + struct.pack("<4sI", b"data", _LARGEST_SIZE)
