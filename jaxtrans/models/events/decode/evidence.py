"""All that the decoder reads of a recording, whether that is a ``Data`` or is still on disk.

``decode`` and ``transcribe`` differ only in where their ``Evidence`` comes from.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxtrans.audio.chunks import Chunk
from jaxtrans.audio.resample import Reader
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY
from jaxtrans.models.events.data import ROUNDING_STEPS, Data
from jaxtrans.models.events.kit import Strokes
from jaxtrans.models.events.network.proposal import Proposal
from jaxtrans.models.events.sound import STEP_S, Counts

_STROKES_PER_STEP = 2  # places, which is more than any drummer needs
# A chunk's counts, and which were observed. Outside the recording none were, and all are zero.
Spectrogram = tuple[Counts, Bool[np.ndarray, "step *bin"]]


class Evidence(NamedTuple):
    """The attributes that ``Data`` shares mean what they do there.

    Attributes:
        spectrograms: Gives that of each chunk in turn.
        read: Gives samples, if there are any.
        bend: Gives a chunk's pitch contours.
        strokes: The drums' notes, in order.
    """

    duration_s: float
    tuning_cents: float
    spectrograms: Callable[[Sequence[Chunk]], Iterator[Spectrogram]]
    read: Reader | None
    proposal: Proposal | None
    bend: Callable[[Chunk], Float[np.ndarray, "step key"]]
    given: Sequence[Note] = ()
    latency_s: float = 0.0
    held_share: Float[np.ndarray, " key"] | None = None
    strokes: Sequence[Note] = ()

    @property
    def num_steps(self) -> int:
        return _steps_in(self.duration_s)

    def strokes_in(self, chunk: Chunk) -> Strokes | None:
        """Timed from its start. A recording with no drums has None in every chunk."""
        if not self.strokes:
            return None
        start_s, length_s = chunk.start * STEP_S, chunk.size * STEP_S
        inside = [note for note in self.strokes if 0 <= note.onset_s - start_s < length_s]
        return Strokes.of(inside, start_s, _STROKES_PER_STEP * chunk.size)

    @classmethod
    def of(cls, data: Data) -> "Evidence":
        if data.counts.ndim > 2:
            raise JaxtransError("this takes one clip, not a batch")
        data = jax.device_get(data)
        end_s = min(float(np.inf if data.end_s is None else data.end_s), data.duration_s)
        steps, bend = _steps_in(end_s), np.asarray(data.contour())
        observed = np.ones(steps, bool) if data.observed is None else data.observed

        def during(chunk: Chunk, rows: np.ndarray) -> np.ndarray:
            return _padded_slice(rows[:steps], chunk.start, chunk.size)

        def spectrograms(chunks: Sequence[Chunk]) -> Iterator[Spectrogram]:
            counts = np.asarray(data.counts, np.float32)
            return ((during(chunk, counts), during(chunk, observed)) for chunk in chunks)

        known = np.flatnonzero(data.known())
        given = [data.start.at(place) for place in known if data.start]
        return cls(
            end_s,
            float(data.tuning_cents),
            spectrograms,
            None if data.audio is None else lambda *span: _padded_slice(data.audio, *span),
            data.proposal and Proposal.of(data.proposal, steps),
            lambda chunk: during(chunk, bend).astype(np.float32),
            [Note(float(n.onset_s), float(n.offset_s), LOWEST_KEY + int(n.key)) for n in given],
            float(data.latency_s),
            data.held_share,
            data.strokes.notes() if data.strokes else (),
        )


def _steps_in(duration_s: float) -> int:
    return max(1, int(np.ceil(duration_s / STEP_S - ROUNDING_STEPS)))


def _padded_slice(rows: np.ndarray, start: int, count: int) -> np.ndarray:
    """With zeros before the first row and after the last."""
    padded = np.zeros((count, *rows.shape[1:]), rows.dtype)
    inside = rows[max(start, 0) : max(start + count, 0)]
    padded[max(-start, 0) :][: len(inside)] = inside
    return padded
