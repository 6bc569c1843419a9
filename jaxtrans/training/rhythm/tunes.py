"""Random folk songs, hymns, dances and studies: plain music in plain note values.

Art songs often put a slow beat under notes of the same speed, so a network that has heard only
those counts a plain tune at half its tempo.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from jaxtrans.training.rhythm.scores import BAR, NOTE, TrainingScore

Row = tuple[float, float, int, int]  # a start and a length in beats, a scale degree, and a part

_METRES = {
    (4, 4): 0.34, (3, 4): 0.22, (2, 4): 0.14, (5, 4): 0.06,
    (6, 8): 0.11, (9, 8): 0.06, (12, 8): 0.07,
}  # fmt: skip
_SCALES = (0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10), (0, 2, 3, 5, 7, 8, 11)
_THIRD = 1 / 3
_SIMPLE_CELLS = {  # lengths in beats, with their usual odds
    (1,): 6, (0.5, 0.5): 3, (2,): 1.2, (1.5, 0.5): 1, (0.75, 0.25): 0.4, (_THIRD,) * 3: 0.2,
    (0.5, 0.25, 0.25): 0.2, (0.25,) * 4: 0.2, (0.5, 1, 0.5): 0.2,
}  # fmt: skip
_COMPOUND_CELLS = {
    (1,): 2, (_THIRD,) * 3: 3, (2 / 3, _THIRD): 3, (0.5, 1 / 6, _THIRD): 0.5, (2,): 0.3,
    (1 / 6,) * 6: 0.2, (_THIRD, 1 / 6, 1 / 6, _THIRD): 0.2,
}  # fmt: skip
_BPM = {  # by whether the metre is compound, and whether it is a study
    (False, False): (66, 184), (False, True): (48, 132),
    (True, False): (58, 130), (True, True): (40, 80),
}  # fmt: skip
_PLAINEST = 0.45  # the share of other tunes that move mostly in whole beats, as hymns do
_STUDIES = 0.3  # the share whose tune runs on in short notes, at a slower beat


class _TuneForm(NamedTuple):
    per_bar: int
    division: int  # of a beat: two or three
    chords: np.ndarray  # the root's degree at each beat


def draw_tune(rng: Generator) -> TrainingScore:
    numerator, denominator = list(_METRES)[rng.choice(len(_METRES), p=list(_METRES.values()))]
    compound, study = denominator == 8, rng.random() < _STUDIES
    per_bar, num_bars = numerator // (3 if compound else 1), rng.choice([8, 16, 16, 24, 32])
    bpm = np.exp(rng.uniform(*np.log(_BPM[compound, study])))
    form = _TuneForm(per_bar, 3 if compound else 2, _draw_chords(rng, per_bar, num_bars))
    rows = list(_melody(rng, form, study))
    if rng.random() < 0.62:
        rows += _accompaniment(rng, form, rows)

    scale = np.add.outer(12 * np.arange(11), _SCALES[rng.integers(3)]).ravel() + rng.integers(-5, 7)
    beat = 1.5 if compound else 1.0
    first = rng.choice([0, per_bar - 1], p=[0.7, 0.3])  # the last beat of a bar makes a pickup
    notes = [
        (beat * start, beat * length, scale[degree], 0, part, 0, 0, 0, 0)
        for start, length, degree, part in rows
        if start >= (first and (per_bar if part else first)) - 1e-6
    ]
    length = beat * per_bar
    bars = [(n * length, length, bpm * beat, numerator, denominator, 0) for n in range(num_bars)]
    return TrainingScore("tune", np.sort(np.array(notes, NOTE), order="start"), np.array(bars, BAR))


def _draw_chords(rng: Generator, per_bar: int, num_bars: int) -> np.ndarray:
    chords, halves = np.zeros((num_bars, per_bar), int), rng.choice([0, 0, 0.3, 0.9])
    for bar in range(1, num_bars - 1):
        chords[bar] = rng.choice([0, 0, 0, 1, 2, 3, 3, 4, 4, 4, 5])
        if rng.random() < halves:
            chords[bar, (per_bar + 1) // 2 :] = rng.choice([0, 1, 3, 4, 4, 5])
    return chords.ravel()


def _melody(rng: Generator, form: _TuneForm, study: bool) -> Iterator[Row]:
    """Bars from a small stock of rhythms and shapes. A phrase may end on a long note."""
    cells = _COMPOUND_CELLS if form.division == 3 else _SIMPLE_CELLS
    odds = np.array(list(cells.values())) * rng.lognormal(0, 1, len(cells))
    odds *= [40 if study and len(cell) == 2 * form.division else 1 for cell in cells]
    if form.division == 2 and not study and rng.random() < _PLAINEST:
        odds *= [8 if len(cell) == 1 else 1 for cell in cells]

    def draw_bar() -> tuple[list[float], np.ndarray]:
        lengths: list[float] = []
        while (left := form.per_bar - round(sum(lengths))) > 0:
            fitting = odds * [round(sum(cell)) <= left for cell in cells]
            lengths += list(cells)[rng.choice(len(cells), p=fitting / fitting.sum())]
        figure = 2 * form.division if study and rng.random() < 0.5 else len(lengths)
        return lengths, np.resize(rng.choice([-3, -2, -1, -1, -1, 0, 1, 1, 1, 2, 3], figure), 99)

    stock, degree = [draw_bar() for _ in range(rng.choice([2, 4, 12]))], 38
    phrase, keeps_shape = rng.choice([4, 4, 8, 99]), study or rng.random() < 0.4
    upbeats = rng.random() < 0.3
    for bar in range(len(form.chords) // form.per_bar):
        lengths, shape = stock[rng.integers(len(stock))]
        shape, start = shape if keeps_shape else rng.permutation(shape), float(bar * form.per_bar)
        if (bar + 1) % phrase == 0:
            lengths = [form.per_bar - 1, 1] if upbeats else [form.per_bar]
        for length, step in zip(lengths, shape, strict=False):
            degree += step + 3 * (degree < 34) - 3 * (degree > 44)
            on_beat = abs(start - round(start)) < 1e-6
            if on_beat and (degree - form.chords[round(start)]) % 7 not in (0, 2, 4):
                degree += rng.choice([-1, 1]) * (rng.random() < 0.8)
            yield round(start, 5), length, degree, 0
            start += length


def _accompaniment(rng: Generator, form: _TuneForm, melody: list[Row]) -> list[Row]:
    style = rng.choice(["held", "pulsed", "oom-pah", "broken", "bass", "hymn", "counterpoint"])
    if style == "counterpoint":
        return [(*row[:2], row[2] - 10, 1) for row in _melody(rng, form, study=False)]
    if style == "hymn":
        roots = [(start, length, form.chords[int(start + 1e-3)]) for start, length, _, _ in melody]
        on_beat = [row for row in roots if row[0] % 1 == 0]
        return [(at, length, 21 + root + n, 1) for at, length, root in on_beat for n in (0, 9, 11)]
    rows: list[Row] = []
    span = rng.choice([form.per_bar, 2 if form.per_bar == 4 else form.per_bar])
    figure = np.resize([(0, 4, 2, 4), (0, 2, 4), (0, 4, 7, 9, 7, 4)][rng.integers(3)], 12)
    for beat, root in enumerate(form.chords):
        place = beat % form.per_bar
        starts = place % span == 0 or root != form.chords[beat - 1]
        triad = [26 + (root + third - 26) % 7 for third in (0, 2, 4)]
        if style == "held" and starts:
            length = next(
                (n for n in range(1, span - place % span) if form.chords[beat + n] != root),
                span - place % span,
            )
            rows += [(beat, length, degree, 1) for degree in (21 + root, *triad[1:])]
        elif style == "broken":
            for step in range(form.division):
                degree = 23 + (root - 23) % 7 + figure[place % span * form.division + step]
                rows.append((round(beat + step / form.division, 5), 1 / form.division, degree, 1))
        elif style == "bass":
            rows.append((beat, 1, 21 + root + rng.choice([0, 2, 4]) * (not starts), 1))
        elif style != "held":
            chord = triad * (style == "pulsed" or not starts) + [20 + (root - 20) % 7] * bool(
                starts
            )
            rows += [(beat, 1, degree, 1) for degree in chord]
    return rows
