"""What each player of a band is to play: from an arrangement, or invented over a real groove."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from jaxtrans.training.simulation import repertoire, scores
from jaxtrans.training.simulation.drummer import invent_beat
from jaxtrans.training.simulation.repertoire import DRUM_PROGRAM, Piece, Repertoire
from jaxtrans.training.simulation.scores import CLIP_S, Cue, Plan
from jaxtrans.training.simulation.takes import any_of

# How often each part is the one that plays a layer of chords.
_CHORDAL = {"guitar": 0.44, "piano": 0.3, "organ": 0.11, "strings": 0.1, "winds": 0.05}
# The part for each family of eight General MIDI programs. The rest are left out.
_FAMILIES = (
    "piano", "piano", "organ", "guitar", "bass", "strings",
    "strings", "winds", "winds", "winds", "organ", "strings",
)  # fmt: skip
_MOST_CHORDAL = 3
_OPEN_STRINGS = (40, 45, 50, 55, 59, 64)
_SCALES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10), (0, 2, 4, 5, 7, 9, 10))


class Chart(NamedTuple):
    """``tune`` is for whoever takes the lead. ``chordal`` has each other part's name and notes."""

    drums: list[Cue]
    bass: list[Cue]
    tune: list[Cue]
    chordal: list[tuple[str, list[Cue]]]


def draw_chart(rng: Generator, music: Repertoire) -> Chart:
    kind = rng.random()
    if music.arrangements and kind < 0.3:
        return _arranged(rng, any_of(rng, music.arrangements))
    chordal = []
    if music.guitars and kind < 0.5:
        strummed, plan = _guitarist(rng, any_of(rng, music.guitars))
        chordal.append(("guitar", strummed))
    else:
        plan = _song_plan(rng)
    for _ in range(rng.choice([1, 2, 3], p=[0.42, 0.43, 0.15]) - len(chordal)):
        part = _chordal_part(rng)
        chordal.append((part, _accompaniment(rng, plan, part)))
    drums = _groove(rng, plan, music.grooves) if music.grooves else invent_beat(rng, plan)
    return Chart(drums, bass_line(rng, plan), _tune(rng, plan), chordal)


def _chordal_part(rng: Generator) -> str:
    return str(rng.choice(list(_CHORDAL), p=list(_CHORDAL.values())))


