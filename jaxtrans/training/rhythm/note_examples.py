"""Training examples for the network that reads notes."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from jaxtrans.rhythm.beats.bar_features import bar_features
from jaxtrans.rhythm.beats.note_features import (
    Played,
    gather,
    hint_features,
    note_features,
)
from jaxtrans.training.rhythm import bands
from jaxtrans.training.rhythm.labels import BeatExample, labels
from jaxtrans.training.rhythm.performing import SimulatedPerformance, perform, pick, rubato
from jaxtrans.training.rhythm.renotation import pulse_s, renotated
from jaxtrans.training.rhythm.scores import TrainingScore
from jaxtrans.training.rhythm.tunes import draw_tune

_SOURCES = {"song": 0.29, "quartet": 0.27, "tune": 0.35, "band": 0.07, "real": 0.02}
_ONSETS = 420  # in an excerpt, at most
_NEVER_STEADY_S = 0.85, 0.3  # a beat and a pace; slower music in strict time is counted faster
_TEMPO_SPREAD = 0.2  # wider would blur the metrical levels, which the pace helps to tell apart


class PerformedScores:
    """Scores and real performances, from which new performances are drawn."""

    def __init__(
        self, scores: Sequence[TrainingScore], real: Sequence[SimulatedPerformance]
    ) -> None:
        self.songs = [score for score in scores if score.title.startswith("lieder")]
        self.quartets = [score for score in scores if not score.title.startswith("lieder")]
        self.real, self.rubatos = real, [rubato(each) for each in real]

    def draw(self, rng: Generator) -> SimulatedPerformance:
        source = rng.choice(list(_SOURCES), p=list(_SOURCES.values()))
        if source == "real":
            return _stretched(pick(rng, self.real), rng.lognormal(-0.1, 0.2))
        if source == "tune":
            return perform(rng, draw_tune(rng), self.rubatos, freedom=rng.uniform(0, 0.4))
        if source == "band":
            song, swing = bands.draw_song(rng, rng.uniform(15, 50), odd_metres=3.0)
            kept = [bands.TUNE] + [bands.BASS, bands.CHORDS] * (rng.random() < 0.8)
            kept = [part for part in [*kept, bands.PAD] if rng.random() < 0.8] or [bands.TUNE]
            song = song._replace(notes=song.notes[np.isin(song.notes["part"], kept)])
            return perform(rng, song, self.rubatos, freedom=rng.uniform(0, 0.25), swing=swing)
        return self.draw_classical(rng, self.songs if source == "song" else self.quartets)

    def draw_classical(
        self, rng: Generator, scores: Sequence[TrainingScore]
    ) -> SimulatedPerformance:
        while len((score := _excerpt(rng, pick(rng, scores))).notes) < 24:
            pass
        score.bars["quarters_a_minute"] *= rng.lognormal(0, _TEMPO_SPREAD)
        score = renotated(rng, score)
        slow_and_sparse = np.all(np.greater(pulse_s(score), _NEVER_STEADY_S))
        least = 0.4 if slow_and_sparse else rng.choice([0, 0.2], p=[0.4, 0.6])
        return perform(rng, score, self.rubatos, freedom=least + 0.9 * rng.beta(1, 1.6))


def draw_example(rng: Generator, repertoire: PerformedScores) -> BeatExample:
    """The features and labels of one performance, perhaps as a transcriber would hear it."""
    while len((performance := repertoire.draw(rng)).position) < 12:
        pass
    notes, position = _misheard(rng, performance)
    onsets = gather(notes.onset_s)
    position = position[(onsets.first + np.r_[onsets.first[1:], len(position)] - 1) // 2]
    middle = int(np.median(position))
    period_s = float(np.median(np.diff(performance.beat_s))) * rng.lognormal(0, 0.08)
    metre = int(performance.grid.per_bar[middle]), bool(performance.grid.compound[middle])
    hints = hint_features(
        onsets,
        period_s if rng.random() < 0.15 else None,
        *(metre if rng.random() < 0.1 else (None, None)),
    )
    beats_s = np.sort(performance.beat_s + rng.normal(0, 0.01, len(performance.beat_s)))
    tracked = np.interp(onsets.time_s, beats_s, np.arange(len(beats_s)))
    features = note_features(notes, onsets), hints, bar_features(notes, onsets, tracked)
    on_beat = np.abs(position - position.round()) < 0.02
    return np.hstack(features).astype(np.float16), labels(performance, position, on_beat)


def _excerpt(rng: Generator, score: TrainingScore) -> TrainingScore:
    """Some bars of some of the parts, transposed, with a tempo even if the score has none."""
    notes, parts = score.notes, np.unique(score.notes["part"])
    share = min(1.0, _ONSETS / len(np.unique(notes["start"])))
    count = max(4, int(share * len(score.bars)))
    first = rng.integers(max(1, len(score.bars) - count + 1))
    if first >= 4:  # start with a phrase, if they are of four bars
        first = first // 4 * 4 + (score.bars["length"][0] < score.bars["length"][1])
    bars = score.bars[first : first + count].copy()
    bars = bars[bars["length"] > 0]
    span = np.searchsorted(
        notes["start"], [bars["start"][0], bars["start"][-1] + bars["length"][-1]]
    )
    notes, choice = notes[slice(*span)].copy(), rng.random()
    if choice < 0.1:
        notes = notes[notes["part"] == parts[0]]
    elif choice < 0.5 and notes["keyboard"].any():
        notes = notes[notes["keyboard"]]
    elif choice < 0.5:
        notes = notes[np.isin(notes["part"], rng.choice(parts, 3))]
    notes["pitch"] += rng.integers(-6, 5)
    usual_gap = np.median(np.diff(np.unique(np.r_[notes["start"], bars["start"], -1])))
    guess = np.clip(60 * usual_gap / rng.uniform(0.16, 0.36), 45, 200)
    bars["quarters_a_minute"][bars["quarters_a_minute"] < 10] = guess
    return TrainingScore(score.title, notes, bars)


def _stretched(performance: SimulatedPerformance, factor: float) -> SimulatedPerformance:
    onset_s, release_s, *others = performance.notes
    notes = Played(factor * onset_s, factor * release_s, *others)
    return performance._replace(notes=notes, beat_s=factor * performance.beat_s)


def _misheard(rng: Generator, performance: SimulatedPerformance) -> tuple[Played, np.ndarray]:
    """With trills, lengths blurred by a pedal, no dynamics, or missing and false notes."""
    table = np.column_stack([*performance.notes, performance.position])
    beats = np.arange(len(performance.beat_s))
    if rng.random() < 0.2:
        lifts_s = performance.beat_s[performance.grid.place % rng.choice([1, 2, 6]) == 0] + 0.05
        lift = np.searchsorted(lifts_s, table[:, 1] - 0.1).clip(max=len(lifts_s) - 1)
        down = (rng.random(len(lifts_s)) < 0.7)[lift]
        table[:, 1] = np.maximum(table[:, 1], down * lifts_s[lift])
    added = [np.empty((0, 5))]
    trilled = (rng.random(len(table)) < rng.choice([0, 0.01, 0.03])) & (table[:, 2] > 60)
    for onset_s, release_s, pitch, velocity, _ in table[trilled]:
        times_s = np.arange(onset_s, min(release_s, onset_s + 1), rng.uniform(0.06, 0.1))[1:]
        added += [np.array([[t, t + 0.07, pitch + 2 * (n % 2 == 0), velocity - 8, 0]])
                  for n, t in enumerate(times_s)]  # fmt: skip
    if rng.random() < 0.25:
        errors = rng.uniform(0, 0.3)
        false = table[rng.random(len(table)) < errors / 2]
        false[:, :2] += (rng.random(len(false)) < 0.6)[:, None] * rng.random((len(false), 1)) / 2
        false[:, 2] += rng.choice([0, 0, 12, -12, 19, 1, -2], len(false))
        added.append(false)
        table = table[(rng.random(len(table)) > errors) | (np.arange(len(table)) < 4)]
        table[:, 0] += rng.normal(0, 0.05 * errors, len(table))
        table[:, 3] += rng.normal(0, 6, len(table))
    extra = np.concatenate(added)
    extra[:, 4] = np.interp(extra[:, 0], performance.beat_s, beats)
    table = np.r_[table, extra]
    table = table[np.argsort(table[:, 0], kind="stable")]
    if rng.random() < 0.1:
        table[:, 3] = 80
    return Played(table[:, 0], table[:, 1], table[:, 2].astype(int), table[:, 3]), table[:, 4]
