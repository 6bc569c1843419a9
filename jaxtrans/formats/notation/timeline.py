"""From seconds to a score's time: swing, fermatas and the tempo marks that a player needs."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from jaxtrans.core.results.beats import Beats

Positions = Float[np.ndarray, " note"]

TICKS = 48  # in a beat, which holds its sixteenths and its twelfths
_FERMATA, _FERMATA_S = 1.75, 0.5  # how much longer than its neighbours a held beat is
_SWING = 0.58, 0.71  # the phases of a swung off-beat; later is a dotted rhythm
_FEWEST_SWUNG = 8
_NEW_TEMPO, _TEMPO_BARS = 0.17, 4  # a change of log tempo that is marked, if it lasts so long


def onset_positions(beats: Beats, onset_s: Float[np.ndarray, " note"]) -> Positions:
    """In beats. Within a fermata, an onset is counted from the nearer end at the running tempo."""
    position = beats.position(onset_s)
    if len(beats.time_s) < 2:
        return position
    beat = np.floor(position).astype(int).clip(0, len(beats.time_s) - 2)
    since, until = (np.abs(onset_s - beats.time_s[beat + n]) * beats.bpm[beat] / 60 for n in (0, 1))
    held = (since + until > 1.4) & (position >= 0) & (position < len(beats.time_s) - 1)
    phase = np.where(since < until, since.clip(max=0.75), (1 - until).clip(0.5))
    return np.where(held, beat + phase, position)


def fermatas(beats: Beats) -> list[int]:
    """The beats that are held. Of several in a row, only the longest counts."""
    spans_s = np.diff(beats.time_s)
    held = []
    for beat, span_s in enumerate(spans_s):
        usual_s = np.median(spans_s[max(0, beat - 4) : beat + 5])
        longest = span_s == spans_s[max(0, beat - 1) : beat + 2].max()
        if longest and span_s > max(_FERMATA * usual_s, usual_s + _FERMATA_S):
            held.append(beat)
    return held


def swing_of(beats: Beats, onsets: Positions) -> float | None:
    """The phase of the off-beats, if they are swung."""
    phase = onsets % 1
    between = phase[(phase > 0.2) & (phase < 0.85)]
    late = between[(between > _SWING[0] - 0.02) & (between < _SWING[1] + 0.04)]
    if beats.compound or len(late) < max(_FEWEST_SWUNG, 0.75 * len(between)):
        return None
    return float(np.median(late)) if _SWING[0] < np.median(late) < _SWING[1] else None


def straightened(positions: Positions, onsets: Positions, swing: float) -> Positions:
    """With swung pairs made even. A beat that is really divided in three is left alone."""
    beat, phase = np.divmod(positions, 1)
    triplets = np.floor(onsets[np.abs(onsets % 1 - 1 / 3) < 0.09])
    even = beat + np.interp(phase, [0, swing, 1], [0, 0.5, 1])
    return np.where(np.isin(beat, triplets), positions, even)


def tempo_marks(beats: Beats, barlines: Sequence[int]) -> dict[int, int]:
    """The bpm to print at the first bar, and at each that starts a new and lasting tempo."""
    bpm = [
        np.median(beats.bpm.take(np.arange(first, last), mode="clip"))
        for first, last in pairwise(barlines)
    ]
    tempo, starts = np.log(bpm), [0]
    for bar in range(2, len(tempo) - _TEMPO_BARS + 1):
        change = tempo[bar : bar + _TEMPO_BARS] - np.median(tempo[max(starts[-1], bar - 32) : bar])
        if bar - starts[-1] >= 2 and np.abs(change).min() > _NEW_TEMPO > np.ptp(change):
            starts.append(bar)
    return {a: round(np.median(bpm[a:b])) for a, b in pairwise([*starts, len(bpm)])}
