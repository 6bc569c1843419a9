"""The timer with its score clamped: a beam of guesses at the place, each with its own tempo.

A guess is the last chord reached and when. Given those, its log period is a Kalman filter.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtrans.core.note import Note

_BEAM = 48
_TOGETHER_S = 0.002
_SLACK_S = 0.05  # added to both intervals of a ratio, for the errors that do not grow with them
_SPREAD = 0.2  # of the log of that ratio
_WANDER = 0.01  # the variance of the log period's walk in a second of the score
_SURPRISE, _WIDE = 0.05, 1.5  # the chance and the spread of an interval that ignores the tempo


class Chords(NamedTuple):
    """A score's onsets. The first is an empty one, in which the performer waits to begin."""

    time_s: Float[np.ndarray, " chord"]
    struck: Bool[np.ndarray, "chord 128"]
    held: Bool[np.ndarray, "chord 128"]
    end_s: float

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
        return cls(np.zeros(1), np.zeros(1, int), np.zeros(1), np.zeros(1), np.full(1, 0.4))

    def at(self, index: np.ndarray) -> "Guesses":
        return Guesses._make(each[index] for each in self)

    def weighed(self, log_fit: Float[np.ndarray, " guess"]) -> "Guesses":
        return self._replace(log_weight=self.log_weight + log_fit)

    def onward(self, chords: Chords, reach: int) -> tuple[Int[np.ndarray, " move"], ...]:
        """Every move of up to ``reach`` chords: whose it is, and how many it skips."""
        return np.nonzero(self.chord[:, None] + np.arange(1, reach + 1) < len(chords.time_s))

    def lateness(self, gap_s: np.ndarray, time_s: float) -> tuple[np.ndarray, ...]:
        """The log ratio of the time taken to that expected, its variance, and its slope."""
        expected_s = gap_s * np.exp(self.period)
        slope = expected_s / (expected_s + _SLACK_S)
        error = np.log((time_s - self.since_s + _SLACK_S) / (expected_s + _SLACK_S))
        return error, slope**2 * (self.variance + _WANDER * gap_s) + _SPREAD**2, slope

    def log_survival(self, chords: Chords, time_s: float) -> Float[np.ndarray, " guess"]:
        """Of the next chord's not having come yet. It levels off, to allow any pause."""
        onward = (self.chord + 1).clip(max=len(chords.time_s) - 1)
        error, variance, _ = self.lateness(
            chords.time_s[onward] - chords.time_s[self.chord], time_s
        )
        early = (1 - _SURPRISE) * _upper_tail(error / np.sqrt(variance))
        waiting = (self.chord == 0) | (onward == self.chord)
        return np.where(waiting, 0, np.log(early + _SURPRISE * _upper_tail(error / _WIDE)))

    def moved(self, chords: Chords, chord: Int[np.ndarray, " guess"], time_s: float) -> "Guesses":
        """On reaching ``chord`` now: weighted by the density of that time, with a new tempo."""
        gap_s = chords.time_s[chord] - chords.time_s[self.chord]
        error, variance, slope = self.lateness(gap_s, time_s)
        usual = (1 - _SURPRISE) * np.exp(-(error**2) / (2 * variance)) / np.sqrt(variance)
        either = usual + _SURPRISE * np.exp(-((error / _WIDE) ** 2) / 2) / _WIDE + 1e-6
        density = either / (np.sqrt(2 * np.pi) * (time_s - self.since_s + _SLACK_S))
        before, begun = self.variance + _WANDER * gap_s, self.chord > 0
        trust = begun * usual / either
        gain = trust * before * slope / variance
        return Guesses._make(
            (
                self.log_weight + np.where(begun, np.log(density), 0),
                chord,
                np.full(len(chord), time_s),
                self.period + gain * error,
                before * (1 - gain * slope)
                + 0.02 * begun * (1 - trust),  # the tempo may have changed
            )
        )

    def joined(self, other: "Guesses") -> "Guesses":
        return Guesses._make(map(np.concatenate, zip(self, other, strict=True)))

    def best(self, kind: np.ndarray) -> Int[np.ndarray, " kept"]:
        """A beam of the best, best first, with only one of each ``kind``."""
        order = np.argsort(-self.log_weight, kind="stable")
        return order[np.sort(np.unique(kind[order], return_index=True)[1])[:_BEAM]]


class Step(NamedTuple):
    """The beam after something is heard, and each guess's place in the beam before."""

    time_s: float
    guesses: Guesses
    parent: Int[np.ndarray, " guess"]


def _upper_tail(deviations: np.ndarray) -> np.ndarray:
    """A logistic curve within 1% of the normal one."""
    return 0.5 - 0.5 * np.tanh(0.85 * deviations.clip(max=15))
