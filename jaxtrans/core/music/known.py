"""What the user knows of the score: its tempo, its metre and its key."""

from numbers import Real
from typing import NamedTuple, Self

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.key import Key
from jaxtrans.core.results.beats import is_compound, parse_metre

SLOWEST_BPM, FASTEST_BPM = 24, 250


class Known(NamedTuple):
    """Each is None if it is not known."""

    bpm: float | None = None
    metre: tuple[int, int] | None = None
    key: str | None = None

    @classmethod
    def of(cls, bpm: float | None, metre: str | tuple[int, int] | None, key: str | None) -> Self:
        """From a task's keywords, which are checked."""
        if bpm is not None and not (isinstance(bpm, Real) and SLOWEST_BPM <= bpm <= FASTEST_BPM):
            raise JaxtransError(
                f"the tempo must be from {SLOWEST_BPM} to {FASTEST_BPM} bpm, not {bpm}"
            )
        if key is not None:
            Key.parse(key)
        return cls(bpm, None if metre is None else parse_metre(metre), key)

    @property
    def per_bar(self) -> int | None:
        return self.metre and self.metre[0] // (3 if is_compound(self.metre) else 1)
