"""What the oscillator model observes."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.resample import Reader, resample
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import PROBABILITY, REAL, Checked, count, numeric
from jaxtrans.core.masks import extended, hidden

RATE_HZ = 8000
_LEAK = 0.02  # a resampled value is unobserved if so much of it would come from a gap


class Data(Checked):
    """A waveform. Samples after the last whole block are left out of inference.

    Attributes:
        audio: Mono, with its loud passages at about unit RMS.
        rate_hz: Its sample rate.
        tuning_cents: How far the keys lie from those of A4 = 440 Hz.
        sounding: Whether a note sounds in each block, if that is known.
        observed: Which samples count. Those after the last observed one are padding.

    Example:
        >>> data = oscillator.Data(np.cos(0.3 * np.arange(800)), rate_hz=8000)
    """

    audio: Float[AnyArray, " sample"] = numeric(support=REAL, shape=("sample",))
    rate_hz: int = count(RATE_HZ, least=1)
    tuning_cents: float = numeric(0.0, REAL)
    sounding: Bool[AnyArray, " block"] | None = numeric(None, PROBABILITY, ("block",))
    observed: Any = None

    def __post_init__(self) -> None:
        self.audio, self.observed = hidden(self.audio, self.observed)

    def padded(self, batch: Sequence[Self]) -> Self:
        """As long as the longest of the batch, with the rest unobserved, for ``infer.stack``."""
        length, sounding = max(len(each.audio) for each in batch), self.sounding
        known = [len(each.sounding) for each in batch if each.sounding is not None]
        if 0 < len(known) < len(batch):
            raise JaxtransError("sounding must be given for every clip of a batch, or for none")
        observed = np.ones(len(self.audio), bool) if self.observed is None else self.observed
        return self.replace(
            audio=extended(self.audio, length),
            sounding=None if sounding is None else extended(sounding, max(known)),
            observed=extended(observed, length, False),
        )

    def blocks(self, size: int) -> Float[Array, "block sample"]:
        return _in_blocks(self.audio, size)

    def mask(self, size: int) -> "BlockMask | None":
        """None if every sample is observed."""
        if self.observed is None:
            return None
        observed = _in_blocks(self.observed, size)
        end = (jnp.arange(1, len(self.observed) + 1) * self.observed).max()
        inside = size * jnp.arange(1, len(observed) + 1) <= end
        return BlockMask(observed & inside[:, None], inside)


class BlockMask(NamedTuple):
    """The samples that count, and the whole blocks that come before any padding."""

    observed: Bool[Array, "*block sample"]
    inside: Bool[Array, "*block"]


def _in_blocks(values: AnyArray, size: int) -> Array:
    whole = len(values) // size
    if not whole:
        raise JaxtransError(f"audio has {len(values)} samples, but one block has {size}")
    return jnp.asarray(values)[: whole * size].reshape(whole, size)


class Waveform(NamedTuple):
    """The samples of a ``Data``, or of a recording too long to hold, for the host to read."""

    samples: Reader  # from a start and a count that lie within the length
    length: int
    rate_hz: int
    tuning_cents: float
    gaps: Float[np.ndarray, " sample"] | None = None  # one where a sample is unobserved

    @classmethod
    def of(cls, recording: Recording, rate_hz: int, block: int, tuning_cents: float) -> Self:
        """Up to the end of the last block that holds any of the recording."""

        def samples(start: int, count: int) -> Float[np.ndarray, " sample"]:
            return recording.read(start, count, rate_hz) * (not recording.silent)

        length = block * int(np.ceil(round(recording.duration_s * rate_hz / block, 6)))
        return cls(samples, length, rate_hz, tuning_cents)

    @classmethod
    def from_data(cls, data: Data) -> Self:
        """Without any padding."""
        audio, gaps = np.asarray(data.audio, np.float32), None
        if data.observed is not None:
            observed = np.trim_zeros(np.asarray(data.observed), "b")
            audio = audio[: len(observed)]
            gaps = None if observed.all() else (~observed).astype(np.float32)
        return cls(_reader(audio), len(audio), data.rate_hz, float(data.tuning_cents), gaps)

    @property
    def duration_s(self) -> float:
        return self.length / self.rate_hz

    def data(self) -> Data:
        audio, observed = self.read(0, self.length), self.observed(0, self.length)
        return Data(audio, self.rate_hz, self.tuning_cents, observed=observed)

    def observed(
        self, start: int, count: int, rate_hz: int = 0
    ) -> Bool[np.ndarray, " sample"] | None:
        """Which of the samples that ``read`` gives were observed; None if there are no gaps."""
        if self.gaps is None:
            return None
        return abs(self._replace(samples=_reader(self.gaps)).read(start, count, rate_hz)) < _LEAK

    def read(self, start: int, count: int, rate_hz: int = 0) -> Float[np.ndarray, " sample"]:
        """With silence before and after, and at another rate if one is given."""
        if rate_hz not in (0, self.rate_hz):
            return resample(self.read, self.rate_hz / rate_hz, start, count)
        audio, first, last = (
            np.zeros(count, np.float32),
            max(start, 0),
            min(start + count, self.length),
        )
        if first < last:
            audio[first - start : last - start] = self.samples(first, last - first)
        return audio


def _reader(values: Float[np.ndarray, " sample"]) -> Reader:
    return lambda start, count: values[start : start + count]
