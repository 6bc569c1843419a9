"""The same music written with a longer beat, as much keyboard music is.

Songs and quartets write a quick pulse of two notes as the beat. Preludes, fugues and studies with
the same sound count four or six notes to a beat, and the corpus has none of them.
"""

import numpy as np
from numpy.random import Generator

from jaxtrans.training.rhythm.scores import TrainingScore

_QUICK_S, _CHANCES = (0.38, 0.47), (0.75, 0.0)  # of a longer beat, by the length of the written one
_FEW_ONSETS = 2.6  # in a beat; one with more is already long
# From a signature's upper number to the new signatures, whose eighth note is the old beat.
_LONGER = {2: [(2, 4), (4, 4)], 3: [(6, 8), (6, 8), (12, 8)], 4: [(2, 4), (4, 4), (4, 4)]}


def pulse_s(score: TrainingScore) -> tuple[float, float]:
    """The usual length of a written beat, and the usual time between onsets."""
    bar = score.bars[len(score.bars) // 2]
    beat = (12 if bar["numerator"] in (6, 9, 12) else 4) / bar["denominator"]
    gap = np.median(np.diff(np.unique(score.notes["start"]), prepend=-1))
    return 60 * beat / bar["quarters_a_minute"], 60 * gap / bar["quarters_a_minute"]


def renotated(rng: Generator, score: TrainingScore) -> TrainingScore:
    """Perhaps with its bars joined, if they are all alike and their beat is quick and plain."""
    (period_s, pace_s), bars = pulse_s(score), score.bars
    numerator, denominator = int(bars["numerator"][0]), int(bars["denominator"][0])
    regular = np.allclose(bars["length"], 4 * numerator / denominator)
    suits = regular and numerator in _LONGER and period_s < _FEW_ONSETS * pace_s
    if not suits or rng.random() > np.interp(period_s, _QUICK_S, _CHANCES):
        return score
    top, bottom = _LONGER[numerator][rng.integers(len(_LONGER[numerator]))]
    joined, scale = top * 8 // bottom // numerator, denominator / 8
    notes, bars = score.notes.copy(), bars[::joined].copy()
    for column in (notes["start"], notes["length"], bars["start"], bars["quarters_a_minute"]):
        column *= scale
    bars["length"], bars["numerator"], bars["denominator"] = 4 * top / bottom, top, bottom
    return TrainingScore(score.title, notes, bars)
