"""Random scores: keyboard textures, guitar parts and ensembles of single lines."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from jaxtrans.core.music.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.priors.notes import NotePrior

CLIP_S = 8.0
_SCALES = ([0, 2, 4, 5, 7, 9, 11], [0, 2, 3, 5, 7, 8, 11], [0, 2, 4, 5, 7, 9, 11], list(range(12)))


class Cue(NamedTuple):
    """A note to play. ``force`` runs from 0 to 1, like a MIDI velocity.

    ``release_s`` is when the key comes up, if the pedal holds the note past that.
    """

    onset_s: float
    offset_s: float
    pitch: int
    force: float
    release_s: float = np.inf


@dataclass(frozen=True)
class Plan:
    """What the parts of one clip share: a scale, a pulse and a chord for each beat."""

    scale: Sequence[int]
    beats_s: Sequence[float]
    chords: Sequence[Sequence[int]]

    def time_s(self, beat: float) -> float:
        return float(np.interp(beat, np.arange(len(self.beats_s)), self.beats_s))

    def pitches(self, beat: float, low: int, high: int, *, in_chord: bool = True) -> list[int]:
        classes = self.chords[int(beat)] if in_chord else self.scale
        return [p for p in range(low, high + 1) if p % 12 in classes] or [low]

    def rhythm(self, rng: Generator, values: Sequence[float]) -> Iterator[tuple[float, float]]:
        """(beat, length) pairs that fill the clip; a value below one fills its whole beat."""
        beat = 0.0
        while beat < len(self.chords) - 4:
            value = float(rng.choice(values))
            for step in range(max(1, round(1 / value))):
                yield beat + step * value, value
            beat += max(1, round(value))


def draw_plan(rng: Generator) -> Plan:
    tonic = rng.integers(12)
    scale = [int(tonic + step) % 12 for step in _SCALES[rng.integers(len(_SCALES))]]
    period_s = rng.uniform(0.36, 0.9)
    count = int(CLIP_S / period_s) + 7
    beats_s = rng.uniform(-1.2, 0.3) + np.cumsum(period_s * rng.lognormal(0, 0.05, count))
    chords: list[list[int]] = []
    while len(chords) < count:
        root, size = rng.integers(len(scale)), rng.choice([3, 4, 5], p=[0.65, 0.3, 0.05])
        chord = [scale[(root + 2 * third) % len(scale)] for third in range(size)]
        if len(scale) == 12:
            chord = list(rng.choice(12, size, replace=False))
        chords += [chord] * rng.choice([1, 1, 2, 4])
    return Plan(scale, list(beats_s), chords[:count])


def line(rng: Generator, plan: Plan, low: int, high: int, values: Sequence[float]) -> list[Cue]:
    """One voice that moves mostly by step, with repeats, leaps and rests."""
    events = []
    pitch, force = rng.integers(low, high + 1), rng.uniform(0.45, 0.85)
    repeats, leaps = rng.uniform(0.05, 0.3), rng.choice([2.0, 3.0, 6.0])
    detached, rests = rng.choice([0, 0.1, 0.9], p=[0.45, 0.4, 0.15]), rng.choice([0.03, 0.1, 0.25])
    for beat, length in plan.rhythm(rng, values):
        if rng.random() < rests:
            continue
        choices = np.array(plan.pitches(beat, low, high, in_chord=beat % 1 == 0 and length >= 0.5))
        if pitch not in choices or rng.random() > repeats:
            weights = np.exp(-np.abs(choices - pitch) / leaps) * (choices != pitch) + 1e-9
            pitch = rng.choice(choices, p=weights / weights.sum())
        held = rng.uniform(0.4, 0.85) if rng.random() < detached else 1.0
        force = np.clip(force + rng.normal(0, 0.04), 0.35, 0.95)
        events.append(Cue(plan.time_s(beat), plan.time_s(beat + held * length), int(pitch), force))
    return events


def chords(
    rng: Generator,
    plan: Plan,
    low: int,
    high: int,
    *,
    strum_s: float = 0.0,
    values: Sequence[float] = (),
) -> list[Cue]:
    """Block chords or strums, often repeated unchanged."""
    usual = [[1.0, 2], [0.5], [0.5, 1], [1.0], [1 / 3, 1], [0.5, 0.25, 1]]
    values = values or usual[rng.integers(len(usual))]
    size, held = rng.integers(2, 6), rng.choice([1.0, 0.9, 0.6, 0.35])
    events, force, keep = [], rng.uniform(0.3, 0.85), rng.uniform(0.3, 0.95)
    voicing: list[int] = []
    for beat, length in plan.rhythm(rng, values):
        choices = plan.pitches(beat, low, high)
        if not voicing or not set(voicing) <= set(choices) or rng.random() > keep:
            count = min(len(choices), max(1, int(size + rng.integers(-1, 2))))
            voicing = sorted(rng.choice(choices, count, replace=False))
        if rng.random() < 0.12:
            continue
        accent, gap_s = rng.normal(0, 0.07), strum_s * rng.uniform(0.3, 1.5)
        for order, pitch in enumerate(voicing if beat % 1 == 0 else voicing[::-1]):
            onset_s = plan.time_s(beat) + order * gap_s
            events.append(Cue(onset_s, plan.time_s(beat + held * length), pitch, force + accent))
    return events


def figure(rng: Generator, plan: Plan, low: int, high: int) -> list[Cue]:
    """A repeating pattern: an arpeggio, a scale, a trill or a tremolo."""
    value, in_chord = rng.choice([0.5, 1 / 3, 0.25, 0.25, 1 / 6, 1 / 8]), rng.random() < 0.6
    up = np.arange(rng.choice([2, 2, 3, 3, 4, 5, 6, 8, 11]))
    pattern = [up, up[::-1], np.r_[up, up[-2:0:-1]], rng.integers(0, 5, 4)][rng.integers(4)]
    held, force, events = rng.choice([0.5, 0.9, 1.1, 1.4, 2.5]), rng.uniform(0.3, 0.7), []
    for step, (beat, length) in enumerate(plan.rhythm(rng, [value])):
        choices = plan.pitches(beat, low, high, in_chord=in_chord)
        pitch = choices[pattern[step % len(pattern)] % len(choices)]
        events.append(Cue(plan.time_s(beat), plan.time_s(beat + held * length), pitch, force))
    return events


def melody_values(rng: Generator) -> Sequence[float]:
    options = ([1, 1, 1, 0.5, 2], [1, 0.5, 0.5, 2], [0.5, 0.25, 1], [0.25, 1 / 3, 0.5], [1, 2, 3])
    return options[rng.choice(5, p=[0.3, 0.25, 0.2, 0.15, 0.1])]


def keyboard(rng: Generator, plan: Plan) -> list[Cue]:
    """Two to four layers in their own registers, perhaps doubled at the octave."""
    events: list[Cue] = []
    centres = np.array([42, 56, 68, 78]) + rng.normal(0, 5) + rng.normal(0, 4, 4)
    for centre in rng.choice(centres, rng.choice([1, 2, 3, 4], p=[0.07, 0.43, 0.4, 0.1]), False):
        centre += 18 * (centre > 72 and rng.random() < 0.25)
        low, high, kind = int(centre) - 9, int(centre) + 9, rng.random()
        if kind < 0.45 or centre < 40:
            layer = line(rng, plan, low, high, melody_values(rng))
            if rng.random() < 0.3:
                interval = -12 if centre < 55 else rng.choice([12, -12, -12, -3, -4, -9])
                layer += [event._replace(pitch=event.pitch + interval) for event in layer]
        else:
            layer = (chords if kind < 0.75 else figure)(rng, plan, low, high)
        if rng.random() < 0.22:  # staccato
            touch_s = rng.uniform(0.035, 0.11)
            layer = [e._replace(offset_s=min(e.offset_s, e.onset_s + touch_s)) for e in layer]
        events += layer
    return loosen(rng, events, rng.choice([0.001, 0.006, 0.014]), force_spread=0.09)


def guitar(rng: Generator, plan: Plan) -> list[Cue]:
    kind, low = rng.random(), int(rng.integers(40, 60))
    if kind < 0.42:
        values = [[0.5, 0.25, 1], [0.5, 1 / 3, 0.5, 2], [0.5, 0.5, 1]][rng.integers(3)]
        events = line(rng, plan, low, low + 20, values)
        events = [e._replace(offset_s=e.offset_s + rng.normal(-0.015, 0.03)) for e in events]
    elif kind < 0.88:
        low = int(rng.integers(40, 54))
        events = chords(rng, plan, low, low + 24, strum_s=rng.choice([0.002, 0.008, 0.02]))
        if low > 47:
            events += line(rng, plan, 40, low, [1, 2])
    else:
        events = figure(rng, plan, low, low + 24)
    return loosen(rng, events, 0.005, force_spread=0.08)


def from_prior(rng: Generator) -> list[Cue]:
    """Notes with no musical order, so that the network cannot lean on one."""
    prior = NotePrior(notes_per_s=rng.uniform(1, 10))
    count = rng.poisson(prior.notes_per_s * CLIP_S)
    onsets_s = rng.uniform(0, CLIP_S, count)
    durations_s = prior.median_duration_s * rng.lognormal(0, prior.log_duration_spread, count)
    chances = np.exp(np.asarray(prior.key_log_probabilities(), float))
    pitches = LOWEST_KEY + rng.choice(NUM_KEYS, count, p=chances / chances.sum())
    return list(map(Cue, onsets_s, onsets_s + durations_s, pitches, rng.uniform(0.4, 0.9, count)))


def trills(rng: Generator, events: Sequence[Cue]) -> list[Cue]:
    """The line with some of its long notes trilled, at 8 to 14 notes a second."""
    ornamented = []
    for event in events:
        if event.offset_s - event.onset_s < 0.4 or rng.random() < 0.5:
            ornamented.append(event)
            continue
        count, step = int((event.offset_s - event.onset_s) * rng.uniform(8, 14)), rng.integers(1, 3)
        edges_s = np.linspace(event.onset_s, event.offset_s, count + 1)
        pitches = event.pitch + step * (np.arange(count) % 2)
        ornamented += map(Cue, edges_s, edges_s[1:], pitches.tolist(), [event.force] * count)
    return ornamented


def loosen(
    rng: Generator, events: Sequence[Cue], jitter_s: float, *, force_spread: float
) -> list[Cue]:
    """Human unevenness in time and force."""
    noise = rng.normal(size=(len(events), 3))
    return [
        Cue(on + jitter_s * a, off + 2 * jitter_s * b, pitch, force + force_spread * c)
        for (on, off, pitch, force, _), (a, b, c) in zip(events, noise, strict=True)
    ]
