"""A score's bars as they are written, with all parts together. Times are in quarter notes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree.ElementTree import Element

from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.core.music.key import Key
from jaxtrans.core.music.tempo_map import fitting_metre
from jaxtrans.core.results.beats import is_compound
from jaxtrans.formats.scores.repeats import Signs
from jaxtrans.formats.scores.tempos import printed_tempo
from jaxtrans.formats.scores.tree import WrittenPart, number

_SEMITONES = {"C": 0, "D": 2, "E": 4, "F": 5, "G": 7, "A": 9, "B": 11}
_FORTE = 90  # the velocity of which MusicXML's dynamics are percentages
_VELOCITIES = {"ppp": 16, "pp": 33, "p": 49, "mp": 64, "mf": 80, "f": 96, "ff": 112, "fff": 126}
_ROUNDING = 1 / 16  # quarters; a bar this near its metre differs only by rounded tuplets


class WrittenNote(NamedTuple):
    """``pitch`` is as it sounds. A grace note's ``lead`` counts the graces from it to the beat."""

    start: float
    stop: float
    part: int
    voice: str
    pitch: float
    velocity: int
    tied_from: bool
    tied_to: bool
    lead: int = 0


@dataclass
class WrittenBar:
    """``filled`` is how far its notes and rests reach, and ``metre`` how long it should be.

    ``unit`` is the lower number of its time signature, and ``key`` is at sounding pitch.
    """

    notes: list[WrittenNote] = field(default_factory=list)
    tempos: dict[float, float] = field(default_factory=dict)  # quarters a minute, by place
    signs: Signs = field(default_factory=Signs)
    filled: float = 0.0
    metre: float = 0.0
    unit: int = 4
    key: Key | None = None

    @property
    def length(self) -> float:
        full = not self.filled or abs(self.filled - self.metre) < _ROUNDING
        return self.metre or self.filled if full else self.filled


def read_bars(parts: Sequence[WrittenPart]) -> list[WrittenBar]:
    bars = [WrittenBar() for _ in range(max((len(part.measures) for part in parts), default=0))]
    for index, part in enumerate(parts):
        reader = _PartReader(index)
        for bar, measure in zip(bars, part.measures, strict=False):
            with naming(f"{part.name or 'the part'}, bar {measure.get('number', '?')}"):
                reader.read(measure, bar)
    return bars


