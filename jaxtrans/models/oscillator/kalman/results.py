"""What the switching Kalman filter returns."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Filtered(NamedTuple):
    """The result of ``filter``. Axes of size two have mute first, and then sounding.

    Attributes:
        log_evidence: The log density of the audio, with its constant. It is joint with
            ``data.sounding``, if that is given.
        density: The probability of each state and pitch, given the audio so far.
        hypotheses: How many histories the filter held.
        time_s: The end of each block.
        pitches: The model's grid, as MIDI numbers.

    Example:
        >>> model = oscillator.Model(lowest_pitch=58, highest_pitch=62)
        >>> axes = oscillator.filter(model, oscillator.Data(np.cos(0.2 * np.arange(800))), 8).plot()
    """

    log_evidence: Float[Array, ""]
    density: Float[Array, "block 2 pitch"]
    hypotheses: Int[Array, "block 2"]
    time_s: Float[Array, " block"]
    pitches: Float[Array, " pitch"]

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw the probability that each pitch sounds, on Matplotlib axes or in a new figure."""
        from jaxtrans.core.results.charts import axes_or_new, draw_image, name_pitches

        axes, block_s, pitches = axes_or_new(axes), float(self.time_s[0]), np.asarray(self.pitches)
        start = block_s / 2, pitches[0]
        step = block_s, pitches[1] - pitches[0] if len(pitches) > 1 else 1.0
        draw_image(axes, self.density[:, 1], "probability", start=start, step=step)
        name_pitches(axes)
        axes.set_xlabel("time (s)")
        return axes


class Path(NamedTuple):
    """The result of ``best_path``: the sites of ``Model.melody``, and their density with the audio.

    ``event`` is 0 for mute, 1 for a held note and 2 for an onset. ``pitch`` indexes
    ``model.pitches``.

    Example:
        >>> model = oscillator.Model(lowest_pitch=58, highest_pitch=62)
        >>> path = oscillator.best_path(model, oscillator.Data(np.cos(0.2 * np.arange(800))), 8)
        >>> pitches = model.pitches[path.pitch]
    """

    log_joint: Float[Array, ""]
    event: Int[Array, " block"]
    pitch: Int[Array, " block"]

    @property
    def latents(self) -> dict[str, Array]:
        """The sites by name."""
        return {"event": self.event, "pitch": self.pitch}
