"""The instruments that can be named, their families, and the parts that users ask for."""

import difflib
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.drums import DRUMS

MOST_PARTS = 12
LEARNED = "learned"  # the instrument in a profile
WINDS = "winds"  # any of the families that are blown
AUTO = ("auto",)  # as the parts, when they are to be counted and named by ear


class InstrumentFacts(NamedTuple):
    """``programs`` are General MIDI's, the usual one first. ``chords`` says if it plays them."""

    family: str
    programs: tuple[int, ...]
    lowest: int
    highest: int
    chords: bool = False


# The families are Grindlay and Ellis's, who count saxophones as brass.
INSTRUMENTS = {
    "piano": InstrumentFacts("keyboard", (0, 1, 2, 3), 21, 108, chords=True),
    "electric_piano": InstrumentFacts("keyboard", (4,), 28, 100, chords=True),
    "guitar": InstrumentFacts("guitars", (24, 25), 38, 84, chords=True),
    "electric_guitar": InstrumentFacts("guitars", (27, 26, 28, 29), 38, 86, chords=True),
    "electric_bass": InstrumentFacts("basses", (33, 34, 35), 23, 65),
    "acoustic_bass": InstrumentFacts("basses", (32,), 26, 62),
    "violin": InstrumentFacts("viol", (40,), 55, 98),
    "viola": InstrumentFacts("viol", (41,), 48, 86),
    "cello": InstrumentFacts("viol", (42,), 36, 79),
    "double_bass": InstrumentFacts("viol", (43,), 26, 62),
    "trumpet": InstrumentFacts("brass", (56,), 52, 86),
    "trombone": InstrumentFacts("brass", (57,), 36, 74),
    "tuba": InstrumentFacts("brass", (58,), 26, 60),
    "horn": InstrumentFacts("brass", (60,), 36, 77),
    "saxophone": InstrumentFacts("brass", (65, 66, 64, 67), 40, 84),
    "soprano_saxophone": InstrumentFacts("brass", (64,), 56, 88),
    "alto_saxophone": InstrumentFacts("brass", (65,), 49, 81),
    "tenor_saxophone": InstrumentFacts("brass", (66,), 44, 76),
    "baritone_saxophone": InstrumentFacts("brass", (67,), 36, 69),
    "oboe": InstrumentFacts("reed", (68,), 58, 91),
    "english_horn": InstrumentFacts("reed", (69,), 52, 83),
    "bassoon": InstrumentFacts("reed", (70,), 34, 72),
    "clarinet": InstrumentFacts("reed", (71,), 50, 91),
    "piccolo": InstrumentFacts("pipe", (72,), 74, 106),
    "flute": InstrumentFacts("pipe", (73,), 59, 97),
    "recorder": InstrumentFacts("pipe", (74,), 60, 98),
    "harpsichord": InstrumentFacts("other", (6,), 29, 89, chords=True),
    "vibraphone": InstrumentFacts("other", (11,), 53, 89, chords=True),
    "marimba": InstrumentFacts("other", (12,), 40, 96, chords=True),
    "organ": InstrumentFacts("other", (19,), 28, 96, chords=True),
    "accordion": InstrumentFacts("other", (21,), 40, 93, chords=True),
    "harp": InstrumentFacts("other", (46,), 24, 103, chords=True),
    "strings": InstrumentFacts("other", (48,), 28, 96, chords=True),
    "voice": InstrumentFacts("other", (53, 52), 40, 84),
}
FAMILIES = tuple(dict.fromkeys(each.family for each in INSTRUMENTS.values()))
# What the default model's network tells apart, each with the instruments that it stands for. A part
# is named after the first of them whose range suits it.
TIMBRE_MEMBERS = {
    "piano": ("piano", "harpsichord"),
    "electric_piano": ("electric_piano",),
    "guitar": ("guitar", "harp"),
    "electric_guitar": ("electric_guitar",),
    "electric_bass": ("electric_bass", "acoustic_bass"),
    "vibraphone": ("vibraphone", "marimba"),
    "violin": ("violin", "viola", "cello", "double_bass", "strings"),
    "flute": ("flute", "piccolo", "recorder"),
    "oboe": ("oboe", "english_horn"),
    "clarinet": ("clarinet",),
    "bassoon": ("bassoon",),
    "saxophone": ("saxophone", *(name for name in INSTRUMENTS if name.endswith("_saxophone"))),
    "trumpet": ("trumpet", "trombone", "tuba", "horn"),
    "organ": ("organ", "accordion"),
    "voice": ("voice",),
    "speech": (),
}
TIMBRES = tuple(TIMBRE_MEMBERS)
_ALIASES = {
    "piano": "pianoforte grand_piano upright_piano",
    "electric_piano": "rhodes",
    "keyboard": "keyboards keys",
    "guitar": "acoustic_guitar classical_guitar nylon_guitar",
    "electric_bass": "bass_guitar",
    "basses": "bass",
    "violin": "fiddle vln",
    "viola": "vla",
    "cello": "violoncello vc",
    "double_bass": "contrabass string_bass upright_bass",
    "viol": "viols bowed string",
    "trumpet": "cornet tpt",
    "horn": "french_horn",
    "english_horn": "cor_anglais",
    "bassoon": "fagott bsn",
    "reed": "reeds",
    "pipe": "pipes",
    "vibraphone": "vibes",
    "voice": "vocal vocals singer choir",
}
_NAMES = {name: name for name in (*INSTRUMENTS, *FAMILIES, WINDS, LEARNED)} | {
    alias: name for name, aliases in _ALIASES.items() for alias in aliases.split()
}


