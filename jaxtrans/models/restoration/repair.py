"""What each step of a restoration gives, for one channel of one block."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


class Repair(NamedTuple):
    """The posterior of the sound. ``deviation`` is a draw less the mean, or zero without a seed."""

    mean: Float[np.ndarray, " sample"]
    variance: Float[np.ndarray, " sample"]
    deviation: Float[np.ndarray, " sample"]
    damaged: Bool[np.ndarray, " sample"]

    @classmethod
    def untouched(cls, samples: Float[np.ndarray, " sample"]) -> "Repair":
        size = len(samples)
        return cls(samples.astype(float), np.zeros(size), np.zeros(size), np.zeros(size, bool))


class Seed(NamedTuple):
    """Gives each place its own random numbers, so that two blocks draw the same where they meet."""

    seed: int
    channel: int
    first_sample: int

    def at(self, sample: int) -> np.random.Generator:
        return np.random.default_rng(
            [self.seed, self.channel, int(self.first_sample + sample) % 2**63]
        )


def runs(mask: Bool[np.ndarray, " sample"]) -> Int[np.ndarray, "run 2"]:
    """The start and the stop of each run of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def around(
    samples: Float[np.ndarray, " sample"], centre: int, size: int
) -> Float[np.ndarray, " size"]:
    """A copy of ``size`` samples, of which number ``size // 2`` is ``centre``. Silence pads it."""
    start, piece = centre - size // 2, np.zeros(size)
    first, last = max(start, 0), min(start + size, len(samples))
    piece[first - start : last - start] = samples[first:last]
    return piece
