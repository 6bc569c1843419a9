"""The drums' staff: where each drum is written, with hands stemmed up and feet down."""

from collections.abc import Sequence
from itertools import pairwise

from jaxtrans.formats.notation.quantise import Slot
from jaxtrans.formats.notation.timeline import TICKS
from jaxtrans.formats.notation.voices import StemChord

_FEET = (35, 36, 44)
# For General MIDI keys: the line or space, as a treble clef names it, and the note's head.
_PLACES = {
    (35, 36): ("F", 4, None), (38, 40): ("C", 5, None), (37, 39): ("C", 5, "x"),
    (42,): ("G", 5, "x"), (46,): ("G", 5, "circle-x"), (44,): ("D", 4, "x"),
    (41, 43): ("A", 4, None), (45, 47): ("D", 5, None), (48, 50): ("E", 5, None),
    (49, 52, 55, 57): ("A", 5, "x"), (51, 59): ("F", 5, "x"), (53,): ("F", 5, "diamond"),
}  # fmt: skip
_OTHER = ("B", 4, "triangle")


def drum_place(key: int) -> tuple[str, int, str | None]:
    """A letter, an octave and any special head."""
    return next((place for keys, place in _PLACES.items() if key in keys), _OTHER)


def drum_voices(slots: Sequence[Slot]) -> list[list[StemChord]]:
    """A stroke is written to last until the next in its voice, or else to the end of its beat."""
    voices: list[list[StemChord]] = [[], []]
    for slot in slots:
        by_key = sorted({tone.pitch: tone for tone in (*slot.graces, *slot.tones)}.items())
        for feet, voice in enumerate(voices):
            if tones := tuple(tone for key, tone in by_key if (key in _FEET) == feet):
                voice.append(StemChord(slot.tick, tones, stop=(slot.tick // TICKS + 1) * TICKS))
    for voice in voices:
        for chord, later in pairwise(voice):
            chord.stop = min(chord.stop, later.start)
    return voices
