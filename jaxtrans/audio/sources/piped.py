"""Live audio from a pipe: bare 16-bit samples, or a WAV stream whose header says what they are."""

import io
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.sources.headers import UNKNOWN_SIZE
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.limits import check_audio

_INTEGERS, _FLOATS, _EXTENSIBLE = 1, 3, 0xFFFE  # WAV's format tags
_WIDTHS = {_INTEGERS: (1, 2, 3, 4), _FLOATS: (4, 8)}  # bytes in a sample
_READ_BYTES = 2**14
_LONGEST_HEADER = 2**24  # room for cover art


class Encoding(NamedTuple):
    """``rate`` is None for bare samples, and ``size`` where their number of bytes is unknown."""

    rate: int | None = None
    channels: int = 1
    width: int = 2
    tag: int = _INTEGERS
    size: int | None = None


class Pipe:
    """Making one waits for the first bytes, to see whether they are a header."""

    def __init__(self, file: io.BufferedIOBase) -> None:
        self._file, self._held, self.encoding = file, file.read(12), Encoding()
        if self._held[:4] in (b"RIFF", b"RF64") and self._held[8:] == b"WAVE":
            self._held, self.encoding = b"", self._header()

    def blocks(self) -> Iterator[Float[np.ndarray, "sample channel"]]:
        """The samples, as soon as they come."""
        step, left = self.encoding.channels * self.encoding.width, self.encoding.size
        while True:
            whole = len(self._held) // step * step
            if whole:
                yield _samples(self._held[:whole], self.encoding)
            data = self._file.read1(_READ_BYTES if left is None else min(left, _READ_BYTES))
            if not data:
                return
            self._held, left = self._held[whole:] + data, left and left - len(data)

    def _header(self) -> Encoding:
        encoding, total = None, 0
        while len(head := self._file.read(8)) == 8:
            name, size = struct.unpack("<4sI", head)
            if name == b"data" and encoding:
                return encoding._replace(size=size if 0 < size < UNKNOWN_SIZE else None)
            if name == b"data" or (total := total + 8 + size) > _LONGEST_HEADER:
                break
            body = self._file.read(size + size % 2)
            if name == b"fmt " and len(body) >= 16:
                encoding = _format(body)
        raise JaxtransError("the WAV header on standard input is cut short or damaged")


def _format(body: bytes) -> Encoding:
    tag, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", body)
    tag = int.from_bytes(body[24:26], "little") if tag == _EXTENSIBLE else tag
    if not channels or (width := -(-bits // 8)) not in _WIDTHS.get(tag, ()):
        raise JaxtransError("a WAV stream must hold plain integer or floating-point samples")
    check_audio(rate, channels, 0)
    return Encoding(rate, channels, width, tag)


def _samples(data: bytes, encoding: Encoding) -> Float[np.ndarray, "sample channel"]:
    if encoding.tag == _FLOATS:
        samples = np.frombuffer(data, f"<f{encoding.width}")
    elif encoding.width == 1:  # the one width that is unsigned
        samples = np.frombuffer(data, np.uint8) / 128 - 1
    else:
        padded = np.zeros((len(data) // encoding.width, 4), np.uint8)
        padded[:, -encoding.width :] = np.frombuffer(data, np.uint8).reshape(len(padded), -1)
        samples = padded.view("<i4") / 2**31
    return samples.reshape(-1, encoding.channels)
