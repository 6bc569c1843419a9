"""One line of music: its pitch at every moment, and its notes."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtrans.core.music.pitch import hz_to_pitch
from jaxtrans.core.results.outputs import output
from jaxtrans.core.results.transcription import Transcription

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Contour(NamedTuple):
    """``f0_hz`` is zero where nothing is pitched. ``confidence`` is in that, or in the pitch.

    >>> time_s, f0_hz, confidence = jaxtrans.pitch("take.wav").contour
    """

    time_s: Float[np.ndarray, " frame"]
    f0_hz: Float[np.ndarray, " frame"]
    confidence: Float[np.ndarray, " frame"]

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw the pitch over time on Matplotlib axes, or in a new figure, and return the axes."""
        return output("plot_contour")(self, axes)

    @property
    def cents(self) -> Float[np.ndarray, " frame"]:
        """A hundred times the MIDI pitch, and NaN where nothing is pitched."""
        return 100 * hz_to_pitch(np.where(self.f0_hz > 0, self.f0_hz, np.nan))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a CSV file, whole or not at all."""
        output("save_columns")(self._asdict(), path, overwrite=overwrite)


@dataclass(frozen=True, eq=False)
class Melody:
    """What ``pitch`` returns: the pitch at every moment, and the notes that it makes.

    >>> melody = jaxtrans.pitch("take.wav")
    >>> melody.contour.f0_hz, melody.transcription.notes
    """

    contour: Contour
    transcription: Transcription

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw the contour over the notes, on Matplotlib axes or in a new figure."""
        return output("plot_contour")(self.contour, self.transcription.plot(axes), over_notes=True)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the contour if the name ends in ``.f0.csv``, and otherwise the notes."""
        part = self.contour if os.fspath(path).lower().endswith(".f0.csv") else self.transcription
        part.save(path, overwrite=overwrite)
