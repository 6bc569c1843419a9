"""The statistics of keys and spelling, counted in scores whose local keys are found as it goes."""

from collections.abc import Sequence

import numpy as np

from jaxtrans.core.music.key import MINOR, TONICS, Key
from jaxtrans.core.viterbi import viterbi
from jaxtrans.formats.notation import keys
from jaxtrans.formats.notation.keys import REACH, KeyStatistics, Pitches
from jaxtrans.training.rhythm.scores import TrainingScore

_ROUNDS = 2  # more let the keys drift towards being single chords
_SCALES = (0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 11)
_TRIADS = (0, 4, 7), (0, 3, 7)
_SHAPES = (2, 12), (2, 12), (2, 24), (2, 24), (2, 24), (2, 3, 3, 2 * REACH + 1), (2 * REACH + 1,)


def pitches_of(score: TrainingScore) -> Pitches:
    bar = np.searchsorted(score.bars["start"], score.notes["start"] + 1e-3, "right") - 1
    return Pitches(score.notes["pitch"].astype(int), score.notes["start"], bar)


def count_statistics(scores: Sequence[TrainingScore]) -> KeyStatistics:
    """Viterbi training, from plain scales and triads."""
    counts = KeyStatistics._make(map(np.ones, _SHAPES))
    for mode in (0, 1):
        counts.degree[mode, list(_SCALES[mode])] = 8
        counts.degree[mode, list(_TRIADS[mode])] = 14
        counts.bass[mode, [0, 7]] = 4, 3
        counts.modulation[mode, 12 * mode] = 400
    for _ in range(_ROUNDS):
        statistics, counts = _normalised(counts), KeyStatistics._make(map(np.ones, _SHAPES))
        for score in scores:
            _count(score, statistics, counts)
    return _normalised(counts)


def _normalised(counts: KeyStatistics) -> KeyStatistics:
    return KeyStatistics._make(np.log(each / each.sum(axis=-1, keepdims=True)) for each in counts)


def _count(score: TrainingScore, statistics: KeyStatistics, counts: KeyStatistics) -> None:
    notes, names = pitches_of(score), score.notes["name"].astype(int)
    local = viterbi(keys.key_fits(notes, statistics), keys.from_each_key(statistics.modulation))
    fifths, own = score.bars["fifths"][: len(local)], local[notes.bar]
    np.add.at(counts.degree, (MINOR[own], (notes.pitch - TONICS[own]) % 12), 1)
    np.add.at(counts.bass, (MINOR[local], (keys.lowest_pitches(notes) - TONICS[local]) % 12), 1)
    np.add.at(counts.modulation, (MINOR[local[:-1]], keys.relative(local[:-1], local[1:])), 1)

    home = np.zeros(len(local), int)
    for signature in np.unique(fifths).tolist():  # its mode is the one that is visited more
        both = [Key(signature, minor).number for minor in (False, True)]
        visits = [np.sum(local[fifths == signature] == number) for number in both]
        home[fifths == signature] = both[int(np.argmax(visits))]
    np.add.at(counts.visit, (MINOR[home], keys.relative(home, local)), 1)
    counts.opening[MINOR[home[0]], keys.relative(home[0], local[0])] += 1

    # A local key takes the name that the composer's own notes lie nearest.
    centre = np.bincount(notes.bar, names) / np.bincount(notes.bar).clip(1) - 2
    tonic = np.array([Key.numbered(k, round(c)).tonic for k, c in zip(local, centre, strict=True)])
    name = (names - tonic[notes.bar]).clip(-REACH, REACH) + REACH
    np.add.at(counts.name, (MINOR[own], *keys.semitone_steps(notes), name), 1)
    one, other = keys.struck_together(notes)
    np.add.at(counts.interval, (names[one] - names[other]).clip(-REACH, REACH) + REACH, 1)
