"""A marked Poisson process over note events."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxtrans.core.pitch import HIGHEST_KEY, LOWEST_KEY


@dataclass(frozen=True)
class NotePrior:
    """Onsets fall uniformly in time. Pitches are bell-shaped, and durations log-normal."""

    notes_per_s: float = 6.0
    centre_pitch: float = 62.0
    pitch_spread: float = 18.0
    median_duration_s: float = 0.35
    log_duration_spread: float = 1.0

    def key_probabilities(self) -> Float[np.ndarray, " key"]:
        pitches = np.arange(LOWEST_KEY, HIGHEST_KEY + 1)
        weights = np.exp(-0.5 * ((pitches - self.centre_pitch) / self.pitch_spread) ** 2)
        return weights / weights.sum()

    def occupancy(self, duration_s: float, places: int) -> float:
        """The chance that each of a fixed number of places holds a note."""
        return min(0.5, self.notes_per_s * duration_s / places)
