"""What the performance model observes."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.fields import POSITIVE, PROBABILITY, REAL, Checked, is_traced, numeric


class Data(Checked):
    """A waveform at the model's ``rate_hz``. Samples after the last whole block are left out.

    Attributes:
        audio: Mono, with its notes at about unit RMS.
        tuning_cents: How far the keys lie from those of A4 = 440 Hz.
        level: What the audio was divided by, if it was levelled. It gives the velocities, and hints
            at onsets and rests.
        onset: Whether a note starts in each block, if that is known.

    Example:
        >>> performance.Data(np.cos(0.4 * np.arange(4000)))
    """

    audio: Float[AnyArray, " sample"] = numeric(support=REAL, shape=("sample",))
    tuning_cents: float = numeric(0.0, REAL)
    level: Float[AnyArray, " sample"] | None = numeric(None, POSITIVE, ("sample",))
    onset: Bool[AnyArray, " block"] | None = numeric(None, PROBABILITY, ("block",))


class Blocks(NamedTuple):
    """A run of the data's blocks. Those that are not ``within`` it lie beyond either end."""

    audio: Float[AnyArray, "*block sample"]
    level: Float[AnyArray, "*block sample"] | None
    onset: Bool[AnyArray, "*block"] | None
    within: Bool[AnyArray, "*block"]


def cut(data: Data, block: int, first: Int[np.ndarray, "*run"], size: int) -> Blocks:
    """``size`` blocks from each ``first``."""
    xp, length = jnp if is_traced(data) else np, len(data.audio) // block
    number = first[..., None] + np.arange(size)
    nearest, within = number.clip(0, length - 1), (number >= 0) & (number < length)

    def samples(values: AnyArray) -> AnyArray:
        return xp.asarray(values, "f")[: length * block].reshape(length, block)[nearest]

    level = None if data.level is None else samples(data.level)
    onset = None if data.onset is None else xp.asarray(data.onset, bool)[nearest]
    return Blocks(samples(data.audio) * within[..., None], level, onset, within)


def onset_blocks(onsets_s: Sequence[float], step_s: float, size: int) -> Bool[np.ndarray, " block"]:
    """The notes of a chord take a block each."""
    known = np.zeros(size + len(onsets_s), bool)
    for onset_s in sorted(onsets_s):
        first = min(size, max(0, round(onset_s / step_s)))
        known[first + known[first:].argmin()] = True
    return known[:size]
