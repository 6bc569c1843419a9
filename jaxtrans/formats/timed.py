"""What the readers of scores and labels share."""

from jaxtrans.core.music.note import Note


def steady_note(
    onset_s: float,
    offset_s: float,
    pitch: float,
    velocity: int = Note.velocity,
    instrument: str = "",
    confidence: float = Note.confidence,
) -> Note:
    """A fractional pitch becomes the nearest key, with the rest as its cents and a steady bend."""
    key = round(pitch)
    cents = 100 * (pitch - key)
    bends = ((0.0, cents),) if cents else ()
    return Note(onset_s, offset_s, key, velocity, instrument, confidence, bends=bends, cents=cents)
