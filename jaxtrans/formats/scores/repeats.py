"""The order in which bars are played: repeats, numbered endings, da capo, dal segno and coda."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from xml.etree.ElementTree import Element

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.limits import MOST_BARS
from jaxtrans.formats.scores.tree import number

# The attributes of <sound> that direct a jump, and the words that stand for them where it is mute.
_JUMPS = {
    "dacapo": re.compile(r"(d\. ?c\.?|da capo)( al .*)?"),
    "dalsegno": re.compile(r"(d\. ?s\.?|dal segno)( al .*)?"),
    "tocoda": re.compile(r"(to|al) coda\b.*"),
    "fine": re.compile(r"fine\.?"),
}
_TARGETS = ("segno", "coda")
_TOO_LONG = f"with its repeats played, the score is over the limit of {MOST_BARS:,} bars"


@dataclass
class Signs:
    """What one bar says about the order. Any part may carry a sign for all."""

    number: str = ""
    opens: bool = False  # a repeat starts with this bar
    opens_next: bool = False
    times: int = 0  # how often the section that ends here is played; zero without a repeat
    times_before: int = 0  # the same, for a sign written at the start of the next bar
    after_jump: bool = False  # the repeat is also played after a da capo or dal segno
    passes: frozenset[int] = frozenset()  # those on which the ending that starts here is played
    ending_stops: bool = False
    jumps: dict[str, str] = field(default_factory=dict)  # with their targets, each with its label

    def read_barline(self, barline: Element) -> None:
        side = barline.get("location", "right")
        for repeat in barline.iterfind("repeat"):
            if repeat.get("direction") == "forward":
                at_end = barline.get("location") == "right"
                self.opens, self.opens_next = self.opens or not at_end, self.opens_next or at_end
                continue
            times = max(1, round(number(repeat.get("times"), "times", 2)))
            if times > MOST_BARS:
                raise JaxtransError(_TOO_LONG)
            setattr(self, "times_before" if side == "left" else "times", times)
            self.after_jump = repeat.get("after-jump") == "yes"
        for ending in barline.iterfind("ending"):
            if ending.get("type") == "start":
                passes = re.findall(r"[0-9]{1,6}", ending.get("number", ""))
                self.passes = frozenset(map(int, passes))
            else:
                self.ending_stops = True
        self.jumps |= {name: barline.attrib[name] for name in _TARGETS if name in barline.attrib}

    def read_direction(self, direction: Element, sound: Element) -> None:
        self.opens |= sound.get("forward-repeat") == "yes"
        for name in (*_JUMPS, *_TARGETS):
            if sound.get(name, "no") != "no":
                self.jumps[name] = sound.attrib[name]
        for sign in direction.iterfind("direction-type/*"):
            words = (sign.text or "").strip().lower()
            for name in [sign.tag] if sign.tag in _TARGETS else _JUMPS if words else []:
                if name in _TARGETS or _JUMPS[name].fullmatch(words):
                    self.jumps.setdefault(name, "")


def playing_order(bars: Sequence[Signs]) -> list[int]:
    """The index of each bar in turn. A score that is too long is refused before any is expanded."""
    for bar, following in pairwise(bars):
        following.opens |= bar.opens_next
        bar.times = bar.times or following.times_before
    order: list[int] = []
    for first, last in pairwise([*_movements(bars), len(bars)]):
        for index in _Movement(bars[first:last]).play():
            if len(order) == MOST_BARS:
                raise JaxtransError(_TOO_LONG)
            order.append(first + index)
    return order


def _movements(bars: Sequence[Signs]) -> Iterator[int]:
    """A new movement starts where the bars' numbers do, unless a later da capo needs its Fine."""
    yield 0
    awaiting_jump = False
    for index, (before, bar) in enumerate(pairwise(bars), start=1):
        awaiting_jump |= bool(before.jumps.keys() & {"fine", "segno"})
        awaiting_jump &= not before.jumps.keys() & {"dacapo", "dalsegno"}
        restarts = bar.number in ("0", "1") and before.number not in ("0", "1")
        if restarts and not awaiting_jump and not before.number.startswith("X"):
            yield index


@dataclass
class _Repeat:
    """A stretch that may be repeated. One with no opening sign starts where the last one ended."""

    start: int
    marked: bool = False
    playing: int = 1  # which pass this is


