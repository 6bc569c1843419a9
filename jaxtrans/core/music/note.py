"""One note of a transcription."""

import math
from dataclasses import KW_ONLY, dataclass, field, replace

from jaxtrans.core.errors import JaxtransError


@dataclass(frozen=True, order=True)
class Note:
    """A note, from its attack to where its sound ends.

    Notes sort by their fields, onset first. ``cents`` and ``release_s`` describe a note but do not
    identify it, so they play no part in its order or equality.

    >>> Note(0.5, 2.0, 60, release_s=0.8).duration_s
    1.5

    Attributes:
        onset_s: Start, in seconds. Negative if the note began before the recording did.
        offset_s: End, in seconds.
        pitch: MIDI number, 0 to 127.
        velocity: MIDI velocity, 1 to 127.
        instrument: The part's name; empty if unknown.
        confidence: The probability that the note was played.
        bends: (seconds after the onset, cents away from ``pitch``) pairs, in time order.
        cents: The measured centre of the note's pitch, in cents from ``pitch`` at A4 = 440 Hz.
        release_s: When the key came up, if the pedal then held the note on until ``offset_s``.
            A time that is not within the note becomes None, so a note can be cut or moved freely.
    """

    onset_s: float
    offset_s: float
    pitch: int
    velocity: int = 80
    instrument: str = ""
    confidence: float = 1.0
    _: KW_ONLY
    bends: tuple[tuple[float, float], ...] = ()
    cents: float = field(default=0.0, compare=False)
    release_s: float | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if not -math.inf < self.onset_s <= self.offset_s < math.inf:
            raise JaxtransError(f"a note cannot last from {self.onset_s} s to {self.offset_s} s")
        for name, low, high in (("pitch", 0, 127), ("velocity", 1, 127)):
            if getattr(self, name) not in range(low, high + 1):
                value = getattr(self, name)
                raise JaxtransError(f"{name} {value} is not a whole number from {low} to {high}")
        if not 0 <= self.confidence <= 1:
            raise JaxtransError(f"confidence {self.confidence} is not between 0 and 1")
        if not math.isfinite(self.cents):
            raise JaxtransError(f"cents must be a finite number, not {self.cents}")
        # NumPy scalars become plain numbers, so that notes print, compare and serialise alike.
        for name, kind in _PLAIN_TYPES.items():
            object.__setattr__(self, name, kind(getattr(self, name)))
        object.__setattr__(self, "bends", tuple((float(t), float(c)) for t, c in self.bends))
        if self.release_s is not None:
            release_s = float(self.release_s)
            within = self.onset_s <= release_s < self.offset_s
            object.__setattr__(self, "release_s", release_s if within else None)

    def shifted(self, by_s: float) -> "Note":
        """The same note, that many seconds later."""
        return replace(
            self,
            onset_s=self.onset_s + by_s,
            offset_s=self.offset_s + by_s,
            release_s=None if self.release_s is None else self.release_s + by_s,
        )

    @property
    def key_up_s(self) -> float:
        """When the player let go: ``release_s`` if there is one, and otherwise ``offset_s``."""
        return self.offset_s if self.release_s is None else self.release_s

    @property
    def duration_s(self) -> float:
        return self.offset_s - self.onset_s


_PLAIN_TYPES = {
    "onset_s": float,
    "offset_s": float,
    "pitch": int,
    "velocity": int,
    "confidence": float,
    "cents": float,
}
