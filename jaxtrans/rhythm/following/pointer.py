"""The timer with its score clamped: a beam of guesses at the place, each with its own tempo.

A guess is the last chord reached and when. Given those, the timer's log period is a Kalman
filter. A guess moves on by a few chords, or jumps to one that a ``Scout`` proposes.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import maximum_filter1d

from jaxtrans.core.music.note import Note
from jaxtrans.priors.timer import Timer

Time = float | Float[np.ndarray, "time 1"]

_BEAM, _FAR_BEAM, _FAR = 40, 24, 8  # guesses near the best, and more than so many chords from it
_TOGETHER_S = 0.002
_SLACK_S = 0.05  # added to both intervals of a ratio, for the errors that do not grow with them
_SPREAD = 0.2  # of the log of that ratio
_SURPRISE, _WIDE = 0.05, 1.5  # the chance and the spread of an interval that ignores the tempo
_NEW_TEMPO = 0.02  # added to the variance of the log period after such an interval, or a jump
_FIRST_VARIANCE = 0.4
_NEAR_S = 4.0  # a jump's chance falls as one over its distance in the score, beyond this
_PROPOSALS = 6
_SCOUT_SKIP = -3.0
_TIMER = Timer(step_s=0.02, wander=0.144)  # a tenth of a nat in a second of the score


class Chords(NamedTuple):
    """A score's onsets. The first is an empty one, in which the performer waits to begin."""

    time_s: Float[np.ndarray, " chord"]
    struck: Bool[np.ndarray, "chord 128"]
    held: Bool[np.ndarray, "chord 128"]
    end_s: float
    timer: Timer = _TIMER

    @classmethod
    def of(cls, notes: Sequence[Note]) -> Self:
        onsets_s = np.array([note.onset_s for note in notes])
        time_s = np.r_[onsets_s[0], onsets_s[np.diff(onsets_s, prepend=-np.inf) > _TOGETHER_S]]
        struck, held = np.zeros((2, len(time_s), 128), bool)
        for note in notes:
            first = np.searchsorted(time_s, note.onset_s, "right") - 1
            stop = max(first + 1, np.searchsorted(time_s, note.offset_s - 0.02))
            struck[first, note.pitch] = held[first:stop, note.pitch] = True
        return cls(time_s, struck, held, max(note.offset_s for note in notes))