class _Movement:
    def __init__(self, bars: Sequence[Signs]) -> None:
        self.bars = bars
        self.ends = {first: self._ending_end(first) for first, b in enumerate(bars) if b.passes}
        self.sections = [_Repeat(0)]
        self.obeyed: set[int] = set()  # the bars whose da capo or dal segno has been
        self.jumped_from: int | None = None  # the latest, until the music has passed it again
        self.targets = {name: self._targets(name) for name in _TARGETS}

    def play(self) -> Iterator[int]:
        index, ending_end, repeating, skipped = 0, -1, False, 0
        while index < len(self.bars):
            bar = self.bars[index]
            if bar.passes and not (repeating and bar.opens):
                if not self._takes_ending(index):
                    index, repeating = self.ends[index] + 1, False
                    if index not in self.ends:
                        self._close(index)
                    if (skipped := skipped + 1) > MOST_BARS:
                        raise JaxtransError(_TOO_LONG)
                    continue
                ending_end = self.ends[index]
                if bar.opens or not self._repeats(index):
                    self._close(ending_end + 1)
                    ending_end = -1
            if bar.opens and not repeating:
                self.sections = [each for each in self.sections if each.marked]
                self.sections.append(_Repeat(index, marked=True))
            yield index
            section = self.sections[-1]
            again = index <= ending_end or section.playing < bar.times
            repeating = bool(bar.times) and again and (bar.after_jump or self.jumped_from is None)
            if repeating:
                section.playing += 1
                index, ending_end = section.start, -1
                continue
            if bar.times:
                self._close(index + 1)
            index = self._after(index)

    def _close(self, following: int) -> None:
        self.sections = self.sections[:-1] or [_Repeat(following)]

    def _ending_end(self, first: int) -> int:
        """The last bar under the bracket that starts at ``first``."""
        for index in range(first, len(self.bars)):
            bar = self.bars[index]
            if index > first and bar.passes:
                return index - 1
            if bar.times or (bar.ending_stops and not self._repeat_follows(first, index)):
                return index
        return first

    def _repeat_follows(self, first: int, stop: int) -> bool:
        """Whether a first ending goes on past its bracket, to a repeat and a second ending."""
        for index in range(stop + 1, len(self.bars) - 1):
            bar = self.bars[index]
            if bar.opens or bar.passes or bar.times or bar.ending_stops:
                later = self.bars[index + 1].passes
                return bool(bar.times and not bar.passes and later) and (
                    min(later) > min(self.bars[first].passes)
                )
        return False

    def _repeats(self, first: int) -> bool:
        return bool(self.bars[self.ends[first]].times)

    def _takes_ending(self, first: int) -> bool:
        """A last ending is always played. After a jump, those that repeat are not."""
        is_last = self.ends[first] + 1 not in self.ends
        if is_last and not self._repeats(first):
            return True
        if self.jumped_from is not None and not self.bars[self.ends[first]].after_jump:
            return not self._repeats(first) and (is_last or self._leaves(first))
        return self.sections[-1].playing in self.bars[first].passes or not self._repeats(first)

    def _leaves(self, first: int) -> bool:
        bars = self.bars[first : self.ends[first] + 1]
        return any(bar.jumps.keys() & {"fine", "tocoda"} for bar in bars)

    def _targets(self, name: str) -> dict[str, list[int]]:
        """The bars with a segno or a coda, by label. The empty label has them all."""
        found: dict[str, list[int]] = {"": []}
        for index, bar in enumerate(self.bars):
            if name in bar.jumps:
                for label in {"", bar.jumps[name]}:
                    found.setdefault(label, []).append(index)
        return found

    def _after(self, index: int) -> int:
        """The bar that follows once any repeat is done."""
        target = self._jump(index)
        if target is not None:
            self.sections = [_Repeat(target)]
        following = index + 1 if target is None else target
        if self.jumped_from is not None and following > self.jumped_from:
            self.jumped_from = None
        return following

    def _jump(self, index: int) -> int | None:
        """Fine leads to whatever is written after the da capo, which is usually nothing."""
        jumps, (segnos, codas) = self.bars[index].jumps, self.targets.values()
        if self.jumped_from is not None and "fine" in jumps:
            return self.jumped_from + 1
        if self.jumped_from is not None and "tocoda" in jumps:
            return next((at for at in codas.get(jumps["tocoda"], codas[""]) if at > index), None)
        if index in self.obeyed or not jumps.keys() & {"dacapo", "dalsegno"}:
            return None
        places = [0] if "dacapo" in jumps else segnos.get(jumps["dalsegno"], segnos[""])
        self.obeyed.add(index)
        self.jumped_from = index
        return max((at for at in places if at <= index), default=None)
