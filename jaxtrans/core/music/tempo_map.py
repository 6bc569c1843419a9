"""The tempos, metres and keys that a MIDI file or a score states."""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

USUAL_BPM = 120.0  # where a file gives no tempo, in both MIDI and MusicXML
USUAL_METRE = 4, 4  # likewise


class TempoMap(NamedTuple):
    """Each list is in time order, and each entry starts with its time in seconds.

    Attributes:
        tempos: The quarter notes a minute. There is at least one, and the first bar starts there.
        metres: The two numbers of the time signature. Each starts a bar.
        keys: The sharps in the key signature (flats if negative), and whether the key is minor.
        engraved: Whether it is from a score. A MIDI file's bars may have nothing to do with the
            music, as when it was played without a click.
    """

    tempos: tuple[tuple[float, float], ...] = ((0.0, USUAL_BPM),)
    metres: tuple[tuple[float, int, int], ...] = ()
    keys: tuple[tuple[float, int, bool], ...] = ()
    engraved: bool = False

    def shifted(self, by_s: float) -> Self:
        """Everything that many seconds later."""
        return self._replace(
            tempos=tuple((time_s + by_s, bpm) for time_s, bpm in self.tempos),
            metres=tuple((time_s + by_s, *metre) for time_s, *metre in self.metres),  # type: ignore[misc]
            keys=tuple((time_s + by_s, fifths, minor) for time_s, fifths, minor in self.keys),
        )

    def bpm(self, time_s: ArrayLike) -> Float[np.ndarray, "*time"]:
        """The quarter notes a minute at those times."""
        starts_s, bpm = np.array(self.tempos).T
        return bpm[_latest(starts_s, time_s)]

    def quarters(self, time_s: ArrayLike) -> Float[np.ndarray, "*time"]:
        """The quarter notes from the first bar to those times."""
        starts_s, quarters, bpm = self._knots()
        at = _latest(starts_s, time_s)
        return quarters[at] + (time_s - starts_s[at]) * bpm[at] / 60

    def seconds(self, quarters: ArrayLike) -> Float[np.ndarray, "*time"]:
        """The inverse of ``quarters``."""
        starts_s, starts, bpm = self._knots()
        at = _latest(starts, quarters)
        return starts_s[at] + (quarters - starts[at]) * 60 / bpm[at]

    def _knots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        starts_s, bpm = np.array(self.tempos).T
        return starts_s, np.r_[0, np.cumsum(np.diff(starts_s) * bpm[:-1] / 60)], bpm


def fitting_metre(quarters: float, denominator: int) -> tuple[int, int]:
    """The time signature of a bar that long, to a sixty-fourth, in the longest value that fits."""
    count, unit = max(1, round(16 * quarters)), 64
    while (unit > denominator and count % 2 == 0) or (count > 255 and unit > 1):
        count, unit = math.ceil(count / 2), unit // 2
    return min(count, 255), unit


def _latest(starts: np.ndarray, places: ArrayLike) -> np.ndarray:
    return np.maximum(np.searchsorted(starts, np.asarray(places), "right") - 1, 0)
