"""The drum kit: its pieces, and the General MIDI keys that stand for them."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxtrans.core.music.note import Note

DRUMS = "drums"  # the part whose pitches are General MIDI's percussion keys
STROKE_S = 0.1  # a stroke has no end that matters, so it is written with this length


class KitPiece(NamedTuple):
    """The keys of its plain strokes and of its variant. The first of each is the one reported."""

    plain: tuple[int, ...]
    variant: tuple[int, ...]


# The variants are a side stick, an open hi-hat, a high tom and a ride cymbal.
PIECES = {
    "kick": KitPiece((36, 35), ()),
    "snare": KitPiece((38, 40), (37,)),
    "hat": KitPiece((42, 44), (46,)),
    "tom": KitPiece((43, 41, 45), (48, 47, 50)),
    "cymbal": KitPiece((49, 52, 55, 57), (51, 53, 59)),
}
NUM_PIECES = len(PIECES)
PIECE_OF = {key: index for index, each in enumerate(PIECES.values()) for key in sum(each, ())}
DRUM_NAMES = {
    35: "kick", 36: "kick", 37: "side stick", 38: "snare", 39: "clap", 40: "snare",
    41: "floor tom", 42: "hi-hat", 43: "floor tom", 44: "pedal hi-hat", 45: "low tom",
    46: "open hi-hat", 47: "mid tom", 48: "high tom", 49: "crash", 50: "high tom", 51: "ride",
    52: "china", 53: "ride bell", 54: "tambourine", 55: "splash", 56: "cowbell", 57: "crash",
    59: "ride",
}  # fmt: skip


def pitched(notes: Iterable[Note]) -> list[Note]:
    return [note for note in notes if note.instrument != DRUMS]


def struck(notes: Iterable[Note]) -> list[Note]:
    """The drums' strokes."""
    return [note for note in notes if note.instrument == DRUMS]
