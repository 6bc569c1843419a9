"""Between lists of notes and the fixed-size arrays that the kernels take."""

from collections.abc import Sequence

import numpy as np

from jaxtrans.core.note import Note
from jaxtrans.core.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.models.events.priors import Hyperparameters
from jaxtrans.models.events.sound import FADES_S, Notes

_PLACES = 1024


def pack(
    keys: np.ndarray,
    onsets_s: np.ndarray,
    offsets_s: np.ndarray,
    held: np.ndarray,
    alive: np.ndarray,
    places: int,
) -> Notes:
    """Notes in order of key and onset, padded with dead ones to a fixed number of places."""

    def pad(values: np.ndarray, dtype: type, fill: int = 0) -> np.ndarray:
        return np.pad(np.asarray(values, dtype), (0, places - len(values)), constant_values=fill)

    amplitude = np.full(
        (places, len(FADES_S)), Hyperparameters._field_defaults["amplitude"], np.float32
    )
    onsets_s, offsets_s, held = (pad(each, np.float32) for each in (onsets_s, offsets_s, held))
    return Notes(
        pad(keys, np.int32, NUM_KEYS - 1), onsets_s, offsets_s, held, amplitude, pad(alive, bool)
    )


def in_key_order(notes: Sequence[Note]) -> list[Note]:
    return sorted(notes, key=lambda note: (note.pitch, note.onset_s))


def pack_score(notes: Sequence[Note], start_s: float) -> Notes:
    """Struck notes, timed from ``start_s``."""
    rows = [
        (n.pitch - LOWEST_KEY, n.onset_s - start_s, n.offset_s - start_s)
        for n in in_key_order(notes)
    ]
    keys, onsets_s, offsets_s = np.array(rows).reshape(-1, 3).T
    return pack(
        keys, onsets_s, offsets_s, 0 * keys, keys >= 0, _PLACES * (len(rows) // _PLACES + 1)
    )
