"""What the ``plot`` methods share. Import this inside one, since Matplotlib is slow to load."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MultipleLocator
from numpy.typing import ArrayLike

from jaxtrans.core.results.colours import PALETTE

_FIGURE_SIZE = (9.0, 3.2)  # inches
_DARKEST_PERCENTILE = 99.8  # so that one outlier does not wash a picture out
_NOTE_NAMES = ("C", "C#", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")


def axes_or_new(axes: Axes | None, size: tuple[float, float] = _FIGURE_SIZE) -> Axes:
    """The user's axes, or those of a new figure."""
    if axes is not None:
        return axes
    from matplotlib import pyplot

    axes = pyplot.subplots(figsize=size, layout="constrained")[1]
    axes.set_prop_cycle(color=PALETTE)
    return axes


def draw_image(
    axes: Axes,
    values: ArrayLike,
    label: str,
    *,
    start: tuple[float, float] = (0.0, 0.0),
    step: tuple[float, float] = (1.0, 1.0),
) -> None:
    """A matrix with its first axis across and its second up, and a colour bar that has the label.

    ``start`` is the centre of the first cell, and ``step`` the size of a cell.
    """
    values = np.asarray(values, float)
    low = np.subtract(start, np.divide(step, 2))
    high = low + np.multiply(step, values.shape)
    finite = values[np.isfinite(values)]
    darkest = np.percentile(finite, _DARKEST_PERCENTILE) if finite.size else 1.0
    image = axes.imshow(
        values.T,
        cmap="Blues",
        aspect="auto",
        origin="lower",
        interpolation="antialiased",
        extent=(low[0], high[0], low[1], high[1]),
        vmax=darkest if darkest > finite.min(initial=np.inf) else None,
    )
    axes.figure.colorbar(image, ax=axes, label=label, pad=0.01)


def name_pitches(axes: Axes) -> None:
    """Label a vertical axis of MIDI pitches with note names, as closely as its span allows."""
    span = np.ptp(axes.get_ylim())
    axes.yaxis.set_major_locator(MultipleLocator(12 if span > 36 else 4 if span > 12 else 1))
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda pitch, _: f"{_NOTE_NAMES[round(pitch) % 12]}{round(pitch) // 12 - 1}")
    )
    axes.set_ylabel("pitch")
