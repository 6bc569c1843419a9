"""A score's layout as a MusicXML document."""

import json
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Sequence
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.drums import DRUM_NAMES, DRUMS
from jaxtrans.core.results.beats import Beats
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.notation import elements
from jaxtrans.formats.notation.elements import (
    Accidentals,
    Head,
    VoiceStyle,
    Written,
    add,
    add_fields,
)
from jaxtrans.formats.notation.layout import ScoreLayout, lay_out_score, pedal_marks
from jaxtrans.formats.notation.parts import ScorePart, choose_clefs
from jaxtrans.formats.notation.timeline import TICKS
from jaxtrans.formats.notation.values import Bar, Symbol, symbols
from jaxtrans.formats.notation.voices import StemChord
from jaxtrans.formats.scores.tree import EXACT_NAME, part_name

_HEADER = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<!DOCTYPE score-partwise PUBLIC '
    '"-//Recordare//DTD MusicXML 4.0 Partwise//EN" "http://www.musicxml.org/dtds/partwise.dtd">\n'
)
_PEDALLED = range(6)  # General MIDI's pianos


def encode_musicxml(transcription: Transcription) -> bytes:
    """Each part at its written pitch. The transcription must have its beats."""
    if (beats := transcription.beats) is None:
        raise JaxtransError("notation needs notes and their beats")
    layout, root = lay_out_score(transcription, beats), Element("score-partwise", version="4.0")
    if title := "".join(filter(str.isprintable, transcription.heading)):
        add(add(root, "work"), "work-title", title)
    add(add(about := add(root, "identification"), "encoding"), "software", "jaxtrans")
    exact_names, listed = add(about, "miscellaneous"), add(root, "part-list")
    for index, part in enumerate(layout.parts):
        name = f"P{index + 1}"
        entry = add_fields(listed, "score-part", {"part-name": part.label}, id=name)
        _add_instruments(entry, part, name)
        names = json.dumps([part_name(entry), part.instrument])
        add(exact_names, "miscellaneous-field", names).set("name", EXACT_NAME + name)
        marks = []
        pedalled = part.program in _PEDALLED and part.instrument != DRUMS
        if pedalled and part.staves[0].voices and transcription.notes:
            end = layout.bars[-1].stop - 1
            marks = pedal_marks(transcription.pedal, beats, layout.voices[index], end)
        _PartWriter(layout, beats, index, marks).write(add(root, "part", id=name))
    ElementTree.indent(root, " ")
    return (_HEADER + ElementTree.tostring(root, "unicode") + "\n").encode()


def _add_instruments(entry: Element, part: ScorePart, name: str) -> None:
    """Each drum is an instrument of its own. MusicXML counts channels, programs and keys from 1."""
    instruments = {1: (part.label, {"midi-program": part.program + 1})}
    if part.instrument == DRUMS:
        instruments = {
            key + 1: (
                DRUM_NAMES.get(key, "percussion"),
                {"midi-channel": 10, "midi-unpitched": key + 1},
            )
            for key in sorted({tone.pitch for tone in part.staves[0].tones})
        }
    for number, (label, _) in instruments.items():
        add_fields(entry, "score-instrument", {"instrument-name": label}, id=f"{name}-I{number}")
    for number, (_, fields) in instruments.items():
        add_fields(entry, "midi-instrument", fields, id=f"{name}-I{number}")


def _by_bar(voice: Sequence[StemChord], bars: Sequence[Bar]) -> list[Sequence[StemChord]]:
    starts, stops = [chord.start for chord in voice], [chord.stop for chord in voice]
    return [voice[bisect_right(stops, bar.start) : bisect_left(starts, bar.stop)] for bar in bars]


