"""Dividing a keyboard part between two staves, at a pitch that moves with the music."""

from collections.abc import Sequence

import numpy as np

from jaxtrans.core.viterbi import viterbi
from jaxtrans.formats.notation.quantise import Tone, struck_together

_MIDDLE_C = 60
_SPLITS = np.arange(43, 80) - 0.5
_REACH = 12  # semitones that one hand spans
_STILL_DOWN_S = 0.1  # a key that is held this long after an onset is still under its hand
# Costs:
_NEAR = 1.0  # of a note beside the split; it fades over a few semitones
_STRETCH = 1.0  # for each semitone past a hand's reach
_MOVE = 0.4  # for each semitone that the split moves
_PULL = 0.004  # for each squared semitone from middle C, at each chord
_HANDOVER, _LINE = 3.0, 7  # of a lone line's changing hands within so many semitones
_IDLE = 0.6  # of one hand's playing two lines while the other has none


def divide(tones: Sequence[Tone]) -> list[list[Tone]]:
    """The right hand's notes and the left's, by Viterbi. ``tones`` are in order of onset."""
    chords, costs = struck_together(tones), []
    down: list[Tone] = []
    for chord in chords:
        now_s = chord[0].onset_s + _STILL_DOWN_S
        down = [tone for tone in down[-8:] if tone.firm and tone.release_s > now_s] + chord
        above = np.array([tone.pitch for tone in down]) - _SPLITS[:, None]
        cost = _NEAR * np.exp(-np.abs(above[:, -len(chord) :]) / 3).sum(axis=1)
        for hand in (above, -above):
            span = hand.max(axis=1) - np.where(hand > 0, hand, np.inf).min(axis=1)
            cost += _STRETCH * np.maximum(span - _REACH, 0)
            cost += _IDLE * (len(down) > 1) * (hand > 0).all(axis=1)
        costs.append(cost + _PULL * (_SPLITS - _MIDDLE_C) ** 2)
    moves = _MOVE * np.abs(_SPLITS[:, None] - _SPLITS)

    def steps(index: int) -> np.ndarray:
        before, now = chords[index - 1], chords[index]
        if len(before) + len(now) > 2 or abs(before[0].pitch - now[0].pitch) > _LINE:
            return -moves
        changes_hand = (before[0].pitch < _SPLITS)[:, None] != (now[0].pitch < _SPLITS)
        return -moves - _HANDOVER * changes_hand

    path = viterbi(-np.array(costs), steps)
    hands: list[list[Tone]] = [[], []]
    for chord, split in zip(chords, _SPLITS[path].tolist(), strict=True):
        for tone in chord:
            hands[tone.pitch < split].append(tone)
    return hands
