"""Small pieces for the tests of rhythm, written here and sharing nothing with the simulator."""

from fractions import Fraction

import numpy as np

from jaxtrans import Beats, Note, Transcription

# In 3/4 and D major, with a pickup, triplets, a tie over the bar and a rest.
TUNE = [
    ("-1", "1", 69), ("0", "1", 74), ("1", "1/2", 73), ("3/2", "1/2", 71), ("2", "1", 69),
    ("3", "1", 66), ("4", "1/3", 67), ("13/3", "1/3", 69), ("14/3", "1/3", 71), ("5", "2", 73),
    ("7", "1/2", 76), ("15/2", "1/2", 73), ("9", "3/2", 74), ("21/2", "1/2", 71), ("11", "1", 69),
    ("12", "1", 67), ("13", "1", 64), ("14", "1", 61), ("15", "3", 62),
]  # fmt: skip
BASS = [(str(3 * bar), "3", pitch) for bar, pitch in enumerate([50, 43, 45, 47, 45, 38])]
_SCALE = np.add.outer(12 * np.arange(10), [0, 2, 4, 5, 7, 9, 11]).ravel()
_RHYTHMS = {
    (2, 2): ["1 1/2 1/2", "1 1", "1/2 1/2 1"],
    (3, 2): ["2 1", "1 1 1", "1 1/2 1/2 1"],
    (4, 2): ["1 1 1/2 1/2 1", "3/2 1/2 1 1", "2 1 1", "1 1/2 1/2 1 1"],
    (5, 2): ["1 1 1 2", "3/2 1/2 1 1 1"],
    (2, 3): ["2/3 1/3 1/3 1/3 1/3", "1/3 1/3 1/3 2/3 1/3", "2/3 1/3 1"],
}


def perform(
    seconds=lambda beat: 1.3 + 0.6 * beat, jitter_s=0.0, seed=0, rows=TUNE + BASS, **fields
):
    """Rows are a start and a length in beats, a pitch, and perhaps a velocity."""
    rng, notes = np.random.default_rng(seed), []
    for start, length, *struck in rows:
        start, stop = float(Fraction(start)), float(Fraction(start) + Fraction(length))
        onset_s = seconds(start) + rng.uniform(-jitter_s, jitter_s)
        notes.append(Note(onset_s, seconds(stop) - 0.04, *struck, **fields))
    return Transcription(notes)


def song(bars, division=2, seed=0):
    """Rows in C major: a tune over a bass note and chords. ``bars`` has each bar's beats."""
    rng, rows, start, degree = np.random.default_rng(seed), [], 0, 44
    for bar, beats in enumerate(bars):
        root = [0, 3, 4, 0, 5, 1, 4, 0][bar % 8]
        rows.append((start, 1, _SCALE[21 + root], 84))
        for beat in range(1, beats):
            rows += [(start + beat, 1, _SCALE[28 + (root + n) % 7], 60) for n in (0, 2, 4)]
        at = Fraction(start)
        for length in map(Fraction, rng.choice(_RHYTHMS[beats, division]).split()):
            degree = (
                42 + (root + 2 * rng.integers(3)) % 7
                if at == start
                else degree + rng.choice([-1, 1])
            )
            rows.append((at, length, _SCALE[degree], 92 if at == start else 76 - 8 * (at % 1 > 0)))
            at += length
        start += beats
    return rows


def even_beats(count, metre=(4, 4), first_s=1.3, period_s=0.6, pickup=0):
    per_bar = metre[0] // 3 if metre[0] in (6, 9, 12) else metre[0]
    bpm, beat = np.full(count, 60 / period_s), np.arange(count) - pickup
    return Beats(first_s + period_s * beat, beat % per_bar == 0, bpm, bpm, bpm, metre)
