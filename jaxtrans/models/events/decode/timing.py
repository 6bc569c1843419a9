"""Where people put a note's edges, against where the simulator's labels taught the network to.

Each shift is about the median error on half of the recordings in the benchmarks.
"""

import numpy as np
from jaxtyping import Float

from jaxtrans.models.events.decode.candidates import Candidates

_LEAD_S = 0.004  # an instrument's note is heard to start before it has grown
_CHOIR_LEAD_S = 0.03  # and voices that start together swell slowly
_TOGETHER_S = 0.1
# A note is heard to last into its release, but the network takes some reverberation for that. These
# are the shifts of an offset in rooms with these time constants.
_ROOMS_S = (0.08, 0.16)
_PIANO_RELEASES_S, _OTHER_RELEASES_S = (0.02, -0.01), (0.018, 0.008)


def onset_shifts_s(notes: Candidates) -> Float[np.ndarray, " note"]:
    sung = notes.vocal > 0.5
    starts_s = np.sort(notes.onset_s[sung & (notes.mass > 0.5)])
    before, after = (
        np.searchsorted(starts_s, notes.onset_s + each) for each in (-_TOGETHER_S, _TOGETHER_S)
    )
    return -np.where(sung, _CHOIR_LEAD_S * (after - before > 2), _LEAD_S)


def offset_shifts_s(notes: Candidates, room_s: float = 0.0) -> Float[np.ndarray, " note"]:
    piano_s = np.interp(room_s, _ROOMS_S, _PIANO_RELEASES_S)
    other_s = np.interp(room_s, _ROOMS_S, _OTHER_RELEASES_S) * (1 - notes.vocal)
    return other_s + notes.share_of("piano") * (piano_s - other_s)
