"""Musical time: beats and bars, and a performance's place in its score."""

import os
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.note import Note
from jaxtrans.core.results.outputs import output

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BEATS = 15  # in a bar


def parse_metre(metre: str | tuple[int, int]) -> tuple[int, int]:
    """A time signature, from text such as ``6/8`` or from a pair of numbers."""
    text = "/".join(map(str, metre)) if isinstance(metre, tuple | list) else str(metre)
    written = re.fullmatch(r"\s*([0-9]{1,2})\s*/\s*(2|4|8|16)\s*", text)
    if not written or not 2 <= int(written[1]) <= _MOST_BEATS:
        raise JaxtransError(
            f"{metre!r} is not a metre such as 3/4 or 6/8, with 2 to {_MOST_BEATS} "
            "over 2, 4, 8 or 16"
        )
    return int(written[1]), int(written[2])


def is_compound(metre: tuple[int, int]) -> bool:
    """Whether a metre is counted in dotted notes, as 6/8 is."""
    return metre[0] in (6, 9, 12, 15) and metre[1] >= 8


class Beats(NamedTuple):
    """The beats and bars of a performance.

    >>> bpm = np.full(4, 120.0)
    >>> beats = Beats(np.arange(4) / 2, np.arange(4) % 3 == 0, bpm, bpm, bpm, (3, 4))
    >>> float(beats.position(0.75))
    1.5

    Attributes:
        time_s: When each beat falls.
        downbeat: Whether it starts a bar. A bar may have any number of beats.
        bpm: The tempo from each beat to the next. A fermata or a silence leaves it as it was.
        bpm_low, bpm_high: The tempo's 90% interval.
        metre: The opening time signature. A beat is the note value of its lower number, or three
            of those in 6/8, 9/8 and 12/8.
    """

    time_s: Float[np.ndarray, " beat"]
    downbeat: Bool[np.ndarray, " beat"]
    bpm: Float[np.ndarray, " beat"]
    bpm_low: Float[np.ndarray, " beat"]
    bpm_high: Float[np.ndarray, " beat"]
    metre: tuple[int, int]

    @property
    def compound(self) -> bool:
        """Whether a beat is a dotted note. In 3/8 it is if every beat starts a bar."""
        in_one = tuple(self.metre) == (3, 8) and bool(np.all(self.downbeat))
        return in_one or is_compound(self.metre)

    @property
    def quarters(self) -> Fraction:
        """The length of a beat, in quarter notes."""
        return Fraction(12 if self.compound else 4, self.metre[1])

    def signature(self, beats: int) -> tuple[int, int]:
        """The time signature of a bar of so many beats."""
        return 3 * beats if self.compound else beats, self.metre[1]

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw the tempo and its interval on Matplotlib axes, or in a new figure."""
        return output("plot_tempo")(self, axes)

    def position(self, time_s: ArrayLike) -> Float[np.ndarray, "*time"]:
        """In beats from the first, with the tempo steady before it and after the last."""
        before = np.minimum(np.subtract(time_s, self.time_s[0]), 0) * self.bpm[0] / 60
        after = np.maximum(np.subtract(time_s, self.time_s[-1]), 0) * self.bpm[-1] / 60
        return (
            before + np.interp(np.asarray(time_s), self.time_s, np.arange(len(self.time_s))) + after
        )

    def barlines(self, first: int, last: int) -> list[int]:
        """Every downbeat after beat ``first``, up to the first that is not before ``last``.

        Beyond the beats that are known, bars are as long as the opening and the closing ones.
        """
        opening = self.metre[0] // 3 if self.compound else self.metre[0]
        known = np.flatnonzero(self.downbeat).tolist() or [0]
        recent = np.diff(known[-3:])
        closing = int(recent[0]) if len(recent) == 2 and recent[0] == recent[1] else opening
        early = range(known[0] - opening, first, -opening)
        every = [*early[::-1], *known, *range(known[-1] + closing, last + closing, closing)]
        return [beat for beat in every[: np.searchsorted(every, last) + 1] if beat > first]

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the first three fields as CSV, whole or not at all."""
        output("save_columns")(dict(list(self._asdict().items())[:3]), path, overwrite=overwrite)


class _AlignmentColumns(NamedTuple):
    time_s: Float[np.ndarray, " row"]
    score_s: Float[np.ndarray, " row"]
    bpm: Float[np.ndarray, " row"]


class Alignment(_AlignmentColumns):
    """Where a performance is in its score. It unpacks as its first three attributes.

    >>> time_s, score_s, bpm = Alignment(np.array([1.0]), np.array([0.5]), np.array([96.0]))

    Attributes:
        time_s: The time in the performance.
        score_s: The place then, in the score's own seconds.
        bpm: The tempo, in the score's quarter notes a minute.
        confidence: The probability that the place is right to within a second of the score.
        notes: From ``follow``, the score's notes at the times when they were played.
    """

    _confidence: Float[np.ndarray, " row"] | None = None
    notes: Sequence[Note] = ()

    def __new__(
        cls,
        time_s: np.ndarray,
        score_s: np.ndarray,
        bpm: np.ndarray,
        *,
        confidence: np.ndarray | None = None,
        notes: Sequence[Note] = (),
    ) -> Self:
        rows = super().__new__(cls, time_s, score_s, bpm)
        rows._confidence, rows.notes = confidence, tuple(notes)
        return rows

    @property
    def confidence(self) -> Float[np.ndarray, " row"]:
        return np.ones(len(self.time_s)) if self._confidence is None else self._confidence

    def _replace(self, /, **changes: Any) -> Self:
        same_rows = len(changes.get("time_s", self.time_s)) == len(self.time_s)
        kept: dict[str, Any] = {"confidence": self._confidence if same_rows else None}
        kept["notes"] = () if changes.keys() & {"time_s", "score_s"} else self.notes
        return type(self)(**self._asdict() | kept | changes)

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw the place in the score over time, on Matplotlib axes or in a new figure."""
        return output("plot_alignment")(self, axes)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the first four attributes as CSV, whole or not at all."""
        output("save_columns")(
            self._asdict() | {"confidence": self.confidence}, path, overwrite=overwrite
        )
