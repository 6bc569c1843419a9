"""Dividing a keyboard part between two staves, at a pitch that moves with the music."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from jaxtrans.core.note import Note

MIDDLE_C = 60
_SPLITS = np.arange(45, 76) - 0.5
_TOGETHER_S = 0.05
_REACH = 12  # semitones that one hand spans
# Costs:
_NEAR = 1.0  # of a note beside the split; it fades over a few semitones
_STRETCH = 1.0  # for each semitone past a hand's reach
_MOVE = 0.4  # for each semitone that the split moves
_PULL = 0.004  # for each squared semitone from middle C, at each chord


def divide(notes: Sequence[Note]) -> list[list[Note]]:
    """The right hand's notes and the left's, by Viterbi. ``notes`` are in order of onset."""
    onsets_s, pitches = np.array([(note.onset_s, note.pitch) for note in notes]).T
    chords = np.split(pitches, np.flatnonzero(np.diff(onsets_s) > _TOGETHER_S) + 1)
    moves = _MOVE * np.abs(_SPLITS[:, None] - _SPLITS)
    total, origins = np.zeros(len(_SPLITS)), []
    for chord in chords:
        above = chord - _SPLITS[:, None]
        total += _NEAR * np.exp(-np.abs(above) / 3).sum(axis=1) + _PULL * (_SPLITS - MIDDLE_C) ** 2
        for hand in (above, -above):
            span = hand.max(axis=1) - np.where(hand > 0, hand, np.inf).min(axis=1)
            total += _STRETCH * np.maximum(span - _REACH, 0)
        origins.append((total + moves).argmin(axis=1))
        total = (total + moves).min(axis=1)
    path = [total.argmin()]
    for origin in reversed(origins):
        path.append(origin[path[-1]])
    right = pitches > np.repeat(_SPLITS[path[:0:-1]], [len(chord) for chord in chords])
    return [list(compress(notes, hand)) for hand in (right, ~right)]
