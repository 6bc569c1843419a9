"""The level of a recording, which every model divides out."""

import numpy as np
from jaxtyping import Float

BLOCK = 1600  # a tenth of a second


def block_levels(samples: Float[np.ndarray, " sample"]) -> Float[np.ndarray, " block"]:
    """The RMS of each block about its own mean, so that a DC offset does not count."""
    padded = np.pad(samples, (0, -len(samples) % BLOCK), mode="edge")
    return padded.reshape(-1, BLOCK).std(axis=1, dtype=np.float64)


def loud_level(levels: Float[np.ndarray, " block"]) -> float:
    """The RMS of the loud passages. Neither a click nor a long silence moves it much."""
    loudest = np.sort(levels)[-5:][0]
    audible = levels[levels > 0.01 * loudest]
    return float(np.percentile(audible, 90)) if len(audible) else 0.0


def velocity(power: float) -> int:
    """MIDI's square law, with a power of one, as in the loud passages, at 90."""
    return min(127, max(1, round(90 * power**0.25)))
