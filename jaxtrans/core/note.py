"""One note of a transcription."""

import math
from dataclasses import KW_ONLY, dataclass

from jaxtrans.core.errors import JaxtransError


@dataclass(frozen=True, order=True)
class Note:
    """A note, from its attack to where its sound ends.

    Attributes:
        onset_s: Start, in seconds. Negative if the note began before the recording did.
        offset_s: End, in seconds.
        pitch: MIDI number, 0 to 127.
        velocity: MIDI velocity, 1 to 127.
        instrument: The part's name; empty if unknown.
        confidence: The probability that the note was played.
        bends: (seconds after the onset, cents away from ``pitch``) pairs, in time order.
    """

    onset_s: float
    offset_s: float
    pitch: int
    velocity: int = 80
    instrument: str = ""
    confidence: float = 1.0
    _: KW_ONLY
    bends: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        if not -math.inf < self.onset_s <= self.offset_s < math.inf:
            raise JaxtransError(f"a note cannot last from {self.onset_s} s to {self.offset_s} s")
        for name, low, high in (("pitch", 0, 127), ("velocity", 1, 127)):
            if getattr(self, name) not in range(low, high + 1):
                value = getattr(self, name)
                raise JaxtransError(f"{name} {value} is not a whole number from {low} to {high}")
        if not 0 <= self.confidence <= 1:
            raise JaxtransError(f"confidence {self.confidence} is not between 0 and 1")
        # NumPy scalars become plain numbers, so that notes print, compare and serialise alike.
        for name, kind in _PLAIN_TYPES.items():
            object.__setattr__(self, name, kind(getattr(self, name)))
        object.__setattr__(self, "bends", tuple((float(t), float(c)) for t, c in self.bends))

    @property
    def duration_s(self) -> float:
        return self.offset_s - self.onset_s


_PLAIN_TYPES = {
    "onset_s": float,
    "offset_s": float,
    "pitch": int,
    "velocity": int,
    "confidence": float,
}
