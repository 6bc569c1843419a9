"""The timer's posterior over the score, given the onsets: each note's position, and the beats.

The filter's clocks know only the past. Given the onsets, the audio says nothing more of the gaps,
so the whole performance is smoothed here on a grid of periods and of places within the beat. The
period is held from one onset to the next, and each onset pulls the pointer all the way to its note.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxtrans.core.errors import JaxtransError
from jaxtrans.priors.timer import FIRST_POSITIONS, Timer

_PLACES = 12  # in a beat, which holds both sixteenths and triplets
_PERIODS = 91  # a step of 2% at the default prior, which is finer than players keep time
_SPREADS = 5  # of the first period's prior, on each side of its mean
_LEAST_SPAN = 0.5  # octaves on each side, so that a known first tempo can still wander
_WAITS = (1024, 8192)  # steps; the table of chances has the first of these lengths that will do
_NUM_DRAWS = 100
_SAME_BEAT_S = 0.07  # the usual tolerance for scoring beats
_TINY = 1e-100  # keeps a path open where the prior allows none


class ScorePositions(NamedTuple):
    """Where the notes lie in the score. Positions are in beats, from the beat before the first.

    Attributes:
        note_onset_s: The onsets, in order.
        note_position: The position of each, in the likeliest reading. A chord's notes share one.
        note_position_draws: The same in each of 100 draws from the posterior.
        note_bpm: The tempo up to each note, in the likeliest reading.
        note_bpm_draws: The same in each draw.
        beat_time_s: When that reading's beats fall, from its first note to its last.
        beat_probability: The share of draws that have a beat within 70 ms of each.

    Example:
        >>> found = performance.score_positions(performance.Timer(0.01), [0.5, 1.0, 1.25, 1.5, 2.0])
        >>> found.note_position.tolist()
        [0.0, 1.0, 1.5, 2.0, 3.0]
    """

    note_onset_s: Float[np.ndarray, " note"]
    note_position: Float[np.ndarray, " note"]
    note_position_draws: Float[np.ndarray, "draw note"]
    note_bpm: Float[np.ndarray, " note"]
    note_bpm_draws: Float[np.ndarray, "draw note"]
    beat_time_s: Float[np.ndarray, " beat"]
    beat_probability: Float[np.ndarray, " beat"]


def score_positions(timer: Timer, onsets_s: ArrayLike, *, seed: int = 0) -> ScorePositions:
    """The timer's posterior over the tempo, the beats and the position of each onset.

    Example:
        >>> found = performance.score_positions(performance.Model().timer, [0.5, 1.0, 1.5])
        >>> found.beat_time_s.tolist()
        [0.5, 1.0, 1.5]
    """
    onsets_s = np.asarray(onsets_s, float)
    if onsets_s.ndim != 1 or not np.isfinite(onsets_s).all():
        raise JaxtransError("onsets_s must be a list of finite times")
    onsets_s = np.sort(onsets_s)
    if not len(onsets_s):
        none, no_draws = np.zeros(0), np.zeros((_NUM_DRAWS, 0))
        return ScorePositions(none, none, no_draws, none, no_draws, none, none)
    positions, periods = _readings(timer, onsets_s, np.random.default_rng(seed))
    beats_s, *others = (_beat_times(each, onsets_s) for each in positions)
    agree = [_distance(beats_s, each) <= _SAME_BEAT_S for each in others]
    bpm = 60 / 2**periods
    return ScorePositions(
        onsets_s, positions[0], positions[1:], bpm[0], bpm[1:], beats_s, np.mean(agree, axis=0)
    )


def _readings(
    timer: Timer, onsets_s: Float[np.ndarray, " note"], rng: np.random.Generator
) -> tuple[Float[np.ndarray, "reading note"], Float[np.ndarray, "reading note"]]:
    """Positions and log periods, by filtering forwards and then choosing backwards.

    The first reading takes the likeliest choice at each note, and the others are draws.
    """
    mean, spread = map(float, timer.first_period)
    periods = mean + max(_SPREADS * spread, _LEAST_SPAN) * np.linspace(-1, 1, _PERIODS)
    gaps, places = np.asarray(timer.gaps, float), np.arange(_PLACES)
    source = (places[:, None] - np.round(gaps * _PLACES).astype(int)) % _PLACES  # by place and gap
    priors = np.asarray(jax.jit(Timer.gap_chances_at)(timer, places / _PLACES), float)
    priors = priors[source, np.arange(len(gaps))]
    waits_s = np.diff(onsets_s, prepend=onsets_s[0])
    likelihood = _waiting(timer, periods, waits_s.max())

    def walk(variance: float, origins: np.ndarray) -> Float[np.ndarray, "origin period"]:
        finest = (periods[1] - periods[0]) ** 2 / 12
        chances = np.exp(-0.5 * (periods - origins[:, None]) ** 2 / (variance + finest)) + _TINY
        return chances / chances.sum(axis=1, keepdims=True)

    def arrivals(note: int) -> tuple[np.ndarray, Float[np.ndarray, "period place gap"]]:
        """The period's step, from the middle of one wait to the next's, and where it all leads."""
        step = walk(float(timer.walk_variance(waits_s[note - 1 : note + 1].mean())), periods)
        joint = (
            (step.T @ beliefs[note - 1])[:, source] * priors * likelihood(waits_s[note])[:, None]
        )
        return step, joint + _TINY * joint.max()

    beliefs = [walk(spread**2, np.array([mean])).T * (places % (_PLACES // FIRST_POSITIONS) == 0)]
    for note in range(1, len(onsets_s)):
        belief = arrivals(note)[1].sum(axis=2)
        beliefs.append(belief / belief.sum())

    def choose(weights: Float[np.ndarray, "reading choice"]) -> Int[np.ndarray, " reading"]:
        total = weights.cumsum(axis=1)
        drawn = (total < rng.random((len(total), 1)) * total[:, -1:]).sum(axis=1)
        return np.append(weights[0].argmax(), drawn[1:])

    period, place = np.divmod(choose(np.tile(beliefs[-1].ravel(), (1 + _NUM_DRAWS, 1))), _PLACES)
    path = []
    for note in range(len(onsets_s) - 1, 0, -1):
        step, joint = arrivals(note)
        gap = choose(joint[period, place])
        path.append((gaps[gap], periods[period]))
        place = source[place, gap]
        period = choose((beliefs[note - 1][:, place] * step[:, period]).T)
    moves, log_periods = np.transpose([(place / _PLACES, periods[period]), *path[::-1]], (1, 2, 0))
    return moves.cumsum(axis=1), log_periods


def _waiting(
    timer: Timer, periods: Float[np.ndarray, " period"], longest_s: float
) -> Callable[[float], Float[np.ndarray, "period gap"]]:
    """The chance of a wait between onsets. A pause that no gap explains counts as a stray note."""
    step_s = float(timer.step_s)
    size = next((each for each in _WAITS if longest_s < each * step_s), _WAITS[-1])
    passed = step_s * np.arange(1, size + 1)[:, None, None] * 2 ** -periods[:, None]
    now = np.asarray(jax.jit(Timer.onset_chance)(timer, passed - np.asarray(timer.gaps)), float)
    now[1:] *= np.cumprod(1 - now, axis=0)[:-1]
    least = max(float(timer.stray), _TINY)
    return lambda wait_s: now[np.clip(round(wait_s / step_s), 1, size) - 1].clip(least)


def _beat_times(
    positions: Float[np.ndarray, " note"], onsets_s: Float[np.ndarray, " note"]
) -> Float[np.ndarray, " beat"]:
    """The pointer moves evenly between notes, and a chord sounds at the mean of its onsets."""
    distinct, chord = np.unique(positions.round(6), return_inverse=True)
    times_s = np.bincount(chord, onsets_s) / np.bincount(chord)
    return np.interp(np.arange(np.ceil(distinct[0]), np.floor(distinct[-1]) + 1), distinct, times_s)


def _distance(times_s: np.ndarray, others_s: np.ndarray) -> np.ndarray:
    """From each time to the nearest of the others, which are in order."""
    bounded = np.hstack([-np.inf, others_s, np.inf])
    after = np.searchsorted(bounded, times_s)
    return np.minimum(bounded[after] - times_s, times_s - bounded[after - 1])