class Guesses(NamedTuple):
    """``period`` and ``variance`` are of the log of performed seconds over written ones."""

    log_weight: Float[np.ndarray, " guess"]
    chord: Int[np.ndarray, " guess"]
    since_s: Float[np.ndarray, " guess"]
    period: Float[np.ndarray, " guess"]
    variance: Float[np.ndarray, " guess"]

    @classmethod
    def waiting(cls) -> "Guesses":
        return cls(
            np.zeros(1), np.zeros(1, int), np.zeros(1), np.zeros(1), np.full(1, _FIRST_VARIANCE)
        )

    def at(self, index: np.ndarray) -> "Guesses":
        return Guesses._make(each[index] for each in self)

    def weighed(self, log_fit: float | Float[np.ndarray, " guess"]) -> "Guesses":
        return self._replace(log_weight=self.log_weight + log_fit)

    def onward(self, chords: Chords, reach: int) -> tuple[Int[np.ndarray, " move"], ...]:
        """Every move of up to ``reach`` chords: whose it is, and how many it skips."""
        return np.nonzero(self.chord[:, None] + np.arange(1, reach + 1) < len(chords.time_s))

    def wandered(self, chords: Chords, gap_s: np.ndarray) -> Float[np.ndarray, " guess"]:
        """The variance of the log period, so much further on in the score."""
        return self.variance + np.log(2) ** 2 * chords.timer.walk_variance(gap_s)

    def lateness(self, chords: Chords, gap_s: np.ndarray, time_s: Time) -> tuple[np.ndarray, ...]:
        """The log ratio of the time taken to that expected, its variance, and its slope."""
        expected_s = gap_s * np.exp(self.period)
        slope = expected_s / (expected_s + _SLACK_S)
        error = np.log((time_s - self.since_s + _SLACK_S) / (expected_s + _SLACK_S))
        return error, slope**2 * self.wandered(chords, gap_s) + _SPREAD**2, slope

    def log_survival(self, chords: Chords, time_s: Time) -> Float[np.ndarray, "*time guess"]:
        """Of the next chord's not having come yet. It levels off, to allow any pause."""
        onward = (self.chord + 1).clip(max=len(chords.time_s) - 1)
        error, variance, _ = self.lateness(
            chords, chords.time_s[onward] - chords.time_s[self.chord], time_s
        )
        early = (1 - _SURPRISE) * _upper_tail(error / np.sqrt(variance))
        waiting = (self.chord == 0) | (onward == self.chord)
        return np.where(waiting, 0, np.log(early + _SURPRISE * _upper_tail(error / _WIDE)))

    def moved(self, chords: Chords, chord: Int[np.ndarray, " guess"], time_s: float) -> "Guesses":
        """On reaching ``chord`` now: weighted by the density of that time, with a new tempo."""
        gap_s = chords.time_s[chord] - chords.time_s[self.chord]
        error, variance, slope = self.lateness(chords, gap_s, time_s)
        usual = (1 - _SURPRISE) * np.exp(-(error**2) / (2 * variance)) / np.sqrt(variance)
        either = usual + _SURPRISE * np.exp(-((error / _WIDE) ** 2) / 2) / _WIDE + 1e-6
        density = either / (np.sqrt(2 * np.pi) * (time_s - self.since_s + _SLACK_S))
        before, begun = self.wandered(chords, gap_s), self.chord > 0
        trust = begun * usual / either
        gain = trust * before * slope / variance
        return Guesses._make(
            (
                self.log_weight + np.where(begun, np.log(density), 0),
                chord,
                np.full(len(chord), time_s),
                self.period + gain * error,
                before * (1 - gain * slope) + _NEW_TEMPO * begun * (1 - trust),
            )
        )

    def jumped(
        self, chords: Chords, promise: Float[np.ndarray, " chord"], time_s: float
    ) -> "Guesses":
        """The best guess, taken to each of the most promising chords that are not next to it."""
        distance_s = np.abs(chords.time_s - chords.time_s[self.chord[0]])
        log_prior = -np.log1p(distance_s / _NEAR_S)
        ahead = np.arange(len(promise)) - self.chord[0]
        rank = np.where((ahead >= -1) & (ahead <= 2), -np.inf, promise + log_prior)[1:]
        rank[rank < maximum_filter1d(rank, 3)] = -np.inf  # neighbours would crowd out the rest
        count = min(_PROPOSALS if self.chord[0] else _FAR_BEAM, len(rank))
        chord = 1 + np.sort(np.argpartition(-rank, count - 1)[:count])
        chord = chord[np.isfinite(rank[chord - 1])]
        best = self.at(np.zeros(len(chord), int)).weighed(log_prior[chord])
        since_s, variance = np.full(len(chord), time_s), best.variance + _NEW_TEMPO
        return best._replace(chord=chord, since_s=since_s, variance=variance)

    def joined(self, other: "Guesses") -> "Guesses":
        return Guesses._make(map(np.concatenate, zip(self, other, strict=True)))

    def best(self, kind: np.ndarray) -> Int[np.ndarray, " kept"]:
        """A beam of the best, best first, with only one of each ``kind``.

        Guesses far from the best have room of their own, as a jump takes time to pay for itself.
        """
        order = np.argsort(-self.log_weight, kind="stable")
        order = order[np.sort(np.unique(kind[order], return_index=True)[1])]
        far = np.abs(self.chord[order] - self.chord[order[0]]) > _FAR
        return order[np.where(far, np.cumsum(far) <= _FAR_BEAM, np.cumsum(~far) <= _BEAM)]


class Step(NamedTuple):
    """The beam after something is heard, and each guess's place in the beam before.

    ``support`` is the log likelihood ratio of what was heard: of this score against other music.
    """

    time_s: float
    guesses: Guesses
    parent: Int[np.ndarray, " guess"]
    support: float


class Scout:
    """How well what was heard lately fits the chords that lead up to each one, at any tempo."""

    def __init__(self, num_chords: int, memory: float) -> None:
        self._promise, self._memory = np.zeros(num_chords), memory

    def update(
        self, fit: Float[np.ndarray, " chord"], stay: float | Float[np.ndarray, " chord"]
    ) -> Float[np.ndarray, " chord"]:
        """``stay`` is the log odds that this is the same chord as before, and not the next."""
        before = np.concatenate([self._promise[[0, 0]], self._promise])
        onward = np.maximum(before[1:-1], before[:-2] + _SCOUT_SKIP)
        self._promise = self._memory * np.maximum(before[2:] + stay, onward) + fit
        self._promise -= self._promise.max()
        return self._promise


def _upper_tail(deviations: np.ndarray) -> np.ndarray:
    """A logistic curve within 1% of the normal one."""
    return 0.5 - 0.5 * np.tanh(0.85 * deviations.clip(max=15))
