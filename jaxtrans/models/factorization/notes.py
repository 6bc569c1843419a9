"""Reading notes from a roll.

The roll says which strings sound, and that is more than was played: a string rings on after its
damper falls, and stirs faintly under the hammers of others.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, PROBABILITY, Checked, count, numeric

HostRoll = Int[np.ndarray, "frame key"]
Span = tuple[int, int, int]  # a key, its first frame, and the frame after its last

_ROUNDING = 1e-6


class NoteRules(Checked):
    """Levels are steps of the excitation map, about 4 dB each.

    >>> model = factorization.Model(note_rules=factorization.NoteRules(min_level=3.0))

    Attributes:
        min_level: The level that a stroke must reach and hold, in silence.
        masking: How much that grows for each level of the loudest key within ``context_frames``.
        bass_margin: How much more the lowest ``bass_keys`` need, since thumps resemble them.
        log_odds: The log odds that a stroke which just meets those needs is a note.
        log_odds_slope: Their rise for each level by which it passes them.
        restrike_doubt: How far the log odds fall for each level at which the key already sounded.
        min_rise: The rise within ``ramp_frames`` that shows a hammer.
        min_fall: The fall within about ``ramp_frames`` that shows the damper.
        ramp_frames: How long a sudden change takes to pass through the analysis window.
        peak_share: The peak's share of a stroke's strength. The rest is the level that it holds.
        edge_levels: A note starts once it is this near its peak, as the window hears it coming.
        min_frames: Anything shorter is a click.
    """

    min_level: float = numeric(2.2, POSITIVE)
    masking: float = numeric(0.3, NONNEGATIVE)
    bass_margin: float = numeric(1.5, NONNEGATIVE)
    log_odds: float = numeric(-0.16)
    log_odds_slope: float = numeric(1.3, POSITIVE)
    restrike_doubt: float = numeric(0.36)
    min_rise: int = count(3, least=1)
    min_fall: int = count(5, least=1)
    bass_keys: int = count(20)
    ramp_frames: int = count(3, least=1)
    context_frames: int = count(8)
    peak_share: float = numeric(0.7, PROBABILITY)
    edge_levels: int = count(2)
    min_frames: int = count(2, least=1)


def bridged(roll: HostRoll, observed: Any) -> HostRoll:
    """With each key held across hidden frames, falling to its level after them but never rising.

    Otherwise every string that sounds through a gap would seem to be struck again at its end.
    """
    if observed is None:
        return roll
    heard = np.reshape(observed[: len(roll)], (len(roll), -1)).any(axis=1)
    edged = np.pad(roll, ((1, 1), (0, 0)))  # with silence on either side
    known, gaps = np.flatnonzero(np.r_[True, heard, True]), np.flatnonzero(~heard) + 1
    first, last = (known[np.searchsorted(known, gaps) + side] for side in (-1, 0))
    fall = np.maximum(edged[first].astype(int) - edged[last], 0)
    edged[gaps] = edged[first] - np.round(fall * ((gaps - first) / (last - first))[:, None])
    return edged[1:-1]


def note_spans(roll: HostRoll, rules: NoteRules) -> Iterator[Span]:
    """A note for each stroke that is loud enough."""
    return spans(stroke_margins(roll, rules) >= -_ROUNDING, roll, rules)


def note_prob(roll: HostRoll, rules: NoteRules) -> Float[np.ndarray, "frame key"]:
    """The chance that a note starts in each frame or beside it, were this the true roll."""
    chances = np.pad(_stroke_prob(roll, rules), ((1, 1), (0, 0)))
    return np.maximum.reduce([chances[:-2], chances[1:-1], chances[2:]])


def draw_strokes(
    rng: np.random.Generator, roll: HostRoll, rules: NoteRules
) -> Bool[np.ndarray, "frame key"]:
    """Which sharp rises are notes. One that spans several frames is decided once."""
    chances = _stroke_prob(roll, rules)
    begins = np.diff(chances > 0, axis=0, prepend=False)
    first = np.maximum.accumulate(begins * np.arange(len(roll))[:, None])
    return np.take_along_axis(rng.random(roll.shape), first, axis=0) < chances


def _stroke_prob(roll: HostRoll, rules: NoteRules) -> Float[np.ndarray, "frame key"]:
    log_odds = float(rules.log_odds) + float(rules.log_odds_slope) * stroke_margins(roll, rules)
    log_odds -= float(rules.restrike_doubt) * _Window(roll, rules).before()
    return (1 + np.tanh(log_odds / 2)) / 2


def spans(
    strokes: Bool[np.ndarray, "frame key"], roll: HostRoll, rules: NoteRules
) -> Iterator[Span]:
    """A note lasts from a stroke until the damper falls or the next stroke comes."""
    window, ramp = _Window(roll, rules), rules.ramp_frames
    fallen = window.highest(-ramp - 1, -1) - window.at(1) >= rules.min_fall
    damped = (fallen & (window.at(1) <= window.at(0))) | (window.highest(0, ramp - 1) == 0)
    for key in np.flatnonzero(strokes.any(axis=0)):
        frames = np.flatnonzero(strokes[:, key])
        starts = frames[np.diff(frames, prepend=-np.inf) > ramp]
        ends = np.append(np.flatnonzero(damped[:, key] & ~strokes[:, key]), len(roll))
        for start, following in pairwise([*starts, len(roll)]):
            stop = min(following, ends[np.searchsorted(ends, start)])
            if stop - start >= rules.min_frames:
                yield int(key), int(start), int(stop)


def stroke_margins(roll: HostRoll, rules: NoteRules) -> Float[np.ndarray, "frame key"]:
    """By how many levels each sharp rise passes what a note needs; elsewhere minus infinity."""
    window, ramp, reach = _Window(roll, rules), rules.ramp_frames, rules.context_frames
    now, peak = window.at(0), window.highest(0, ramp - 1)
    rises = peak - window.before() >= rules.min_rise
    rises &= (now > window.at(-1)) & (now >= peak - rules.edge_levels)
    padded = np.pad(peak, ((0, 0), (1, 1)))
    beside = np.maximum(padded[:, :-2], padded[:, 2:])
    rises &= (peak >= beside) | (window.at(ramp) > 0)  # an attack splashes briefly onto neighbours

    frame, key = np.nonzero(rises)
    loudest = window.highest(-reach, reach).max(axis=1)[frame]
    needed = rules.min_level + rules.masking * loudest + rules.bass_margin * (key < rules.bass_keys)
    held, share = window.at(ramp + 1)[frame, key], float(rules.peak_share)
    margins = np.full(roll.shape, -np.inf, np.float32)
    margins[frame, key] = share * peak[frame, key] + (1 - share) * held - needed
    return margins


class _Window:
    """A roll as seen some frames earlier or later, with silence beyond its ends."""

    def __init__(self, roll: HostRoll, rules: NoteRules) -> None:
        self._frames, self._reach = len(roll), max(rules.context_frames, rules.ramp_frames + 1)
        self._padded = np.pad(roll.astype(np.int8), ((self._reach, self._reach), (0, 0)))

    def at(self, offset: int) -> HostRoll:
        return self._padded[self._reach + offset :][: self._frames]

    def before(self) -> HostRoll:
        """The level from which a stroke rises."""
        return np.minimum(self.at(-1), self.at(-2))

    def highest(self, first: int, last: int) -> HostRoll:
        return reduce(np.maximum, map(self.at, range(first, last + 1)))
