"""What the performance model observes."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from jaxtrans.audio.recording import Recording
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.fields import POSITIVE, PROBABILITY, REAL, Checked, numeric

_LEVEL_S = 0.08  # the window over which the level is taken
_QUIET = 3e-3  # of the recording's power; the gain stops rising here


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

    @classmethod
    def read(cls, recording: Recording, start: int, count: int, rate_hz: int) -> Self:
        """``count`` samples of a recording, at a steady level."""
        reach = round(_LEVEL_S * rate_hz / 2)
        audio, window = (
            recording.read(start - reach, count + 2 * reach, rate_hz),
            np.hanning(2 * reach + 1),
        )
        level = np.sqrt(np.convolve(audio**2, window / window.sum(), "valid") + _QUIET)
        return cls(audio[reach:][:count] / level, recording.tuning_cents, level)


def onset_blocks(onsets_s: Sequence[float], step_s: float, size: int) -> Bool[np.ndarray, " block"]:
    """The notes of a chord take a block each."""
    known = np.zeros(size + len(onsets_s), bool)
    for onset_s in sorted(onsets_s):
        first = min(size, max(0, round(onset_s / step_s)))
        known[first + known[first:].argmin()] = True
    return known[:size]
