"""How each instrument is written: its staves, clefs, transposition and number of voices."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxtrans.core.music.drums import DRUMS
from jaxtrans.core.music.instruments import INSTRUMENTS, known_part, program_of
from jaxtrans.core.viterbi import viterbi
from jaxtrans.formats.notation.hands import divide
from jaxtrans.formats.notation.quantise import Tone, struck_together


class Clef(NamedTuple):
    """``middle`` is the pitch on the middle line."""

    sign: str
    line: int
    octaves: int
    middle: int


TREBLE, BASS = Clef("G", 2, 0, 71), Clef("F", 4, 0, 50)
ALTO, TENOR = Clef("C", 3, 0, 60), Clef("C", 4, 0, 57)
LOW_TREBLE, LOW_BASS = Clef("G", 2, -1, 59), Clef("F", 4, -1, 38)
PERCUSSION = Clef("percussion", 2, 0, 71)
_CLEFS = {  # the usual clef first
    **dict.fromkeys(("guitar", "electric_guitar", "guitars"), (LOW_TREBLE,)),
    **dict.fromkeys(("electric_bass", "acoustic_bass", "double_bass", "basses"), (LOW_BASS,)),
    **dict.fromkeys(("bassoon", "trombone"), (BASS, TENOR)),
    "viola": (ALTO, TREBLE),
    "cello": (BASS, TENOR, TREBLE),
    "tuba": (BASS,),
    "horn": (TREBLE, BASS),
}
_TRANSPOSITIONS = {  # semitones from the sounding pitch up to the written one, and the key's name
    **dict.fromkeys(("clarinet", "trumpet", "soprano_saxophone"), (2, "B♭")),
    **dict.fromkeys(("horn", "english_horn"), (7, "F")),
    "alto_saxophone": (9, "E♭"),
    "tenor_saxophone": (14, "B♭"),
    "baritone_saxophone": (21, "E♭"),
    "piccolo": (-12, ""),
}
_KEYBOARDS = (
    "", "keyboard", "piano", "electric_piano", "harpsichord", "organ", "accordion", "harp",
    "marimba", "strings", "other", "learned",
)  # fmt: skip
_BLOWN = ("brass", "reed", "pipe", "winds")
_FEW_CHORDS = 0.2  # of its onsets; a part with fewer is a melody
_MELODY_RANGE = 26  # semitones, between the 5th and 95th percentiles
_ON_STAFF = 10.5  # semitones from the middle line to the first ledger line
_CLEF_CHANGE, _OTHER_CLEF = 8.0, 1.5  # in semitones beyond that: for a change, and for each bar


class Staff(NamedTuple):
    """``voices`` is 2 or 1, or 0 for strictly one note at a time."""

    tones: Sequence[Tone]
    clefs: Sequence[Clef]
    voices: int


class ScorePart(NamedTuple):
    """``transposition`` is in semitones, from the sounding pitch up to the written one."""

    label: str
    program: int
    transposition: int
    staves: Sequence[Staff]
    instrument: str = ""  # as the notes have it


def lay_out(name: str, tones: Sequence[Tone], *, alone: bool, heard: bool) -> list[ScorePart]:
    """The part for one instrument, or several if it can only play its chords as a section.

    ``alone`` says that it is the only instrument, and ``heard`` that its notes came from audio.
    """
    if name == DRUMS:
        return [ScorePart("Drums", 0, 0, [Staff(tones, [PERCUSSION], 2)])]
    kind, chords = known_part(name), struck_together(tones)
    low, middle, high = np.percentile([tone.pitch for tone in tones], [5, 50, 95])
    label = "".join(c for c in name if c.isprintable()).replace("_", " ")
    label, chordal = label[:1].upper() + label[1:], np.mean([len(c) > 1 for c in chords])
    nearest = TREBLE if middle >= 60 else BASS
    if kind in _KEYBOARDS:
        if chordal < _FEW_CHORDS and high - low <= _MELODY_RANGE and _is_one_line(chords):
            staff = Staff(tones, [nearest, TREBLE, BASS], 0 if heard and not kind else 1)
            label = "" if alone and kind in ("piano", "") else label
            return [ScorePart(label, program_of(name), 0, [staff])]
        if alone and not kind:
            label = "Piano"  # the only track of a MIDI file is often named for the piece
        hands = zip(divide(tones), ([TREBLE, BASS], [BASS, TREBLE]), strict=True)
        staves = [Staff(hand, clefs, 2) for hand, clefs in hands if hand]
        return [ScorePart(label, program_of(name), 0, staves)]

    if kind == "saxophone":  # the highest that reaches its low notes
        sizes = ("alto_saxophone", "tenor_saxophone")
        kind = next((s for s in sizes if low >= INSTRUMENTS[s].lowest), "baritone_saxophone")
    family = INSTRUMENTS[kind].family if kind in INSTRUMENTS else kind
    transposition, pitched_in = _TRANSPOSITIONS.get(kind, (0, ""))
    label += f" in {pitched_in}" * bool(pitched_in)
    clefs = _CLEFS.get(kind, [TREBLE if kind in INSTRUMENTS else nearest])
    if kind != "voice" and family not in _BLOWN:
        voices = 2 if family == "guitars" and not heard else 1
        return [ScorePart(label, program_of(name), 0, [Staff(tones, clefs, voices)])]
    lines, parts = _lines(chords) if chordal > 0.5 else [tones], []
    for number, line in enumerate(lines, start=1):
        if kind == "voice":
            middle = np.median([tone.pitch for tone in line])
            clefs = [TREBLE if middle >= 62 else LOW_TREBLE if middle >= 55 else BASS]
        numbered = f"{label} {number}" if len(lines) > 1 else label
        parts.append(ScorePart(numbered, program_of(name), transposition, [Staff(line, clefs, 0)]))
    return parts


def _is_one_line(chords: Sequence[Sequence[Tone]]) -> bool:
    """Whether few notes are firmly held through the whole of the next."""
    held = [
        chord[0].firm and chord[0].release_s >= later[0].release_s
        for chord, later in pairwise(chords)
    ]
    return sum(held) <= _FEW_CHORDS / 2 * len(chords)


def _lines(chords: Sequence[Sequence[Tone]]) -> list[Sequence[Tone]]:
    """Divide chords among single lines, with the top note in the first."""
    count = round(np.percentile([len(chord) for chord in chords], 80))
    ranked = [sorted(chord, key=lambda tone: -tone.pitch) for chord in chords]
    return [[chord[rank] for chord in ranked if rank < len(chord)] for rank in range(count)]


def choose_clefs(clefs: Sequence[Clef], bars: Sequence[Sequence[int]]) -> list[Clef]:
    """A clef for each bar of written pitches, to save ledger lines. The first is the usual one."""
    middles, costs = np.array([clef.middle for clef in clefs]), []
    unusual = np.array([clef != clefs[0] for clef in clefs])
    for pitches in bars:
        beyond = (np.abs(np.reshape(pitches, (-1, 1)) - middles) - _ON_STAFF).clip(0)
        costs.append(beyond.max(axis=0, initial=0) + _OTHER_CLEF * unusual * bool(pitches))
    costs[0] = costs[0] + _CLEF_CHANGE / 2 * unusual
    path = viterbi(-np.array(costs), -_CLEF_CHANGE * (middles[:, None] != middles))
    return [clefs[each] for each in path]
