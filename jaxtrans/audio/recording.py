"""Decoded audio that models can read in any order, without holding it in memory."""

import math
import os
import tempfile
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import soxr
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxtrans.audio import tuning
from jaxtrans.audio.gaps import Gaps, held_over
from jaxtrans.audio.level import BLOCK, block_levels, loud_level
from jaxtrans.audio.resample import resample
from jaxtrans.audio.sources.source import Block, Source, decode, describe, excerpt
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.core.limits import check_a4, check_excerpt

_IN_MEMORY_BYTES = 2**24  # about four minutes; a longer recording waits in a temporary file
_SILENCE = 1e-7
_TUNING_FRAMES = 150


class Recording:
    """A source in mono at ``RATE_HZ``, with its mean removed and its loud passages at unit RMS.

    ``a4`` is the reference pitch in Hz, if it is known. ``tuning_cents`` is then within 50 cents of
    it, though still counted from 440 Hz.

    With ``start_s`` or ``end_s`` it holds only that excerpt, whose first sample is at time zero.
    A task puts its result back on the source's clock with ``Transcription.shifted(start_s)``.

    ``observed`` has a boolean for each of the source's samples. The others read as silence, and
    have no effect on the mean, the level or the tuning.
    """

    rate_hz = RATE_HZ

    def __init__(
        self,
        source: Source,
        rate: float | None = None,
        *,
        name: str = "",
        a4: float | None = None,
        start_s: float = 0.0,
        end_s: float | None = None,
        observed: ArrayLike | None = None,
    ) -> None:
        check_excerpt(start_s, end_s)
        check_a4(a4)
        self.reference_cents = 0.0 if a4 is None else 1200 * math.log2(a4 / 440)
        self.name = name or describe(source)
        self.source = _readable_again(source, rate)
        self.start_s, self.num_samples = float(start_s), 0
        self._store = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._mean, self.level = 0.0, 1.0
        try:
            with naming(self.name):
                self.gaps = Gaps(source, observed)
                self._fill(excerpt(self.gaps.hide(decode(source, rate)), start_s, end_s))
        except BaseException:
            self._store.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._store.close()

    @property
    def duration_s(self) -> float:
        return self.num_samples / RATE_HZ

    @property
    def silent(self) -> bool:
        return self.level <= _SILENCE

    @cached_property
    def tuning_cents(self) -> float:
        span = np.subtract(self.gaps.span(RATE_HZ) or (0, np.inf), round(self.start_s * RATE_HZ))
        first, last = np.clip(span, 0, self.num_samples).astype(int)
        count = min(_TUNING_FRAMES, 1 + 2 * (last - first) // tuning.WINDOW)
        starts = np.linspace(first, max(first, last - tuning.WINDOW), count).astype(int)
        frames = np.stack([self.read(start, tuning.WINDOW) for start in starts])
        return tuning.estimate_tuning(frames, self.reference_cents)

    def read(
        self, start: int, count: int, rate_hz: float = RATE_HZ
    ) -> Float[np.ndarray, " sample"]:
        """``count`` samples from ``start``, with silence before and after the recording."""
        if rate_hz != RATE_HZ:
            return resample(self.read, RATE_HZ / rate_hz, start, count)
        samples = np.zeros(count, np.float32)
        first, last = max(start, 0), min(start + count, self.num_samples)
        if first < last:
            self._store.seek(4 * first)
            stored = np.frombuffer(self._store.read(4 * (last - first)), np.float32)
            samples[first - start : last - start] = (stored - self._mean) / (self.level or 1.0)
        return samples * self.observed(start, count) if self.gaps else samples

    def observed(
        self, start: int, count: int, rate_hz: float = RATE_HZ
    ) -> Bool[np.ndarray, " sample"]:
        """Which of those samples were observed. The silence around the recording counts as so."""
        return self.gaps.observed(start + round(self.start_s * rate_hz), count, rate_hz)

    def _fill(self, blocks: Iterator[Block]) -> None:
        total, num_observed = 0.0, 0
        for samples in _resampled(_mono(blocks)):
            self._store.write(samples.tobytes())
            seen = samples[self.observed(self.num_samples, len(samples))] if self.gaps else samples
            self.num_samples += len(samples)
            total, num_observed = (
                total + float(seen.sum(dtype=np.float64)),
                num_observed + len(seen),
            )
        if self.num_samples == 0:
            raise JaxtransError("the audio is empty: it has no samples")
        self._mean, span = total / max(num_observed, 1), 100 * BLOCK
        levels = []
        for start in range(0, self.num_samples, span):
            piece = self.read(start, count := min(span, self.num_samples - start))
            piece = held_over(piece, self.observed(start, count)) if self.gaps else piece
            levels.append(block_levels(piece))
        self.level = loud_level(np.concatenate(levels))


def _readable_again(source: Source, rate: float | None) -> tuple[Source, float | None] | None:
    if isinstance(source, str | os.PathLike):
        return (Path(source).absolute(), rate) if os.path.isfile(source) else None  # noqa: PTH113
    return None if hasattr(source, "read") else (source, rate)


def _mono(blocks: Iterator[Block]) -> Iterator[Block]:
    """The mean of the channels, with any that opposes the loudest one turned over."""
    products, position = np.zeros(()), 0
    for block, rate in blocks:
        if not np.isfinite(block).all():
            first = position + np.argmin(np.isfinite(block).all(axis=1))
            raise JaxtransError(f"the audio has NaN or infinite samples, from {first / rate:.3f} s")
        position += len(block)
        sparse = block[::7].astype(np.float64)
        sparse -= sparse.mean(axis=0)
        products = products + sparse.T @ sparse
        power = np.diag(products)
        opposed = products[power.argmax()] < -0.7 * np.sqrt(power * power.max())
        yield block @ (np.where(opposed, -1, 1) / len(power)).astype(np.float32), rate


def _resampled(blocks: Iterator[Block]) -> Iterator[Float[np.ndarray, " sample"]]:
    """The first sample is taken from all, so that a steady offset starts no ringing."""
    stream = None
    for samples, rate in blocks:
        if stream is None:
            stream, origin = soxr.ResampleStream(rate, RATE_HZ, 1), samples[0]
        yield stream.resample_chunk(samples - origin)
    if stream is not None:
        yield stream.resample_chunk(np.zeros(0, np.float32), last=True)