def members(name: str) -> list[str]:
    """The instruments that an instrument's or a family's name allows."""
    names = ("brass", "reed", "pipe") if name == WINDS else (name,)
    return [each for each, known in INSTRUMENTS.items() if {each, known.family} & {*names}]


def known_part(label: str) -> str:
    """The instrument or family in a label such as ``Violin 2``; empty if there is none."""
    return _NAMES.get(re.sub(r"_?[0-9]+$", "", _plain(label)), "")


def program_of(label: str) -> int:
    """The General MIDI program for a part; the piano's if it is unknown."""
    allowed = members(known_part(label))
    return INSTRUMENTS[allowed[0]].programs[0] if allowed else 0


def instrument_of(program: int | None) -> str:
    usual = (name for name, each in INSTRUMENTS.items() if each.programs[0] == program)
    return next(usual, "")


def parse_parts(instruments: str | Sequence[str] | None, count: int | None) -> tuple[str, ...]:
    """What is known of each part: its instrument, its family or nothing (the empty name).

    They are sorted, so that the order they were given in changes nothing. ``auto`` gives ``AUTO``.
    """
    if instruments is None:
        if count is not None and count not in range(1, MOST_PARTS + 1):
            raise JaxtransError(f"there can be 1 to {MOST_PARTS} parts, not {count}")
        return ("",) * (count or 0)
    if count is not None:
        raise JaxtransError("give --instruments or --parts, not both")
    given = instruments.split(",") if isinstance(instruments, str) else instruments
    if AUTO[0] in map(_plain, given):
        if len(given) > 1:
            raise JaxtransError("auto finds all the parts, so name no instrument beside it")
        return AUTO
    if not 1 <= len(given) <= MOST_PARTS:
        raise JaxtransError(f"name 1 to {MOST_PARTS} instruments, not {len(given)}")
    names = tuple(sorted(map(_known, given)))
    if names.count(DRUMS) > 1:
        raise JaxtransError("the drums are one part, so name them once")
    return names


def numbered(names: Iterable[str]) -> list[str]:
    """``violin``, ``violin_2`` and so on."""
    seen: Counter[str] = Counter()
    labels = []
    for name in names:
        seen[name] += 1
        labels.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
    return labels


def _plain(text: str) -> str:
    return re.sub(r"sax(?![a-z])", "saxophone", re.sub(r"[\s-]+", "_", text.strip().lower()))


def _known(text: str) -> str:
    if (name := _plain(text)) in _NAMES:
        return _NAMES[name]
    if name in (DRUMS, "drum", "drum_kit", "percussion"):
        return DRUMS
    near = dict.fromkeys(_NAMES[each] for each in difflib.get_close_matches(name, _NAMES))
    hint = f"did you mean {' or '.join(near)}?" if near else f"choose from {', '.join(INSTRUMENTS)}"
    raise JaxtransError(f"there is no instrument or family {text!r}; {hint}")
