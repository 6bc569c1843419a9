"""Musical time: beats and bars, and a performance's place in its score."""

import os
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxtrans.core.saving import late

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Beats(NamedTuple):
    """``bpm`` is the tempo from each beat to the next, and the two after it its 90% interval.

    ``metre`` is the time signature. A beat is a quarter note, or a dotted one where that is over 8.
    """

    time_s: Float[np.ndarray, " beat"]
    downbeat: Bool[np.ndarray, " beat"]
    bpm: Float[np.ndarray, " beat"]
    bpm_low: Float[np.ndarray, " beat"]
    bpm_high: Float[np.ndarray, " beat"]
    metre: tuple[int, int]

    @property
    def compound(self) -> bool:
        return self.metre[1] == 8

    def signature(self, beats: int) -> tuple[int, int]:
        """Of a bar of so many beats."""
        return (3 * beats, 8) if self.compound else (beats, 4)

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw the tempo and its interval on Matplotlib axes, or in a new figure."""
        from jaxtrans.core.charts import axes_or_new
        from jaxtrans.formats.curves import draw_tempo

        draw_tempo(axes := axes_or_new(axes), self)
        return axes

    def position(self, time_s: ArrayLike) -> Float[np.ndarray, "*time"]:
        """In beats from the first, with the tempo steady before it and after the last."""
        before = np.minimum(np.subtract(time_s, self.time_s[0]), 0) * self.bpm[0] / 60
        after = np.maximum(np.subtract(time_s, self.time_s[-1]), 0) * self.bpm[-1] / 60
        return (
            before + np.interp(np.asarray(time_s), self.time_s, np.arange(len(self.time_s))) + after
        )

    def barlines(self, first: int, last: int) -> list[int]:
        """Every downbeat after beat ``first``, up to the first that is not before ``last``."""
        per_bar = self.metre[0] // 3 if self.compound else self.metre[0]
        known = np.flatnonzero(self.downbeat).tolist() or [0]
        early = range(known[0] - per_bar, first, -per_bar)
        every = [*early[::-1], *known, *range(known[-1] + per_bar, last + per_bar, per_bar)]
        return [beat for beat in every[: np.searchsorted(every, last) + 1] if beat > first]

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the first three fields as CSV, whole or not at all."""
        late("formats.columns").save_columns(
            dict(list(self._asdict().items())[:3]), path, overwrite=overwrite
        )


class Alignment(NamedTuple):
    """``score_s`` is in the score's own seconds, and ``bpm`` counts its quarter notes."""

    time_s: Float[np.ndarray, " row"]
    score_s: Float[np.ndarray, " row"]
    bpm: Float[np.ndarray, " row"]

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw the place in the score over time, on Matplotlib axes or in a new figure."""
        from jaxtrans.core.charts import axes_or_new
        from jaxtrans.formats.curves import draw_alignment

        draw_alignment(axes := axes_or_new(axes), self)
        return axes

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a CSV file, whole or not at all."""
        late("formats.columns").save_columns(self._asdict(), path, overwrite=overwrite)
