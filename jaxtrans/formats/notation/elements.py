"""The small elements of MusicXML: notes, rests, signatures and directions."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement

from jaxtrans.core.music.key import LETTERS
from jaxtrans.formats.notation.percussion import drum_place
from jaxtrans.formats.notation.quantise import Tone
from jaxtrans.formats.notation.timeline import TICKS
from jaxtrans.formats.notation.values import TYPES, Symbol

_ACCIDENTALS = {-2: "flat-flat", -1: "flat", 0: "natural", 1: "sharp", 2: "double-sharp"}


def add(parent: Element, tag: str, text: Any = None, **attributes: Any) -> Element:
    """Add a child. An underscore in an attribute's name stands for a hyphen."""
    named = {name.replace("_", "-"): str(value) for name, value in attributes.items()}
    child = SubElement(parent, tag, named)
    child.text = None if text is None else str(text)
    return child


def add_fields(parent: Element, tag: str, fields: dict[str, Any], **attributes: Any) -> Element:
    """Add a child that holds one element for each field that is not None."""
    child = add(parent, tag, **attributes)
    for name, value in fields.items():
        if value is not None:
            add(child, name, value)
    return child


class Written(NamedTuple):
    """A pitch as it is printed, or the place of the ``drum`` with that General MIDI key."""

    letter: str
    sharps: int
    octave: int
    drum: int | None = None

    @classmethod
    def of_drum(cls, key: int) -> "Written":
        letter, octave, _ = drum_place(key)
        return cls(letter, 0, octave, key)

    @classmethod
    def of(cls, tone: Tone, semitones: int, fifths: int) -> "Written":
        """Transposed by an interval, which is given both ways."""
        name, pitch = tone.name + fifths, tone.pitch + semitones
        name += 12 * (name < -15) - 12 * (name > 19)
        sharps, letter = divmod(name + 1, 7)
        return cls(LETTERS[letter], sharps, min(max((pitch - sharps) // 12 - 1, 0), 9))


class Accidentals:
    """Which notes of one bar of a staff need a sign. It must be asked in order of time."""

    def __init__(self, fifths: int) -> None:
        self._signature = {c: (fifths + 6 - place) // 7 for place, c in enumerate(LETTERS)}
        self._changed: dict[tuple[str, int], int] = {}

    def sign(self, note: Written) -> str | None:
        line = note.letter, note.octave
        if self._changed.get(line, self._signature[note.letter]) == note.sharps:
            return None
        self._changed[line] = note.sharps
        return _ACCIDENTALS[note.sharps]


class VoiceStyle(NamedTuple):
    """What the symbols of one voice in one bar share. ``per_tick`` counts divisions.

    ``part`` is the part's id.
    """

    staff: int | None
    voice: int
    stem: str | None
    per_tick: int
    part: str


Head = tuple[Written, str | None]  # a pitch, and its accidental


def notes(
    symbol: Symbol,
    graces: Sequence[Head],
    heads: Sequence[Head],
    style: VoiceStyle,
    *,
    fermata: bool,
) -> Iterator[Element]:
    """The grace notes of a symbol, then its rest or each note of its chord."""
    for head in graces:
        note = Element("note")
        add(note, "grace", slash="yes" if len(graces) == 1 else "no")
        _add_pitch(note, head[0])
        fields = {"voice": style.voice, "type": "eighth" if len(graces) == 1 else "16th"}
        for name, value in (fields | {"accidental": head[1], "staff": style.staff}).items():
            if value is not None:
                add(note, name, value)
        yield note
    for index, own in enumerate(heads or [None]):
        yield _note(symbol, own, style, first=index == 0, fermata=fermata)


def _add_pitch(note: Element, pitch: Written) -> None:
    if pitch.drum is not None:
        add_fields(
            note, "unpitched", {"display-step": pitch.letter, "display-octave": pitch.octave}
        )
        return
    fields = {"step": pitch.letter, "alter": pitch.sharps or None, "octave": pitch.octave}
    add_fields(note, "pitch", fields)


def _note(
    symbol: Symbol, head: Head | None, style: VoiceStyle, *, first: bool, fermata: bool
) -> Element:
    note, notations, chord = Element("note"), Element("notations"), symbol.chord
    if not first:
        add(note, "chord")
    if head is None:
        add(note, "rest", **({"measure": "yes"} if symbol.kind is None else {}))
    else:
        _add_pitch(note, head[0])
    add(note, "duration", style.per_tick * (symbol.stop - symbol.start))
    ties = chord and {"stop": chord.start < symbol.start, "start": chord.stop > symbol.stop}
    for end in (end for end, tied in (ties or {}).items() if tied):
        add(note, "tie", type=end)
        add(notations, "tied", type=end)
    if (drum := head[0].drum if head else None) is not None:
        add(note, "instrument", id=f"{style.part}-I{drum + 1}")
    add(note, "voice", style.voice)
    if symbol.kind is not None:
        add(note, "type", TYPES[symbol.kind])
    for _ in range(symbol.dots):
        add(note, "dot")
    if head and head[1]:
        add(note, "accidental", head[1])
    if symbol.triplet:
        add_fields(note, "time-modification", {"actual-notes": 3, "normal-notes": 2})
    if head and style.stem:
        add(note, "stem", style.stem)
    if drum is not None and (shape := drum_place(drum)[2]):
        add(note, "notehead", shape)
    if style.staff:
        add(note, "staff", style.staff)
    if first:
        for level, beam in enumerate(symbol.beams, start=1):
            add(note, "beam", beam, number=level)
        for end, tick in (("start", symbol.start), ("stop", symbol.stop)):
            if symbol.triplet and tick % TICKS == 0:
                add(notations, "tuplet", type=end)
        if fermata:
            add(notations, "fermata", type="inverted" if style.stem == "down" else "upright")
        elif chord and chord.staccato and len(notations.findall("tied")) == 0:
            add(add(notations, "articulations"), "staccato")
    if len(notations):
        note.append(notations)
    return note


def add_tempo(measure: Element, bpm: int, quarters: Fraction, *, swung: bool) -> None:
    """A metronome mark for beats of so many quarter notes.

    Swing is only printed. MuseScore 3 calls a file invalid if it has MusicXML 4.0's ``<swing>``.
    """
    direction, dotted = add(measure, "direction", placement="above"), quarters.numerator == 3
    if swung:
        add(add(direction, "direction-type"), "words", "Swing ", font_weight="bold")
    metronome = add(add(direction, "direction-type"), "metronome")
    plain = quarters / Fraction(3, 2) if dotted else quarters
    add(
        metronome, "beat-unit", {2: "half", 1: "quarter", 0.5: "eighth", 0.25: "16th"}[float(plain)]
    )
    if dotted:
        add(metronome, "beat-unit-dot")
    add(metronome, "per-minute", bpm)
    add(direction, "sound", tempo=f"{float(bpm * quarters):g}")


def add_pedal(measure: Element, kind: str, offset: int, staff: int | None) -> None:
    direction = add(measure, "direction", placement="below")
    add(add(direction, "direction-type"), "pedal", type=kind, line="yes")
    if offset:
        add(direction, "offset", offset)
    if staff:
        add(direction, "staff", staff)
