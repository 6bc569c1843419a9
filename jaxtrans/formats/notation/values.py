"""A bar of one voice as symbols: note values that show the beat, with ties, tuplets and beams."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import groupby
from typing import NamedTuple

from jaxtrans.formats.notation.timeline import TICKS
from jaxtrans.formats.notation.voices import StemChord

TYPES = ("breve", "whole", "half", "quarter", "eighth", "16th", "32nd", "64th", "128th", "256th",
         "512th")  # fmt: skip
_QUARTER = TYPES.index("quarter")
_VALUES = {  # a length in quarter notes, to its type and its dots
    Fraction(2) ** (_QUARTER - kind) * (1 + Fraction(dots, 2)): (kind, dots)
    for kind in range(len(TYPES))
    for dots in (0, 1)
}


class Bar(NamedTuple):
    """``origin`` is the tick of the downbeat, which in a pickup is before ``start``."""

    origin: int
    start: int
    stop: int
    quarters: Fraction  # in a beat
    compound: bool

    @property
    def beats(self) -> int:
        return (self.stop - self.origin) // TICKS


@dataclass
class Symbol:
    """A chord or, with none, a rest. ``kind`` indexes ``TYPES``; a whole bar's rest has none."""

    start: int
    stop: int
    chord: StemChord | None
    kind: int | None = None
    dots: int = 0
    triplet: bool = False
    beams: list[str] = field(default_factory=list)

    @property
    def flags(self) -> int:
        return max(0, (self.kind or 0) - _QUARTER) if self.chord else 0


def symbols(chords: Sequence[StemChord], bar: Bar) -> list[Symbol]:
    """Symbols that fill the bar exactly. ``chords`` are those that sound in it."""
    if not chords and bar.start == bar.origin:
        return [Symbol(bar.start, bar.stop, None)]
    spans: list[tuple[int, int, StemChord | None]] = []
    now = bar.start
    for chord in chords:
        start, stop = max(chord.start, bar.start), min(chord.stop, bar.stop)
        spans += [(now, start, None), (start, stop, chord)]
        now = stop
    spans.append((now, bar.stop, None))
    in_thirds = set() if bar.compound else {start // TICKS for start, _, _ in spans if start % 3}
    made = [each for span in spans for each in _cut(Symbol(*span), bar, in_thirds)]
    _beam(made, bar)
    return made


def _cut(symbol: Symbol, bar: Bar, in_thirds: set[int]) -> Iterator[Symbol]:
    start, stop = symbol.start, symbol.stop
    if start == stop:
        return
    inside = start // TICKS == (stop - 1) // TICKS
    triplet = inside and start // TICKS in in_thirds
    value = _VALUES.get(bar.quarters * (stop - start) / TICKS * (Fraction(3, 2) if triplet else 1))
    plain = _shows_division(symbol, bar, triplet) if inside else _shows_beat(symbol, bar, in_thirds)
    if value and plain:
        yield Symbol(start, stop, symbol.chord, *value, triplet)
        return
    at = _strongest(start, stop, bar, thirds=triplet or bar.compound)
    for left, right in ((start, at), (at, stop)):
        yield from _cut(Symbol(left, right, symbol.chord), bar, in_thirds)


def _shows_division(symbol: Symbol, bar: Bar, triplet: bool) -> bool:
    """Whether one value may stand for a stretch within a beat."""
    phase, length = symbol.start % TICKS, symbol.stop - symbol.start
    if length == TICKS:
        return True
    if bar.compound or triplet:
        third = TICKS // 3
        within = phase // third == (phase + length - 1) // third
        aligned = phase % third == 0 and (symbol.chord is not None or phase == 0)
        return within or aligned or (symbol.chord is not None and phase == length == TICKS // 2)
    if symbol.chord is None:
        return phase % length == 0
    return phase % (length // 3 if length % 9 == 0 else max(length // 2, 1)) == 0


def _shows_beat(symbol: Symbol, bar: Bar, in_thirds: set[int]) -> bool:
    """Whether one value may stand for a stretch that crosses a beat."""
    first, last = (Fraction(tick - bar.origin, TICKS) for tick in (symbol.start, symbol.stop))
    whole_beats = first.denominator == last.denominator == 1
    if symbol.chord is None:
        return whole_beats and bar.beats >= 4 and last - first == 2 and first % 2 == 0
    hides_middle = bar.beats >= 4 and first < (bar.beats + 1) // 2 < last
    if whole_beats:
        return first == 0 or not hides_middle or (bar.beats == 4 and not bar.compound)
    halves = first.denominator <= 2 and last.denominator <= 2 and last - first <= Fraction(3, 2)
    tuplets = {symbol.start // TICKS, (symbol.stop - 1) // TICKS} & in_thirds
    return halves and not (hides_middle or bar.compound or tuplets)


def _strongest(start: int, stop: int, bar: Bar, *, thirds: bool) -> int:
    """Where to cut: at the middle of the bar, else at a beat, else at the coarsest division."""
    middle = bar.origin + TICKS * ((bar.beats + 1) // 2)
    if bar.beats >= 4 and start < middle < stop and start % TICKS == stop % TICKS == 0:
        return middle
    for step in (TICKS, 16, 8, 4, 2, 1) if thirds else (TICKS, 24, 12, 6, 3, 1):
        if inside := range(start - start % step + step, stop, step):
            return inside[0] if start % step else inside[-1]
    raise AssertionError("a single tick always has a value")


def _beam(made: Sequence[Symbol], bar: Bar) -> None:
    """Beams join a beat. They join half a bar of plain eighths in 4/4, and a whole bar of 3/8."""

    def group(symbol: Symbol) -> tuple[int, int] | None:
        beat = (symbol.start - bar.origin) // TICKS
        if not symbol.flags:
            return None
        if bar.quarters < 1 and not bar.compound and bar.beats <= 3:
            return 0, bar.beats
        return (beat // 2, 2) if beat // 2 in even_halves else (beat, 1)

    eighths = [
        (each.start - bar.origin) // (2 * TICKS)
        for each in made
        if each.flags == 1 and each.stop - each.start == TICKS // 2 and not each.triplet
    ]
    even_halves = {half for half in eighths if bar.beats == 4 and eighths.count(half) == 4}
    for key, members in groupby(made, group):
        run = list(members)
        flags = [0, *(each.flags for each in run), 0]
        for index, symbol in enumerate(run if key and len(run) > 1 else ()):
            for level in range(1, symbol.flags + 1):
                left, right = flags[index] >= level, flags[index + 2] >= level
                hook = "backward hook" if index else "forward hook"
                symbol.beams.append([[hook, "begin"], ["end", "continue"]][left][right])
