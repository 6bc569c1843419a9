"""Reading notes from a roll.

The roll says which strings sound, and that is more than was played: a string rings on after its
damper falls, and stirs faintly under the hammers of others.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtrans.core.note import Note
from jaxtrans.core.pitch import LOWEST_KEY
from jaxtrans.models.factorization.settings import HOP_S, NUM_LEVELS


@dataclass(frozen=True)
class Reading:
    """Levels are steps of the excitation map, about 4 dB each.

    Attributes:
        softest: The level that a stroke must reach and hold, in silence.
        stroke: The rise within ``ramp_frames`` that shows a hammer.
        masking: How much that grows for each level of the loudest key within ``context_frames``.
        bass: How much more the lowest ``bass_keys`` need, since thumps resemble them.
        damping: The fall within about ``ramp_frames`` that shows the damper.
        ramp_frames: How long a sudden change takes to pass through the analysis window.
    """

    softest: float
    stroke: int = 3
    masking: float = 0.3
    bass: float = 1.5
    bass_keys: int = 20
    damping: int = 5
    ramp_frames: int = 3
    context_frames: int = 8


def held_spans(
    roll: Int[np.ndarray, "frame key"], reading: Reading
) -> Iterator[tuple[int, int, int]]:
    """(key, first frame, frame after the last) for each note."""
    strokes, damped = _strokes_and_dampers(roll, reading)
    for key in np.flatnonzero(strokes.any(axis=0)):
        frames = np.flatnonzero(strokes[:, key])
        starts = frames[np.diff(frames, prepend=-np.inf) > reading.ramp_frames]
        ends = np.append(np.flatnonzero(damped[:, key] & ~strokes[:, key]), len(roll))
        for start, following in pairwise([*starts, len(roll)]):
            stop = min(following, ends[np.searchsorted(ends, start)])
            if stop - start > 1:  # one frame is a click
                yield int(key), start, stop


def to_notes(
    roll: Int[np.ndarray, "frame key"],
    sounding: Float[np.ndarray, "frame key"],
    duration_s: float,
    reading: Reading,
) -> Iterator[Note]:
    for key, start, stop in held_spans(roll, reading):
        velocity = round((roll[start:stop, key].max() - 0.5) * 127 / NUM_LEVELS)
        confidence = float(np.clip(sounding[start:stop, key].mean(dtype=float), 0, 1))
        yield Note(
            round(start * HOP_S, 3),
            min(round(stop * HOP_S, 3), duration_s),
            LOWEST_KEY + key,
            velocity,
            "piano",
            confidence,
        )


def _strokes_and_dampers(
    roll: Int[np.ndarray, "frame key"], reading: Reading
) -> tuple[Bool[np.ndarray, "frame key"], Bool[np.ndarray, "frame key"]]:
    ramp, reach = reading.ramp_frames, reading.context_frames
    padded = np.pad(roll.astype(np.int8), ((reach, reach), (0, 0)))

    def at(offset: int) -> np.ndarray:
        return padded[reach + offset :][: len(roll)]

    def highest(first: int, last: int) -> np.ndarray:
        return reduce(np.maximum, map(at, range(first, last + 1)))

    peak, loudest = highest(0, ramp - 1), highest(-reach, reach).max(axis=1, keepdims=True)
    strokes = (peak - np.minimum(at(-1), at(-2)) >= reading.stroke) & (at(0) > at(-1))
    strokes &= at(0) >= peak - 2  # the window's edge hears a stroke coming
    beside = np.maximum(np.roll(peak, 1, axis=1), np.roll(peak, -1, axis=1))
    strokes &= (peak >= beside) | (at(ramp) > 0)  # an attack splashes briefly onto the next keys
    frame, key = np.nonzero(strokes)
    needed = (
        reading.softest
        + reading.masking * loudest[frame, 0]
        + reading.bass * (key < reading.bass_keys)
    )
    strokes[frame, key] = 0.7 * peak[frame, key] + 0.3 * at(ramp + 1)[frame, key] >= needed - 1e-6
    fallen = (highest(-ramp - 1, -1) - at(1) >= reading.damping) & (at(1) <= at(0))
    return strokes, fallen | (peak == 0)
