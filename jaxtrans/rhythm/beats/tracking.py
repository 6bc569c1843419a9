"""Beats, bars and a tempo curve, from notes and from audio."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxtrans.core.music.known import Known
from jaxtrans.core.results.beats import Beats
from jaxtrans.priors.timer import Timer
from jaxtrans.rhythm.beats.evidence import BeatEvidence, add_scores
from jaxtrans.rhythm.beats.metre import find_bars, time_signature
from jaxtrans.rhythm.beats.pulse import FRAME_S, PERIODS, backward, log_steps, trace
from jaxtrans.rhythm.beats.steady import steadied

Times = Float[np.ndarray, " _time"]

_SLACK = 5  # frames by which the first or last onset may miss its beat
_DRAWS = 40
_SNAP_S = 0.035  # a beat this near an onset is moved onto it
_LONGEST_GAP_S, _COUNTED_S = 12.0, 4.0  # in a longer silence, beats stop after the second of these
_HINT_PULL = 12.0  # nats a second, for a period one octave from the one that the user gave

TIMER = Timer(step_s=FRAME_S, wander=0.144)  # as for following


def find_beats(evidence: Sequence[BeatEvidence], known: Known, timer: Timer = TIMER) -> Beats:
    """The best beats under the timer, their bars, and the tempo with its interval."""
    steps_s = np.unique(np.concatenate([each.time_s for each in evidence]))
    # Long silences are cut short, so that the work follows the music and not the clock.
    cut_s = np.r_[0, np.cumsum((np.diff(steps_s) - _LONGEST_GAP_S).clip(0))]
    evidence = [
        each._replace(time_s=each.time_s - np.interp(each.time_s, steps_s, cut_s))
        for each in evidence
    ]
    steps_s = steps_s - cut_s
    edges_s, drawn_bpm = _track(evidence, steps_s, known, timer)
    onsets_s = next((each.time_s for each in evidence if each.onsets), None)
    edges_s, heard = _snapped(edges_s, onsets_s)

    before = (np.searchsorted(steps_s, edges_s[:-1] + _SLACK * FRAME_S) - 1).clip(0)
    silent = (np.diff(cut_s, append=0)[before] > 0) & (edges_s[:-1] > steps_s[before] + _COUNTED_S)
    first_step = np.searchsorted(steps_s, edges_s - _SLACK * FRAME_S)
    evidence = [each.given_beats(edges_s) for each in evidence]
    bars = find_bars(evidence, edges_s, np.diff(first_step) == 0, known.per_bar)
    metre = known.metre or time_signature(evidence, edges_s, bars.opening)

    edges_s, error = steadied(edges_s, heard)
    bpm = 60 / np.diff(edges_s)
    low, high = np.percentile(drawn_bpm, [5, 95], axis=0)
    steady = np.isfinite(error[:-1])
    low = np.where(steady, bpm * (1 - error[:-1]), np.minimum(low, bpm))
    high = np.where(steady, bpm * (1 + error[:-1]), np.maximum(high, bpm))
    kept = bars.counted & ~silent & (edges_s[:-1] >= max(steps_s[0], 0) - _SLACK * FRAME_S)
    time_s = (edges_s[:-1] + cut_s[before]).clip(0)
    return Beats._make([*(each[kept] for each in (time_s, bars.downbeat, bpm, low, high)), metre])


def _track(
    evidence: Sequence[BeatEvidence], steps_s: Times, known: Known, timer: Timer
) -> tuple[Times, Float[np.ndarray, "draw beat"]]:
    """The edges of the best beats, and the tempo in each under draws from the posterior."""
    start_s, steps = steps_s[0] - (PERIODS[-1] + _SLACK) * FRAME_S, log_steps(timer)
    first, last = np.round((steps_s[[0, -1]] - start_s) / FRAME_S).astype(int) + _SLACK
    scores = np.zeros((last + 1, len(PERIODS)), np.float32)
    for each in evidence:
        add_scores(scores, each, start_s)
    if known.bpm:
        scores -= _HINT_PULL * PERIODS * FRAME_S * np.log2(PERIODS * FRAME_S * known.bpm / 60) ** 2
    frames = trace(backward(scores, steps, last, maximise=True), steps, first, last)

    summed, rng = backward(scores, steps, last, maximise=False), np.random.default_rng(0)
    middles, periods = (frames[:-1] + frames[1:]) / 2, []
    for _ in range(_DRAWS):
        draw = trace(summed, steps, first, last, rng)
        periods.append(np.diff(draw)[np.searchsorted(draw[1:-1], middles)])
    return start_s + FRAME_S * frames, 60 / (FRAME_S * np.array(periods))


def _snapped(edges_s: Times, onsets_s: Times | None) -> tuple[Times, Bool[np.ndarray, " time"]]:
    """The beats moved off the grid and onto their onsets, and which of them have one."""
    if onsets_s is None:
        return edges_s, np.ones(len(edges_s), bool)
    nearest_s = onsets_s[np.interp(edges_s, onsets_s, np.arange(len(onsets_s))).round().astype(int)]
    heard = np.abs(nearest_s - edges_s) < _SNAP_S
    return np.where(heard, nearest_s, edges_s), heard
