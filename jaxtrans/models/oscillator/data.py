"""What the oscillator model observes."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.resample import Reader, resample
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import PROBABILITY, REAL, Checked, count, numeric

RATE_HZ = 8000


class Data(Checked):
    """A waveform. Samples after the last whole block are left out of inference.

    Attributes:
        audio: Mono, with its loud passages at about unit RMS.
        rate_hz: Its sample rate.
        tuning_cents: How far the keys lie from those of A4 = 440 Hz.
        sounding: Whether a note sounds in each block, if that is known.

    Example:
        >>> data = oscillator.Data(np.cos(0.3 * np.arange(800)), rate_hz=8000)
    """

    audio: Float[AnyArray, " sample"] = numeric(support=REAL, shape=("sample",))
    rate_hz: int = count(RATE_HZ, least=1)
    tuning_cents: float = numeric(0.0, REAL)
    sounding: Bool[AnyArray, " block"] | None = numeric(None, PROBABILITY, ("block",))

    def blocks(self, size: int) -> Float[Array, "block sample"]:
        whole = len(self.audio) // size
        if not whole:
            raise JaxtransError(f"audio has {len(self.audio)} samples, but one block has {size}")
        return jnp.asarray(self.audio)[: whole * size].reshape(whole, size)


class Waveform(NamedTuple):
    """The samples of a ``Data``, or of a recording too long to hold, for the host to read."""

    samples: Reader  # from a start and a count that lie within the length
    length: int
    rate_hz: int
    tuning_cents: float

    @classmethod
    def of(cls, recording: Recording, rate_hz: int, block: int, tuning_cents: float) -> Self:
        """Up to the end of the last block that holds any of the recording."""

        def samples(start: int, count: int) -> Float[np.ndarray, " sample"]:
            return recording.read(start, count, rate_hz) * (not recording.silent)

        length = block * int(np.ceil(round(recording.duration_s * rate_hz / block, 6)))
        return cls(samples, length, rate_hz, tuning_cents)

    @classmethod
    def from_data(cls, data: Data) -> Self:
        audio, tuning_cents = np.asarray(data.audio, np.float32), float(data.tuning_cents)
        return cls(
            lambda start, count: audio[start:][:count], len(audio), data.rate_hz, tuning_cents
        )

    @property
    def duration_s(self) -> float:
        return self.length / self.rate_hz

    def data(self) -> Data:
        return Data(self.read(0, self.length), self.rate_hz, self.tuning_cents)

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