class _PartReader:
    """What a part carries from one bar to the next, and the place within the current bar."""

    def __init__(self, part: int) -> None:
        self.part, self.divisions, self.metre, self.velocity = part, 1.0, 4.0, _FORTE
        self.transpositions: dict[str | None, list[float]] = {None: [0.0]}  # semitones, by staff
        self.unit = 4
        self.key: Key | None = None  # as written
        self.now = self.chord_start = 0.0
        self.graces: list[list[WrittenNote]] = []  # chords that wait for their main note

    def read(self, measure: Element, bar: WrittenBar) -> None:
        self.now = self.chord_start = 0.0
        bar.signs.number = bar.signs.number or measure.get("number", "")
        for element in measure:
            if element.tag == "note":
                self._note(element, bar)
            elif element.tag in ("backup", "forward"):
                self._place_graces(bar)
                step = self._quarters(element, "duration")
                self.now = max(0.0, self.now + (step if element.tag == "forward" else -step))
                bar.filled = max(bar.filled, self.now)
            elif element.tag == "attributes":
                self._attributes(element)
            elif element.tag in ("direction", "sound"):
                self._direction(element, bar)
            elif element.tag == "barline":
                bar.signs.read_barline(element)
        self._place_graces(bar)
        if not bar.metre:
            bar.metre, bar.unit = self.metre, self.unit
        if self.key and not bar.key:
            fifths = (
                self.key.fifths + (7 * round(self.transpositions.get(None, [0])[0]) + 6) % 12 - 6
            )
            bar.key = Key(fifths if abs(fifths) <= 7 else (fifths + 6) % 12 - 6, self.key.minor)

    def _quarters(self, element: Element, child: str) -> float:
        return number(element.findtext(child), child) / self.divisions

    def _note(self, note: Element, bar: WrittenBar) -> None:
        in_chord = note.find("chord") is not None
        if note.find("grace") is not None:
            if not (in_chord and self.graces):
                self.graces.append([])
            self.graces[-1] += self._sounds(note, self.now, self.now)
            return
        self._place_graces(bar)
        if (duration := self._quarters(note, "duration")) < 0:
            raise JaxtransError("a note has a negative duration")
        if not in_chord:
            self.chord_start, self.now = self.now, self.now + duration
        bar.notes += self._sounds(note, self.chord_start, self.chord_start + duration)
        rest = note.find("rest")
        # A whole-bar rest may have the metre's length even in a pickup, so other parts decide.
        if rest is None or rest.get("measure") != "yes" or duration != self.metre:
            bar.filled = max(bar.filled, self.now)

    def _sounds(self, note: Element, start: float, stop: float) -> list[WrittenNote]:
        """Nothing for a rest, a cue or a drum; two for a part that is doubled at the octave."""
        pitch, dynamics = note.find("pitch"), note.get("dynamics")
        velocity = _velocity(dynamics) if dynamics else max(1, self.velocity)
        if pitch is None or not velocity or note.find("cue") is not None:
            return []
        if (step := pitch.findtext("step", "").strip().upper()) not in _SEMITONES:
            raise JaxtransError(f"the step {step[:20]!r} is not a letter from A to G")
        octave = number(pitch.findtext("octave"), "octave", 4)
        written = 12 * (octave + 1) + _SEMITONES[step] + number(pitch.findtext("alter"), "alter")
        ties = {tie.get("type") for tie in note.findall("tie") or note.iter("tied")}
        tied = bool(ties & {"stop", "continue"}), bool(ties & {"start", "continue"})
        voice = note.findtext("voice", "")
        shifts = self.transpositions.get(note.findtext("staff", "1"), self.transpositions[None])
        return [
            WrittenNote(start, stop, self.part, voice, written + shift, velocity, *tied)
            for shift in shifts
        ]

    def _place_graces(self, bar: WrittenBar) -> None:
        while self.graces:
            lead = len(self.graces)
            bar.notes += [note._replace(lead=lead) for note in self.graces.pop(0)]

    def _attributes(self, attributes: Element) -> None:
        self.divisions = number(attributes.findtext("divisions"), "divisions", self.divisions)
        if not self.divisions > 1e-6:
            raise JaxtransError("divisions must be positive")
        if (time := attributes.find("time")) is not None:
            self.metre = _metre(time) or self.metre
            units = [number(unit.text, "beat-type", 4) for unit in time.iterfind("beat-type")]
            self.unit = max(1, round(max(units, default=self.unit)))
        if re.fullmatch(r"\s*-?[0-9]{1,2}\s*", fifths := attributes.findtext("key/fifths", "")):
            self.key = Key(int(fifths), attributes.findtext("key/mode", "").strip() == "minor")
        for transpose in attributes.iterfind("transpose"):
            octaves = number(transpose.findtext("octave-change"), "octave-change")
            shifts = [number(transpose.findtext("chromatic"), "chromatic") + 12 * octaves]
            if (double := transpose.find("double")) is not None:
                shifts.append(shifts[0] + (12 if double.get("above") == "yes" else -12))
            if transpose.get("number") is None:
                self.transpositions.clear()
            self.transpositions[transpose.get("number")] = shifts

    def _direction(self, direction: Element, bar: WrittenBar) -> None:
        """What its <sound> says is played. Without one, what is printed is."""
        sound = next(direction.iter("sound"), Element("sound"))
        bar.signs.read_direction(direction, sound)
        if dynamics := sound.get("dynamics"):
            self.velocity = _velocity(dynamics)
        for mark in () if dynamics else direction.iterfind("direction-type/dynamics/*"):
            self.velocity = _VELOCITIES.get(mark.tag, self.velocity)
        count, unit = fitting_metre(self.metre, self.unit)
        beat_quarters = (12 if is_compound((count, unit)) else 4) / unit
        if (
            bpm := number(sound.get("tempo"), "tempo") or printed_tempo(direction, beat_quarters)
        ) > 0:
            offset = self._quarters(sound, "offset")
            if direction.find("offset[@sound='yes']") is not None:
                offset = offset or self._quarters(direction, "offset")
            bar.tempos.setdefault(max(0.0, self.now + offset), bpm)


def _velocity(percent: str) -> int:
    return min(127, max(0, round(_FORTE * number(percent, "dynamics") / 100)))


def _metre(time: Element) -> float:
    """A bar's quarters under a signature such as 6/8, 3+2/8 or 2/4 + 3/8."""
    quarters = 0.0
    for beats, unit in zip(time.findall("beats"), time.findall("beat-type"), strict=False):
        count = sum(map(int, re.findall(r"[0-9]{1,4}", beats.text or "")))
        quarters += 4 * count / max(1, number(unit.text, "beat-type", 4))
    return quarters
