"""What the performance model observes."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtrans.audio.recording import Recording
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.fields import POSITIVE, PROBABILITY, REAL, Checked, is_traced, numeric
from jaxtrans.core.masks import extended, hidden

LEVEL_WINDOW_S, LEAST_POWER = 0.08, 3e-3  # the defaults of ``Loudness``


class Data(Checked):
    """A waveform at the model's ``rate_hz``. Samples after the last whole block are left out.

    Attributes:
        audio: Mono, with its notes at about unit RMS.
        tuning_cents: How far the keys lie from those of A4 = 440 Hz.
        level: What the audio was divided by, if it was levelled. It gives the velocities, and hints
            at onsets and rests.
        onset: Whether a note starts in each block, if that is known.
        observed: Which samples count; by default, all but a masked array's masked ones. The audio
            ends with the last that does.

    Example:
        >>> data = performance.Data(np.cos(0.4 * np.arange(4000)))
    """

    audio: Float[AnyArray, " sample"] = numeric(support=REAL, shape=("sample",))
    tuning_cents: float = numeric(0.0, REAL)
    level: Float[AnyArray, " sample"] | None = numeric(None, POSITIVE, ("sample",))
    onset: Bool[AnyArray, " block"] | None = numeric(None, PROBABILITY, ("block",))
    observed: Bool[AnyArray, " sample"] | None = numeric(None, PROBABILITY, ("sample",))

    def __post_init__(self) -> None:
        self.audio, self.observed = hidden(self.audio, self.observed)
        if self.observed is not None and getattr(self.level, "shape", ()) == self.observed.shape:
            self.level = hidden(self.level, self.observed)[0] + ~self.observed

    @classmethod
    def read(
        cls,
        recording: Recording,
        start: int,
        count: int,
        rate_hz: int,
        levelling: tuple[float, float] = (LEVEL_WINDOW_S, LEAST_POWER),
    ) -> Self:
        """``count`` samples at a steady level, which is taken over a window, and has a floor."""
        reach = round(levelling[0] * rate_hz / 2)
        span, window = (start - reach, count + 2 * reach, rate_hz), np.hanning(2 * reach + 1)
        seen = recording.observed(*span)
        audio = recording.read(*span) * seen
        energy, weight = (np.convolve(each, window, "valid") for each in (audio**2, seen))
        level = np.sqrt(energy / weight.clip(1e-9) + levelling[1])
        audio, seen = audio[reach:][:count] / level, seen[reach:][:count]
        return cls(audio, recording.tuning_cents, level, observed=None if seen.all() else seen)

    def padded(self, batch: Sequence[Self]) -> Self:
        """As long as the longest of the batch, with the padding unobserved."""
        length = max(len(each.audio) for each in batch)
        blocks = max(0 if each.onset is None else len(each.onset) for each in batch)
        observed = np.ones(len(self.audio), bool) if self.observed is None else self.observed
        return self.replace(
            audio=extended(self.audio, length),
            level=None if self.level is None else extended(self.level, length, 1),
            onset=None if self.onset is None else extended(self.onset, blocks),
            observed=extended(observed, length),
        )


class Blocks(NamedTuple):
    """A run of the data's blocks. Those that are not ``within`` it lie beyond either end."""

    audio: Float[AnyArray, "*block sample"]
    level: Float[AnyArray, "*block sample"] | None
    onset: Bool[AnyArray, "*block"] | None
    observed: Bool[AnyArray, "*block sample"]
    within: Bool[AnyArray, "*block"]


def cut(data: Data, block: int, first: Int[np.ndarray, "*run"], size: int) -> Blocks:
    """``size`` blocks from each ``first``."""
    xp, length = jnp if is_traced(data) else np, len(data.audio) // block
    number = first[..., None] + np.arange(size)
    nearest = number.clip(0, length - 1)

    def samples(values: AnyArray, dtype: Any) -> AnyArray:
        return xp.asarray(values, dtype)[: length * block].reshape(length, block)[nearest]

    observed = (
        xp.ones(len(data.audio), bool) if data.observed is None else xp.asarray(data.observed)
    )
    end = (len(observed) - observed[::-1].argmax()) * observed.any()
    within = (number >= 0) & (number < end // block)
    observed = samples(observed, bool) & within[..., None]
    audio = xp.where(observed, samples(data.audio, "f"), 0)
    level = None if data.level is None else xp.where(observed, samples(data.level, "f"), 1)
    onset = None if data.onset is None else xp.asarray(data.onset, bool)[nearest]
    return Blocks(audio, level, onset, observed, within)


def onset_blocks(onsets_s: Sequence[float], step_s: float, size: int) -> Bool[np.ndarray, " block"]:
    """The notes of a chord take a block each."""
    known = np.zeros(size + len(onsets_s), bool)
    for onset_s in sorted(onsets_s):
        first = min(size, max(0, round(onset_s / step_s)))
        known[first + known[first:].argmin()] = True
    return known[:size]
