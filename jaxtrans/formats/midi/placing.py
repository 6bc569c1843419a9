"""Sharing MIDI's fifteen pitched channels among the notes.

The wheel bends a whole channel, and a channel cannot hold one key twice. So each part has a home
channel, and a note that cannot sound there borrows another for as long as it lasts.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxtrans.core.music.note import Note


class Placed(NamedTuple):
    """A note from tick ``start`` to tick ``stop``. ``bent`` says if it may move the wheel."""

    note: Note
    start: int
    stop: int
    channel: int = 0
    bent: bool = False


class _Use(NamedTuple):
    stop: int = -1
    part: str | None = None

    def over(self, placed: Placed) -> bool:
        """Events at one tick have a sure order only within a track, so only a part may abut."""
        same_track = self.part == placed.note.instrument
        return self.stop < placed.start or (self.stop == placed.start and same_track)


@dataclass
class _Occupancy:
    number: int
    last: _Use = field(default_factory=_Use)  # the note that ends latest
    wheel: _Use = field(default_factory=_Use)
    keys: dict[int, _Use] = field(default_factory=dict)

    def takes_plain(self, placed: Placed) -> bool:
        return self.wheel.over(placed) and self.keys.get(placed.note.pitch, _Use()).over(placed)


def place(notes: Sequence[Placed], numbers: Sequence[int]) -> Iterator[Placed]:
    """The notes, given in order of start, each with a channel from ``numbers``."""
    channels = [_Occupancy(number) for number in numbers]
    parts = dict.fromkeys(each.note.instrument for each in notes)
    homes = {part: channels[index % len(channels)] for index, part in enumerate(parts)}
    spare = set(numbers[len(homes) :])
    for each in notes:
        part, pitch = each.note.instrument, each.note.pitch
        home = homes[part]
        at_home = not each.note.bends and home.takes_plain(each)
        chosen, bent = (home, False) if at_home else _elsewhere(each, channels, home, spare)
        use = chosen.keys[pitch] = _Use(each.stop, part)
        if use.stop == chosen.last.stop and part != chosen.last.part:
            chosen.last = _Use(use.stop)  # two parts end together, so neither may abut
        elif use.stop > chosen.last.stop:
            chosen.last = use
        if bent:
            chosen.wheel = use
        yield each._replace(channel=chosen.number, bent=bent)


def _elsewhere(
    placed: Placed, channels: Sequence[_Occupancy], home: _Occupancy, spare: set[int]
) -> tuple[_Occupancy, bool]:
    """The best channel for a note that bends or finds its home taken, and whether it may bend."""
    part, unbent = placed.note.instrument, [c for c in channels if c.wheel.over(placed)]
    idle = [c for c in unbent if c.last.over(placed)]
    # One channel always stays unbent, so that a plain note never sounds out of tune.
    bent = bool(placed.note.bends and idle) and len(unbent) > 1
    allowed = idle if bent else [c for c in unbent if c.takes_plain(placed)]

    def drawbacks(channel: _Occupancy) -> tuple[bool, ...]:
        return (
            not bent and channel is not home,
            channel.last.part != part and not channel.last.over(placed),  # another part sounds
            channel.number not in spare and channel is not home,
            channel.last.part not in (part, None),
            channel is home,
        )

    return min(allowed or unbent, key=drawbacks), bent
