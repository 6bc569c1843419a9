"""A source's own samples, at its own rate and with its own channels, for tasks that write sound."""

import tempfile
from collections.abc import Iterator
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.blocks import Block
from jaxtrans.core.errors import JaxtransError

_IN_MEMORY_BYTES = 2**24  # a longer recording waits in a temporary file


class Samples:
    """Decoded blocks that can be read in any order, without holding them in memory."""

    def __init__(self, blocks: Iterator[Block]) -> None:
        self._store = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self.length, self.channels, self.rate = 0, 1, 1
        try:
            for block, rate_hz in blocks:
                self._store.write(block.astype(np.float32, copy=False).tobytes())
                self.length += len(block)
                self.channels, self.rate = block.shape[1], round(rate_hz)
            if not self.length:
                raise JaxtransError("the audio is empty: it has no samples")
        except BaseException:
            self._store.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._store.close()

    @property
    def duration_s(self) -> float:
        return self.length / self.rate

    def read(self, start: int, count: int) -> Float[np.ndarray, "channel sample"]:
        """``count`` samples from ``start``, with silence before and after the recording."""
        samples = np.zeros((self.channels, count), np.float32)
        first, last = max(start, 0), min(start + count, self.length)
        if first < last:
            self._store.seek(4 * self.channels * first)
            stored = np.frombuffer(self._store.read(4 * self.channels * (last - first)), np.float32)
            samples[:, first - start : last - start] = stored.reshape(-1, self.channels).T
        return samples
