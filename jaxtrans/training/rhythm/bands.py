"""Random songs for a band: drums, bass, chords and a tune, in the grooves of popular music."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from jaxtrans.training.rhythm.scores import BAR, NOTE, TrainingScore

DRUMS, BASS, CHORDS, PAD, TUNE, GHOSTS = range(6)  # the parts; ghosts are quiet drum strokes


class Genre(NamedTuple):
    """A pattern gives the chance of a stroke, in ninths, at each sixteenth of a bar of 4/4."""

    bpm: tuple[float, float]
    kick: str
    snare: str
    cymbal: str
    bass: str
    chords: str
    swing: tuple[int, float] = (2, 0.15)  # the pairs in a beat, and the chance that they swing


_BACKBEAT, _EIGHTHS = "0000 9000 0000 9000", "9080 9080 9080 9080"
# fmt: off
STYLES = {
    "rock": Genre((85, 170), "9020 0041 8050 0020", _BACKBEAT, _EIGHTHS,
                  "9050 5070 8060 6060", "8040 6051 5050 6041"),
    "ballad": Genre((56, 92), "9002 0052 8041 0021", _BACKBEAT, "9383 9383 9383 9384",
                    "9001 1051 7020 2031", "9142 6152 7152 6142"),
    "dance": Genre((105, 140), "9000 9000 9000 9001", _BACKBEAT, "4393 4393 4393 4393",
                   "7162 5262 6162 5263", "5143 3252 3252 3252"),
    "funk": Genre((78, 122), "9033 0134 3152 0132", "0000 9001 0100 8011", "9484 9484 9484 9484",
                  "9123 1143 4242 2243", "6123 4233 2333 4232", (2, 0.35)),
    "metal": Genre((90, 210), "9464 6464 9464 6464", "1000 9000 1000 9010", "9040 9040 9040 9040",
                   "9383 8383 9383 8383", "9373 7373 8373 7373", (2, 0.0)),
    "reggae": Genre((62, 100), "5000 8000 5000 8000", "0000 8001 0000 8011", "8393 8393 8393 8393",
                    "8364 4231 6353 4221", "0093 0093 0093 0093", (2, 0.5)),
    "ska": Genre((112, 170), "4000 2000 9000 2000", "0000 1000 8000 1010", _EIGHTHS,
                 "8060 5030 7040 4020", "0000 9040 0000 9040", (1, 0.5)),
    "country": Genre((72, 135), "9000 8000 9000 8000", "0080 0080 0080 0081", "6393 6393 6393 6393",
                     "9000 9000 9000 9020", "4092 4093 4092 4093"),
    "two-step": Genre((100, 200), "9000 0000 9000 0010", _BACKBEAT, "8030 9060 8030 9060",
                      "9000 1000 9000 3010", "6010 9050 5020 9050", (1, 0.4)),
    "shuffle": Genre((65, 160), "9000 2030 9000 2040", _BACKBEAT, _EIGHTHS,
                     "9050 9050 9050 9050", "7060 6060 6060 6060", (1, 1.0)),
    "jazz": Genre((70, 230), "3000 1010 2000 1020", "0010 2020 0020 2020", "9000 9080 9000 9080",
                  "9000 8010 9000 8020", "5020 2050 2020 2040", (1, 0.95)),
    "latin": Genre((80, 160), "9000 0070 8000 0060", "5003 0060 0030 6002", "9383 9383 9383 9383",
                   "9000 0080 6000 3060", "7032 4062 2062 5041", (2, 0.0)),
}
# fmt: on
_METRES = {(4, 4): 0.7, (3, 4): 0.1, (2, 4): 0.04, (5, 4): 0.05, (6, 8): 0.06, (12, 8): 0.05}
_TUNES = (
    "9050 7060 8050 7050", "6142 4253 4253 4242", "9000 5020 7010 5020", "9585 8585 9585 8584",
    "4040 5060 4060 5060", "9080 9080 9080 9070", "9013 8022 9013 8022",
)  # fmt: skip
_SCALES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10), (0, 2, 4, 5, 7, 9, 10))
# General MIDI's drums
_KICKS, _SNARES, _CYMBALS = (35, 36), (38, 38, 40, 40, 37, 39), (42, 42, 42, 46, 51, 51, 54, 70, 44)
_CRASH, _TOMS, _HAND_DRUMS = 49, (38, 38, 41, 45, 47, 48), (54, 56, 60, 62, 63, 64, 69, 70, 75)


class _SongForm(NamedTuple):
    """A song on a grid of steps: sixteenths in simple metres, and eighths in compound ones."""

    steps_a_beat: int
    per_bar: int
    degree: np.ndarray  # the chord at each step
    scale: np.ndarray  # the pitch of each degree, through all octaves

    @property
    def bar(self) -> int:
        return self.steps_a_beat * self.per_bar


def draw_song(
    rng: Generator, seconds: float, *, odd_metres: float = 1.0
) -> tuple[TrainingScore, tuple[int, float]]:
    """A song and its swing. ``odd_metres`` multiplies the odds of every metre but 4/4."""
    style = list(STYLES.values())[rng.integers(len(STYLES))]
    odds = np.array([odds * odd_metres ** (metre != (4, 4)) for metre, odds in _METRES.items()])
    numerator, denominator = list(_METRES)[rng.choice(len(odds), p=odds / odds.sum())]
    compound = denominator == 8
    bpm = np.exp(rng.uniform(*np.log((48, 125) if compound else style.bpm)))
    per_bar, steps_a_beat = (numerator // 3, 3) if compound else (numerator, 4)
    num_bars = int(seconds * bpm / 60 / per_bar) + 2
    form = _draw_form(rng, steps_a_beat, per_bar, num_bars)

    step = 0.5 if compound else 0.25
    parts = *_drums(rng, style, form), *_accompaniment(rng, style, form), *_tune(rng, form)
    rows = [(at * step, n * step, pitch, 0, part, 0, 0, 0, 0) for at, n, pitch, part in parts]
    length, quarters = form.bar * step, bpm * steps_a_beat * step
    bars = [(n * length, length, quarters, numerator, denominator, 0) for n in range(num_bars)]
    swung = not compound and rng.random() < style.swing[1]
    swing = style.swing[0], rng.uniform(0.57, 0.7) if swung else 0.5
    return TrainingScore(
        "song", np.sort(np.array(rows, NOTE), order="start"), np.array(bars, BAR)
    ), swing


def _draw_form(rng: Generator, steps_a_beat: int, per_bar: int, num_bars: int) -> _SongForm:
    degrees: list[int] = []
    bar, rate = steps_a_beat * per_bar, rng.choice([0.1, 0.5, 0.9, 0.9])
    halves, pushes, now = rng.choice([0, 0.15, 0.7]), rng.choice([0, 0, 0.4]), 0
    for _ in range(rng.choice([2, 4, 4, 8, 16])):
        for beat in range(per_bar):
            if rng.random() < (rate if beat == 0 else halves * rate * (beat == (per_bar + 1) // 2)):
                now = rng.choice(
                    [each for each in (0, 0, 0, 1, 2, 3, 3, 4, 4, 5, 6) if each != now]
                )
                if degrees and steps_a_beat == 4 and rng.random() < pushes:
                    degrees[-2:] = now, now  # the chord comes an eighth early
            degrees += [now] * steps_a_beat
    scale = rng.integers(12) + np.add.outer(12 * np.arange(10), _SCALES[rng.integers(3)]).ravel()
    return _SongForm(steps_a_beat, per_bar, np.resize(degrees, bar * num_bars), scale)


def _strokes(rng: Generator, pattern: str, form: _SongForm, variety: float) -> np.ndarray:
    """The steps struck by a loop of one or two bars, with a share ``variety`` of them redrawn."""
    beats = np.array([list(beat) for beat in pattern.split()], float) / 9
    rows = {2: [0, 1], 3: [0, 1, 3], 4: [0, 1, 2, 3], 5: [0, 1, 3, 2, 3]}[form.per_bar]
    chances = beats[rows]
    if form.steps_a_beat == 3:
        chances = np.c_[chances[:, 0], chances[:, 2] * rng.choice([0.2, 1]), chances[:, 2]]
    count = len(form.degree)
    draws = np.resize(rng.random(form.bar * rng.choice([1, 2])), count)
    if rng.random() < 0.5:  # a player who keeps to one division throughout
        draws = np.resize(rng.random(form.steps_a_beat), count) * 0.7 + 0.3 * draws
    draws = np.where(rng.random(count) < variety, rng.random(count), draws)
    return np.flatnonzero(draws < np.resize(chances, count).clip(0.01, 0.99))


def _drums(rng: Generator, style: Genre, form: _SongForm) -> Iterator[tuple[int, int, int, int]]:
    variety, phrase = rng.choice([0, 0.1, 0.3]), form.bar * rng.choice([4, 8])
    fill = rng.choice([0, 1, 2]) * form.steps_a_beat
    kit = [(style.kick, _KICKS), (style.snare, _SNARES), (style.cymbal, _CYMBALS)]
    kit += [("4343 4343 4343 4343", _HAND_DRUMS)] * rng.choice([0, 0, 1, 2])
    for pattern, sounds in kit:
        pitch, even = rng.choice(sounds), sounds is _KICKS or rng.random() < 0.3
        for at in _strokes(rng, pattern, form, variety) if rng.random() < 0.93 else ():
            if at % phrase < phrase - fill:
                yield at, 1, pitch, DRUMS if even or at % form.steps_a_beat == 0 else GHOSTS
    for start in range(phrase, len(form.degree), phrase):
        yield from ((at, 1, rng.choice(_TOMS), DRUMS) for at in range(start - fill, start))
        if rng.random() < 0.6:
            yield start, 4, _CRASH, DRUMS


def _spans(steps: np.ndarray, form: _SongForm) -> Iterator[tuple[int, int]]:
    return zip(steps.tolist(), np.diff(steps, append=len(form.degree)).tolist(), strict=True)


def _near(form: _SongForm, degree: int, lowest: int) -> int:
    return lowest + (form.scale[degree] - lowest) % 12


def _accompaniment(
    rng: Generator, style: Genre, form: _SongForm
) -> Iterator[tuple[int, int, int, int]]:
    changes = np.flatnonzero(np.diff(form.degree, prepend=-1))
    lowest, roving = int(rng.integers(28, 43)), rng.choice([0, 0.4, 0.9])
    riff = rng.choice([0, 2, 4, 4, 4, 1, 6], form.bar) * (rng.random(form.bar) < roving)
    riff[0] = 0
    for at, length in _spans(np.union1d(_strokes(rng, style.bass, form, 0.15), changes), form):
        yield at, length, _near(form, form.degree[at] + riff[at % form.bar], lowest), BASS
    lowest, broken = int(rng.integers(45, 62)), rng.random() < 0.25
    voicing = [(0, 2, 4), (0, 2, 4), (0, 4), (0, 2, 4, 6)][rng.integers(4)]
    pattern = _EIGHTHS if broken and rng.random() < 0.7 else style.chords
    for at, length in _spans(_strokes(rng, pattern, form, 0.15), form):
        chord = sorted(_near(form, form.degree[at] + third, lowest) for third in voicing)
        picked = [chord[at % form.bar * 3 // 2 % 5 % len(chord)]] if broken else chord
        yield from ((at, min(length, form.bar), pitch, CHORDS) for pitch in picked)
    for at, length in _spans(changes, form):
        yield from ((at, length, _near(form, form.degree[at] + n, 55), PAD) for n in (0, 2, 4))


def _tune(rng: Generator, form: _SongForm) -> Iterator[tuple[int, int, int, int]]:
    steps = _strokes(rng, _TUNES[rng.integers(len(_TUNES))], form, rng.choice([0.3, 1.0]))
    phrase, degree = form.bar * rng.choice([2, 4, 4]), 37
    steps = steps[steps % phrase <= phrase - rng.choice([0, 2, form.per_bar]) * form.steps_a_beat]
    for at, length in _spans(steps, form):
        degree = int(np.clip(degree + rng.choice([-2, -1, -1, 0, 1, 1, 2]), 32, 44))
        if at % form.steps_a_beat == 0 and (degree - form.degree[at]) % 7 not in (0, 2, 4):
            degree += rng.choice([-1, 1])
        yield at, min(length, form.bar), form.scale[degree], TUNE