class _PartWriter:
    """Writes one part bar by bar, and remembers which signatures and clefs are in force."""

    def __init__(
        self, layout: ScoreLayout, beats: Beats, index: int, pedal: Sequence[tuple[int, str]]
    ) -> None:
        self.layout, self.beats, self.index = layout, beats, index
        self.part, self.pedal, self.held = layout.parts[index], deque(pedal), set(layout.fermatas)
        self.per_tick = beats.quarters.numerator
        self.in_force: dict[str, object] = {}
        self.chords = [  # by staff, bar and voice
            list(zip(*(_by_bar(voice, layout.bars) for voice in staff), strict=True))
            for staff in layout.voices[index]
        ]
        self.clefs = [
            choose_clefs(staff.clefs, [self._pitches(voices) for voices in bars])
            for staff, bars in zip(self.part.staves, self.chords, strict=True)
        ]

    def _pitches(self, voices: Sequence[Sequence[StemChord]]) -> list[int]:
        shift = self.part.transposition
        return [tone.pitch + shift for voice in voices for chord in voice for tone in chord.tones]

    def write(self, parent: Element) -> None:
        bars = self.layout.bars
        pickup = bars[0].start > bars[0].origin
        for number, bar in enumerate(bars):
            measure = add(parent, "measure", number=number + (not pickup))
            if number == 0 and pickup:
                measure.set("implicit", "yes")
            fifths = self._add_attributes(measure, number)
            if self.index == 0 and (bpm := self.layout.tempos.get(number)):
                swung = self.layout.swung and number == 0
                elements.add_tempo(measure, bpm, bar.quarters, swung=swung)
            for staff in range(len(self.chords)):
                self._add_staff(measure, number, staff, fifths)
        add_fields(measure, "barline", {"bar-style": "light-heavy"}, location="right")

    def _is_new(self, name: str, value: object) -> bool:
        before, self.in_force[name] = self.in_force.get(name), value
        return before != value

    def _add_attributes(self, measure: Element, number: int) -> int:
        """Whatever changes at this bar. Returns the sharps in the written key signature."""
        attributes, key, shift = (
            Element("attributes"),
            self.layout.keys[number],
            self.part.transposition,
        )
        fifths = key.fifths + (7 * shift + 6) % 12 - 6
        fifths -= 12 * (fifths > 6 and shift % 12 > 0)
        if number == 0:
            add(attributes, "divisions", TICKS * self.beats.quarters.denominator)
        if self._is_new("key", fifths) and self.part.instrument != DRUMS:
            mode = "minor" if key.minor else "major"
            add_fields(attributes, "key", {"fifths": fifths, "mode": mode})
        if self._is_new("time", metre := self.beats.signature(self.layout.bars[number].beats)):
            add_fields(attributes, "time", {"beats": metre[0], "beat-type": metre[1]})
        if number == 0 and len(self.clefs) > 1:
            add(attributes, "staves", len(self.clefs))
        for staff, clefs in enumerate(self.clefs, start=1):
            if self._is_new(f"clef {staff}", clef := clefs[number]):
                fields = {"sign": clef.sign, "line": clef.line}
                fields["clef-octave-change"] = clef.octaves or None
                add_fields(attributes, "clef", fields, number=staff)
        if shift and self._is_new("transpose", fifths - key.fifths):
            octaves, semitones = divmod(abs(shift), 12)
            steps = (4 * (fifths - key.fifths)) % 7
            fields = {"diatonic": -steps, "chromatic": -semitones}
            fields["octave-change"] = (-octaves if shift > 0 else octaves) or None
            add_fields(attributes, "transpose", fields)
        if len(attributes):
            measure.append(attributes)
        return fifths

    def _add_staff(self, measure: Element, number: int, staff: int, fifths: int) -> None:
        bar, voices = self.layout.bars[number], self.chords[staff][number]
        used = [index for index, voice in enumerate(voices) if voice] or [0]
        lines = [symbols(voices[index], bar) for index in used]
        heads = self._heads(lines, fifths, fifths - self.layout.keys[number].fifths)
        for index, line in zip(used, lines, strict=True):
            if staff or line is not lines[0]:
                add_fields(measure, "backup", {"duration": self.per_tick * (bar.stop - bar.start)})
            stem = ("up", "down")[index] if len(used) > 1 or self.part.instrument == DRUMS else None
            on = staff + 1 if len(self.chords) > 1 else None
            style = VoiceStyle(on, 4 * staff + index + 1, stem, self.per_tick, f"P{self.index + 1}")
            lowest = staff == len(self.chords) - 1 and line is lines[-1]
            for symbol in line:
                while lowest and self.pedal and self.pedal[0][0] < symbol.stop:
                    tick, kind = self.pedal.popleft()
                    elements.add_pedal(measure, kind, self.per_tick * (tick - symbol.start), on)
                fermata = line is lines[0] and self._is_held(symbol)
                made = list(elements.notes(symbol, *heads[id(symbol)], style, fermata=fermata))
                if len(used) > 1 and not fermata and _is_idle(symbol, voices, index):
                    made[0].set("print-object", "no")
                measure.extend(made)

    def _is_held(self, symbol: Symbol) -> bool:
        """Whether it sounds in the first half of a held beat, and on past the middle."""
        beats = range(symbol.start // TICKS, -(-symbol.stop // TICKS))
        middles = (TICKS * beat + TICKS // 2 for beat in beats if beat in self.held)
        return any(symbol.start < middle <= symbol.stop for middle in middles)

    def _heads(
        self, lines: Sequence[Sequence[Symbol]], signature: int, fifths: int
    ) -> dict[int, tuple[list[Head], list[Head]]]:
        """The grace notes and the notes of each symbol, by its ``id``."""
        accidentals = Accidentals(signature)
        heads: dict[int, tuple[list[Head], list[Head]]] = {}
        for symbol in sorted((each for line in lines for each in line), key=lambda s: s.start):
            chord = symbol.chord or StemChord(symbol.start, ())
            if self.part.instrument == DRUMS:
                heads[id(symbol)] = [], [(Written.of_drum(t.pitch), None) for t in chord.tones]
                continue
            struck = chord.start == symbol.start
            graces, own = (
                [Written.of(tone, self.part.transposition, fifths) for tone in tones]
                for tones in (chord.graces if struck else (), chord.tones)
            )
            heads[id(symbol)] = (
                [(each, accidentals.sign(each)) for each in graces],
                [(each, accidentals.sign(each) if struck else None) for each in own],
            )
        return heads


def _is_idle(symbol: Symbol, voices: Sequence[Sequence[StemChord]], index: int) -> bool:
    """Whether a rest in one of two voices tells the player nothing.

    It is needed only if it leads into its voice's entry, off the beat or under a held note.
    """
    if symbol.chord is not None:
        return False
    sounding = [c for c in voices[1 - index] if c.start < symbol.stop and c.stop > symbol.start]
    if not sounding:
        return index == 1
    entry = next((chord.start for chord in voices[index] if chord.start >= symbol.stop), None)
    return entry is None or not any(chord.start < entry < chord.stop for chord in sounding)
