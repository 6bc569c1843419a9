"""The spectrogram that the model observes."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from jaxtrans.audio.chunks import Chunk
from jaxtrans.audio.loudness import Analyser, observed_frames
from jaxtrans.audio.recording import Recording
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, Checked, numeric
from jaxtrans.core.masks import extended, hidden
from jaxtrans.models.eigen.bank import HOP, HOP_S

Frames = tuple[Float[AnyArray, "frame bin"], Bool[AnyArray, "frame #bin"]]  # counts, and a mask

_ROUNDING = 1e-3  # frames; a duration in single precision may pass a frame's edge by this


class Data(Checked):
    """A spectrogram, frame by bin, in the bins of the model's basis.

    >>> data = eigen.Data(np.ones((40, 297)))

    Attributes:
        counts: Magnitudes, which the model takes for counts.
        hop_s: The time from one frame to the next.
        duration_s: The length of the audio, if that is less than the frames'.
        tuning_cents: How far the bins were moved from A4 = 440 Hz.
        observed: Which frames were observed, or which cells. The others count for nothing, and
            nor do those that are masked if ``counts`` is a masked array.
    """

    counts: Float[AnyArray, "frame bin"] = numeric(support=NONNEGATIVE, shape=("frame", "bin"))
    hop_s: float = numeric(HOP_S, POSITIVE)
    duration_s: float | None = numeric(None, POSITIVE)
    tuning_cents: float = numeric(0.0)
    observed: Bool[AnyArray, "frame *bin"] | None = None

    def __post_init__(self) -> None:
        self.counts, self.observed = hidden(self.counts, self.observed)

    @classmethod
    def read(cls, recording: Recording) -> Self:
        """The whole of a recording. A frame whose window meets a gap is unobserved."""
        counts = Analyser(recording, HOP).whole()
        whole = Chunk(0, len(counts), 0, len(counts))
        observed = observed_frames(recording, whole, HOP) if recording.gaps else None
        return cls(counts, HOP_S, recording.duration_s, recording.tuning_cents, observed)

    @property
    def end_s(self) -> float:
        """Where the audio ends."""
        return float(len(self.counts) * self.hop_s if self.duration_s is None else self.duration_s)

    @property
    def num_frames(self) -> int:
        """How many frames start before that end. The others are padding."""
        return min(len(self.counts), max(1, int(np.ceil(self.end_s / self.hop_s - _ROUNDING))))

    def cells(self) -> Bool[AnyArray, "frame #bin"]:
        """``observed``, in a shape that broadcasts against the counts."""
        frames = len(self.counts)
        return (
            np.ones((frames, 1), bool)
            if self.observed is None
            else self.observed.reshape(frames, -1)
        )

    def excerpt(self, chunk: Chunk) -> Frames:
        """A chunk's counts, and which were observed. None is outside the audio."""
        own = slice(self.num_frames)
        return frames_of(np.asarray(self.counts)[own], chunk), frames_of(
            np.asarray(self.cells())[own], chunk
        )

    def padded(self, batch: Sequence[Self]) -> Self:
        """With unobserved frames after its end, up to the longest of the batch."""
        frames, bins = max(len(each.counts) for each in batch), self.counts.shape[1]
        by_cell = any(each.cells().shape[1] > 1 for each in batch)
        observed = self.cells() & np.ones(bins, bool) if by_cell else self.cells()[:, 0]
        counts, observed = extended(self.counts, frames), extended(observed, frames)
        return self.replace(counts=counts, duration_s=self.end_s, observed=observed)


def frames_of(array: np.ndarray, chunk: Chunk) -> np.ndarray:
    """A chunk's rows of the array, with zeros where it reaches past either end."""
    frames = chunk.start + np.arange(chunk.size)
    inside = (frames >= 0) & (frames < len(array))
    return (array.take(frames, axis=0, mode="clip").T * inside).T
