"""A score's notes at the times when a performance reached them."""

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxtrans.core.music.note import Note
from jaxtrans.rhythm.following.positions import ScorePath

_JUMP_S = 1.0  # of the score; a larger step between two rows is a skip or a repeat
_ROUNDING_S = 1e-4  # a place this near an onset has reached it
_LOST = 0.5  # the confidence under which the place is unknown


def as_played(
    notes: Sequence[Note], time_s: Float[np.ndarray, " row"], curve: ScorePath
) -> list[Note]:
    """A passage that was repeated comes twice, and one that was skipped is left out.

    ``notes`` are in order of onset. Each keeps its written length, at the tempo of its onset.
    """
    onsets_s, played = [note.onset_s for note in notes], []
    reached_s = -np.inf  # the furthest place since the last jump
    for now_s, place_s, period, confidence in zip(time_s, *curve, strict=True):
        if confidence < _LOST:
            continue
        if abs(place_s - reached_s) > _JUMP_S:
            reached_s = place_s - (_JUMP_S if reached_s == -np.inf else _JUMP_S / 10)
        first, last = (bisect_right(onsets_s, s + _ROUNDING_S) for s in (reached_s, place_s))
        reached_s, stretch = max(reached_s, place_s), np.exp(period)
        for note in notes[first:last]:
            onset_s = max(time_s[0], now_s - stretch * max(0, place_s - note.onset_s))
            offset_s, sure = onset_s + stretch * note.duration_s, min(1, confidence)
            played.append(Note(onset_s, offset_s, note.pitch, note.velocity, note.instrument, sure))
    return played
