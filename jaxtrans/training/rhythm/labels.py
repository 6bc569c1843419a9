"""What each head of a beat network should say, at given places in a performance."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtrans.rhythm.beats.network import NUM_PHASES, PERIOD_CLASSES_S, PLACES, UNITS
from jaxtrans.training.rhythm.performing import SimulatedPerformance

BeatExample = tuple[Float[np.ndarray, "step feature"], Int[np.ndarray, "step head"]]

UNKNOWN = -1


def labels(
    performance: SimulatedPerformance,
    position: Float[np.ndarray, " step"],
    on_beat: Bool[np.ndarray, " step"],
) -> Int[np.ndarray, "step head"]:
    """Classes in the order of ``HEADS``, or ``UNKNOWN``. ``position`` is in beats."""
    grid = performance.grid
    beat, phase = np.divmod(np.round(position * NUM_PHASES).astype(int), NUM_PHASES)
    beat = beat.clip(0, len(grid.place) - 2)
    nearest = position.round().astype(int).clip(0, len(grid.place) - 1)
    period = np.log(np.diff(performance.beat_s).clip(0.01))[beat]
    period = np.interp(period, np.log(PERIOD_CLASSES_S), np.arange(len(PERIOD_CLASSES_S))).round()
    places = zip(grid.per_bar.tolist(), grid.place.tolist(), strict=True)
    place = np.array([PLACES.index(each) if each in PLACES else UNKNOWN for each in places])
    unit = np.array([UNITS.index(each) if each in UNITS else UNKNOWN for each in grid.unit])
    pulse = on_beat * (1 + (grid.place[nearest] == 0))
    columns = phase, period, place[beat], grid.compound[beat], unit[beat], pulse
    return np.stack(columns, axis=1).astype(np.int8)
