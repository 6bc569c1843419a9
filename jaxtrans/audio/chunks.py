"""Cutting a long run of frames into equal pieces, so that each kernel compiles once."""

from typing import NamedTuple


class Chunk(NamedTuple):
    """``size`` frames from ``start``. Only those from ``first`` up to ``last`` are its to report;
    the rest are context, and may lie outside the recording."""

    start: int
    size: int
    first: int
    last: int

    @property
    def own(self) -> slice:
        return slice(self.first - self.start, self.last - self.start)


def chunks(num_frames: int, size: int, margin: int = 0) -> list[Chunk]:
    stride = size - 2 * margin
    firsts = range(0, num_frames, stride)
    return [Chunk(first - margin, size, first, min(first + stride, num_frames)) for first in firsts]


def spread(num_frames: int, size: int, count: int) -> list[Chunk]:
    """Up to ``count`` chunks with no margin, spaced evenly over the frames."""
    every = chunks(num_frames, size)
    count = min(count, len(every))
    return [every[(2 * index + 1) * len(every) // (2 * count)] for index in range(count)]
