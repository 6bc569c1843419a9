"""What a file's own bookkeeping says about its length, which is often wrong."""

import io
import struct
from itertools import pairwise
from typing import IO, NamedTuple

UNKNOWN_SIZE = 0x7FFF0000  # a recorder that writes to a pipe puts a size of this or more
_WRAP = 2**32  # a WAV file's sizes are only kept modulo this
_MOST_CHUNKS = 1000
_OGG_FIRST_PAGE, _OGG_LAST_PAGE = 2, 4  # flags


class _WaveData(NamedTuple):
    """Where a WAV file's samples start, and how many bytes it declares and has from there."""

    start: int
    declared: int
    present: int


def _wave_data(file: IO[bytes]) -> _WaveData | None:
    size, position = file.seek(0, io.SEEK_END), 12
    for _ in range(_MOST_CHUNKS):
        file.seek(position)
        if len(header := file.read(8)) < 8:
            break
        name, declared = struct.unpack("<4sI", header)
        if name == b"data":
            return _WaveData(position + 8, declared, size - position - 8)
        position += 8 + declared + declared % 2
    return None


def _sample_bytes(file: IO[bytes], data: _WaveData) -> int:
    """The declared size, unwrapped; or all that is there, if no other chunk follows that."""
    size = data.declared + max(0, data.present - data.declared) // _WRAP * _WRAP
    if (rest := data.present - size) < 256:
        return size
    file.seek(data.start + size)
    header = file.read(9).removeprefix(b"\0")[:8]  # chunks are padded to an even length
    name, length = struct.unpack("<4sI", header)
    is_chunk = name[:3] == b"ID3" or (all(32 <= c < 127 for c in name) and length <= rest)
    return size if is_chunk else data.present


def mended_wave(file: IO[bytes]) -> list[bytes | range] | None:
    """The pieces of a WAV file with its true length, if it understates that. Past 4 GB, of RF64."""
    if not (data := _wave_data(file)) or (size := _sample_bytes(file, data)) == data.declared:
        return None
    chunks, samples = range(12, data.start - 4), range(data.start, data.start + size)
    if (whole := data.start + size - 8) < _WRAP:
        return [
            b"RIFF" + struct.pack("<I", whole) + b"WAVE",
            chunks,
            struct.pack("<I", size),
            samples,
        ]
    elsewhere = struct.pack("<I", _WRAP - 1)
    sizes = struct.pack("<4sIQQQI", b"ds64", 28, whole + 36, size, 0, 0)
    return [b"RF64" + elsewhere + b"WAVE" + sizes, chunks, elsewhere, samples]


def ogg_links(file: IO[bytes]) -> list[range]:
    """The separate streams that are chained in an Ogg file, as in a recording of web radio."""
    starts, position, in_headers = [0], 0, True
    while True:
        file.seek(position)
        if len(page := file.read(27)) < 27 or page[:4] != b"OggS":
            return [range(*pair) for pair in pairwise([*starts, file.seek(0, io.SEEK_END)])]
        if page[5] & _OGG_FIRST_PAGE and not in_headers:
            starts.append(position)
        in_headers = bool(page[5] & _OGG_FIRST_PAGE)
        position += 27 + page[26] + sum(file.read(page[26]))


def cut_short(file: IO[bytes]) -> bool:
    """For WAV, AIFF, Ogg and MP3, which their decoders read to the break without a word."""
    file.seek(0)
    head, size = file.read(10), file.seek(0, io.SEEK_END)
    if head[:4] == b"RIFF" and (data := _wave_data(file)):
        return data.present + 1 < data.declared < UNKNOWN_SIZE
    if head[:4] == b"FORM":
        return size < int.from_bytes(head[4:8], "big") < UNKNOWN_SIZE
    if head[:4] == b"OggS":
        file.seek(max(0, size - 2**16))
        page = file.read().rpartition(b"OggS")[2]
        return (
            len(page) < 23
            or not page[1] & _OGG_LAST_PAGE
            or len(page) < 23 + page[22] + sum(page[23 : 23 + page[22]])
        )
    tag = 0
    if head[:3] == b"ID3":  # its size has seven bits in each byte
        tag = 10 + sum(byte << 7 * place for place, byte in enumerate(head[:5:-1]))
    file.seek(tag)
    return size - tag < 0.98 * _promised_mp3_bytes(file.read(64))  # some encoders count tags in


def _promised_mp3_bytes(frame: bytes) -> int:
    """From the Xing or VBRI header in the first frame; zero if there is none."""
    if frame[:1] != b"\xff":
        return 0
    if (at := frame.find(b"VBRI")) > 0:
        return int.from_bytes(frame[at + 10 : at + 14])
    at = max(frame.find(b"Xing"), frame.find(b"Info"))
    flags = int.from_bytes(frame[at + 4 : at + 8]) if at > 0 else 0
    place = at + 8 + 4 * (flags & 1)  # after the count of frames, if that is there
    return int.from_bytes(frame[place : place + 4]) if flags & 2 else 0
