"""Where people put a note's edges, against where the simulator's labels taught the network to.

Each shift is about the median error on half of the recordings in the benchmarks.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, Checked, numeric
from jaxtrans.models.events.decode.candidates import Candidates

_CHOIR_VOICES = 3  # the fewest that make a choir


class TimingRules(Checked):
    """How far a note's reported edges lie from the model's.

    >>> events.Model(timing=events.TimingRules(lead_s=0.0))

    Attributes:
        lead_s: An instrument's note is heard to start this long before it has grown.
        sung_lead_s: The same for a singer, whose note is heard to start with its vowel.
        choir_lead_s: The same for voices that start within ``together_s``, which swell slowly.
        rooms_s: Two time constants of a room.
        piano_releases_s, other_releases_s: How much later a note ends in those two rooms. A note is
            heard to last into its release, but the network takes some reverberation for that.
    """

    lead_s: float = numeric(0.004)
    sung_lead_s: float = numeric(-0.005)
    choir_lead_s: float = numeric(0.03)
    together_s: float = numeric(0.1, NONNEGATIVE)
    rooms_s: Any = numeric(np.array([0.08, 0.16]), POSITIVE, (2,))
    piano_releases_s: Any = numeric(np.array([0.02, -0.01]), shape=(2,))
    other_releases_s: Any = numeric(np.array([0.018, 0.008]), shape=(2,))

    def onset_shifts_s(self, notes: Candidates) -> Float[np.ndarray, " note"]:
        sung = notes.vocal > 0.5
        starts_s = np.sort(notes.onset_s[sung & (notes.mass > 0.5)])
        before, after = (
            np.searchsorted(starts_s, notes.onset_s + side * self.together_s) for side in (-1, 1)
        )
        sung_s = np.where(after - before >= _CHOIR_VOICES, self.choir_lead_s, self.sung_lead_s)
        return -np.where(sung, sung_s, self.lead_s)

    def offset_shifts_s(
        self, notes: Candidates, on_piano: Float[np.ndarray, " note"], room_s: float
    ) -> Float[np.ndarray, " note"]:
        piano_s = np.interp(room_s, self.rooms_s, self.piano_releases_s)
        other_s = np.interp(room_s, self.rooms_s, self.other_releases_s) * (1 - notes.vocal)
        return other_s + on_piano * (piano_s - other_s)