def _arranged(rng: Generator, piece: Piece) -> Chart:
    """Half of the parts go to other instruments, as the arrangements are mostly for guitars."""
    start_s = rng.choice(np.concatenate(piece.parts)[:, 0]) - rng.uniform(0, CLIP_S)
    stretch, shift = rng.uniform(0.9, 1.4), int(rng.integers(-2, 6))
    drums, bass, layers = [], [], list[tuple[str, list[Cue]]]()
    for notes, program in zip(piece.parts, piece.programs, strict=True):
        events = repertoire.excerpt(notes, start_s, stretch, shift * (program != DRUM_PROGRAM))
        events = scores.loosen(rng, events, rng.choice([0.002, 0.008]), force_spread=0.06)
        if program == DRUM_PROGRAM:
            drums += events
        elif events and program // 8 < len(_FAMILIES):
            part, middle = _FAMILIES[program // 8], np.median([e.pitch for e in events])
            if part == "bass" or middle < 40:
                bass = repertoire.as_line(rng, events, rng.uniform(34, 42))
            else:
                layers.append((part if rng.random() < 0.5 else _chordal_part(rng), events))
    layers.sort(key=lambda layer: np.mean([event.pitch for event in layer[1]]))
    tune = repertoire.as_line(rng, layers.pop()[1], rng.uniform(50, 70)) if len(layers) > 1 else []
    kept = rng.permutation(len(layers))[: rng.integers(1, _MOST_CHORDAL + 1)]
    return Chart(drums, bass, tune, [layers[index] for index in kept])


def _guitarist(rng: Generator, piece: Piece) -> tuple[list[Cue], Plan]:
    """A stretch of a real take, with its beats and the chords that its notes spell."""
    first = int(rng.integers(max(1, len(piece.beats_s) - 16)))
    start_s, stretch = piece.beats_s[first] + rng.uniform(0, 1), rng.uniform(0.85, 1.2)
    events = repertoire.excerpt(piece.parts[0], start_s, stretch, int(rng.integers(-2, 6)))
    period_s = stretch * float(np.median(np.diff(piece.beats_s)))
    count = int(CLIP_S / period_s) + 9
    beats_s = (piece.beats_s[first] - start_s) * stretch + period_s * np.arange(count)
    chords = [[0, 4, 7]]
    for beat_s in beats_s:
        heard = [e.pitch for e in events if e.onset_s < beat_s + period_s and e.offset_s > beat_s]
        chords.append(list(dict.fromkeys(p % 12 for p in sorted(heard))) or chords[-1])
    scale = sorted({pitch for chord in chords[1:] for pitch in chord})
    return repertoire.plucked(rng, events), Plan(scale, list(beats_s), chords[1:])


def _song_plan(rng: Generator) -> Plan:
    """A steady pulse, and chords that last a bar or so, each with its root first."""
    tonic, period_s = rng.integers(12), 60 / rng.uniform(66, 160)
    scale = [int(tonic + step) % 12 for step in any_of(rng, _SCALES)]
    count, beats = int(CLIP_S / period_s) + 9, rng.choice([2, 4, 4, 8])
    beats_s = rng.uniform(-1.5, 0) + period_s * np.arange(count)
    chords: list[list[int]] = []
    while len(chords) < count:
        root, size = rng.choice([0, 0, 1, 2, 3, 3, 4, 4, 5, 6]), rng.choice([3, 3, 4])
        chords += [[scale[(root + 2 * third) % 7] for third in range(size)]] * beats
    return Plan(scale, list(beats_s), chords[:count])


def _groove(rng: Generator, plan: Plan, grooves: Sequence[Piece]) -> list[Cue]:
    """A drummer's performance at about the plan's tempo, laid on its beats."""
    period_s = plan.beats_s[1] - plan.beats_s[0]
    tried = [any_of(rng, grooves) for _ in range(4)]
    groove = min(tried, key=lambda each: abs(np.log(each.beats_s[1] / period_s)))
    strokes = groove.parts[0]
    beats = strokes[:, 0] / groove.beats_s[1]
    length = 4 * max(1, round(beats.max() / 4))
    beats = (beats - 4 * rng.integers(length // 4) + 0.1) % length - 0.1
    louder = rng.uniform(0, 0.25)
    return [
        Cue(plan.time_s(beat), plan.time_s(beat), int(key), force + louder)
        for first in range(0, len(plan.beats_s), length)
        for beat, (key, force) in zip(first + beats, strokes[:, 2:].tolist(), strict=True)
        if 0 <= beat < len(plan.beats_s) - 1
    ]


def _riff(rng: Generator, plan: Plan, chances: Sequence[float]) -> list[tuple[float, float]]:
    """(beat, length) pairs of a bar that repeats. ``chances`` are for a beat's four sixteenths."""
    bar = np.flatnonzero((rng.random(16) < np.tile(chances, 4)) | (np.arange(16) == 0)) / 4
    bar += (bar % 1 == 0.5) * (rng.random() < 0.15) / 6  # swing
    beats = np.concatenate([bar + first for first in range(0, len(plan.chords), 4)])
    beats = beats[beats < len(plan.chords) - 1]
    return list(zip(beats.tolist(), np.diff(beats).tolist(), strict=False))


def bass_line(rng: Generator, plan: Plan) -> list[Cue]:
    """Mostly the chords' roots, with fifths, octaves and passing notes."""
    rhythms = [
        (1, 0, 1, 0),
        (1, 0, 0.1, 0),
        (0.5, 0, 0.3, 0),
        (0.7, 0.15, 0.5, 0.3),
        (0.2, 0, 0.1, 0),
    ]
    low, wanders = int(rng.integers(26, 37)), rng.choice([0.05, 0.3, 0.7])
    held, events = rng.choice([1.0, 0.95, 0.8, 0.55]), []
    for beat, length in _riff(rng, plan, any_of(rng, rhythms)):
        pitch = low + (plan.chords[int(beat)][0] - low) % 12
        if rng.random() < wanders:
            pitch = any_of(rng, plan.pitches(beat, low, low + 19, in_chord=rng.random() < 0.6))
        events.append(Cue(plan.time_s(beat), plan.time_s(beat + held * length), pitch, 0.75))
    return scores.loosen(rng, events, 0.008, force_spread=0.07)


def _tune(rng: Generator, plan: Plan) -> list[Cue]:
    """Phrases with a breath between them."""
    low = int(rng.integers(44, 66))
    values = any_of(rng, [[0.5, 0.5, 1, 2], [0.5, 1, 2, 3], [0.5, 0.5, 0.5, 1]])
    rest_s, length_s = rng.uniform(-2, CLIP_S), rng.uniform(0.3, 3)
    line = scores.line(rng, plan, low, low + 12, values)
    late_s = rng.normal(0.01, 0.025)
    sung = [e for e in line if not rest_s < e.onset_s < rest_s + length_s]
    return [e._replace(onset_s=e.onset_s + late_s, offset_s=e.offset_s + late_s) for e in sung]


def _accompaniment(rng: Generator, plan: Plan, part: str) -> list[Cue]:
    low, kind = int(rng.integers(48, 64)), rng.random()
    if part == "guitar" and kind < 0.55:
        events = _strums(rng, plan)
    elif part == "guitar":
        events = scores.guitar(rng, plan)
    elif part == "piano" and kind < 0.25:
        events = scores.figure(rng, plan, low, low + 22)
    elif part == "piano" or kind < 0.25:
        events = scores.chords(rng, plan, low, low + 19)
    else:
        events = scores.chords(rng, plan, low, low + 19, values=[2, 4, 4])
    if part == "piano" and rng.random() < 0.5:
        events += scores.line(rng, plan, 36, 50, [2, 4, 1])
    return scores.loosen(rng, events, 0.005, force_spread=0.06)


def _strums(rng: Generator, plan: Plan) -> list[Cue]:
    """Each string plays the chord's nearest note above a fret, or the chord is a root and fifth."""
    rhythms = [(1, 0, 0.6, 0), (0.6, 0, 0.4, 0.1), (0.2, 0, 0.1, 0), (0.1, 0, 0.9, 0)]
    fret, fifths = int(rng.choice([0, 0, 2, 5, 7])), rng.random() < 0.25
    strings, held = _OPEN_STRINGS[rng.integers(4) :], rng.choice([1.0, 1.0, 0.8, 0.4])
    gap_s, events = rng.choice([0.003, 0.007, 0.014]), []
    for beat, length in _riff(rng, plan, any_of(rng, rhythms)):
        shape = sorted({plan.pitches(beat, each + fret, each + fret + 11)[0] for each in strings})
        if fifths:
            root = _OPEN_STRINGS[0] + (plan.chords[int(beat)][0] - _OPEN_STRINGS[0]) % 12
            shape = [root, root + 7, root + 12][: 2 + fret % 2]
        elif beat % 1:  # an upstroke catches the top strings
            shape = shape[::-1][: rng.integers(2, 5)]
        force, end_s = rng.normal(0.7, 0.07), plan.time_s(beat + held * length)
        for order, pitch in enumerate(shape):
            events.append(Cue(plan.time_s(beat) + order * gap_s, end_s, pitch, force))
    return events
