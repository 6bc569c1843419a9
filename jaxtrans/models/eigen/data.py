"""The spectrogram that the model observes."""

from typing import Self

from jaxtyping import Float

from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, Checked, numeric
from jaxtrans.models.eigen.bank import HOP, HOP_S


class Data(Checked):
    """A spectrogram, frame by bin, in the bins of the model's basis.

    >>> data = eigen.Data(np.ones((40, 297)))

    Attributes:
        counts: Magnitudes, which the model takes for counts.
        hop_s: The time from one frame to the next.
        duration_s: The length of the audio, if that is less than the frames'.
        tuning_cents: How far the bins were moved from A4 = 440 Hz.
    """

    counts: Float[AnyArray, "frame bin"] = numeric(support=NONNEGATIVE, shape=("frame", "bin"))
    hop_s: float = numeric(HOP_S, POSITIVE)
    duration_s: float | None = numeric(None, POSITIVE)
    tuning_cents: float = numeric(0.0)

    @classmethod
    def read(cls, recording: Recording) -> Self:
        """The whole of a recording."""
        counts = Analyser(recording, HOP).whole()
        return cls(counts, HOP_S, recording.duration_s, recording.tuning_cents)
