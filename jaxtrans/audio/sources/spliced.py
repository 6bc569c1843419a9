"""A file as a decoder should see it: with a header mended or a stretch cut out, uncopied."""

import io
from collections.abc import Sequence
from typing import IO, Any


class Spliced(io.RawIOBase):
    """Reads as its pieces joined. Each is either bytes, or a range of positions in ``file``."""

    def __init__(self, file: IO[bytes], pieces: Sequence[bytes | range]) -> None:
        self._file, self._pieces, self._position = file, pieces, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = (0, self._position, sum(map(len, self._pieces)))[whence]
        self._position = max(0, origin + offset)
        return self._position

    def readinto(self, buffer: Any) -> int:
        target, filled, skipped = memoryview(buffer), 0, self._position
        for piece in self._pieces:
            wanted = piece[skipped : skipped + len(target) - filled]
            skipped = max(0, skipped - len(piece))
            if isinstance(wanted, range):
                self._file.seek(wanted.start)
                wanted = self._file.read(len(wanted))
            target[filled : filled + len(wanted)] = wanted
            filled += len(wanted)
        self._position += filled
        return filled
