"""What a file's own bookkeeping says about its length, which is often wrong."""

import io
import struct
from typing import IO, NamedTuple

_UNKNOWN = 0x7FFF0000  # a recorder that writes to a pipe puts a size of this or more
_MOST_CHUNKS = 1000


class WaveData(NamedTuple):
    """Where a WAV file's samples start, and how many bytes it declares and has from there."""

    start: int
    declared: int
    present: int


def wave_data(file: IO[bytes]) -> WaveData | None:
    size, position = file.seek(0, io.SEEK_END), 12
    for _ in range(_MOST_CHUNKS):
        file.seek(position)
        if len(header := file.read(8)) < 8:
            break
        name, declared = struct.unpack("<4sI", header)
        if name == b"data":
            return WaveData(position + 8, declared, size - position - 8)
        position += 8 + declared + declared % 2
    return None


def understated(file: IO[bytes], data: WaveData) -> bool:
    """Whether what follows the declared samples is more samples, rather than another chunk."""
    rest = data.present - data.declared
    if rest < 256 or data.present >= 2**32:
        return False
    file.seek(data.start + data.declared)
    header = file.read(9).removeprefix(b"\0")[:8]  # chunks are padded to an even length
    name, size = struct.unpack("<4sI", header)
    return not (name[:3] == b"ID3" or (all(32 <= c < 127 for c in name) and size <= rest))


def cut_short(file: IO[bytes]) -> bool:
    """For WAV, AIFF and Ogg, which their decoders read to the break without a word."""
    file.seek(0)
    head, size = file.read(8), file.seek(0, io.SEEK_END)
    if head[:4] == b"RIFF" and (data := wave_data(file)):
        return data.present + 1 < data.declared < _UNKNOWN
    if head[:4] == b"FORM":
        return size < int.from_bytes(head[4:], "big") < _UNKNOWN
    if head[:4] == b"OggS":
        file.seek(max(0, size - 2**16))
        page = file.read().rpartition(b"OggS")[2]
        return (
            len(page) < 23
            or not page[1] & 4
            or len(page) < 23 + page[22] + sum(page[23 : 23 + page[22]])
        )
    return False
