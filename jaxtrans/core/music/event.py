"""What a live transcriber says."""

from typing import NamedTuple


class Event(NamedTuple):
    """``event`` is ``note_on`` or ``note_off``, which has a velocity of zero.

    >>> stream, block = jaxtrans.Stream(16_000), np.sin(0.2 * np.arange(16_000))
    >>> started = [event.pitch for event in stream.feed(block) if event.event == "note_on"]

    ``time_s`` is when it happened, and ``heard_s`` how much audio it took to tell.
    """

    event: str
    time_s: float
    pitch: int
    velocity: int
    confidence: float
    heard_s: float

    @classmethod
    def at(
        cls, time_s: float, pitch: int, velocity: int, confidence: float, heard_s: float
    ) -> "Event":
        """In plain, rounded numbers."""
        kind, rounded = "note_on" if velocity else "note_off", round(float(confidence), 3)
        return cls(kind, round(float(time_s), 4), int(pitch), velocity, rounded, round(heard_s, 4))


class PartEvent(NamedTuple):
    """An ``Event`` with its part, from a stream that was given ``instruments``.

    >>> jaxtrans.PartEvent("note_on", 0.5, 36, 90, 0.98, 0.72, "drums").instrument
    'drums'
    """

    event: str
    time_s: float
    pitch: int
    velocity: int
    confidence: float
    heard_s: float
    instrument: str
