"""The sustain pedal, and the sounds that a piano makes beside its notes."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy.signal import fftconvolve

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.training.bank import Instrument
from jaxtrans.training.simulation.scores import CLIP_S, Cue
from jaxtrans.training.simulation.takes import CLIP_SAMPLES, Take, add, darken

Spans = tuple[tuple[float, float], ...]
_DABBED_SHARE = 0.35  # of the pedalled clips
_RESONANCE_S = 1.0  # of the undamped strings' answer to a note


def choose_pedal(rng: Generator, events: Sequence[Cue]) -> Spans:
    return _dabs(rng, events) if rng.random() < _DABBED_SHARE else _legato(rng, events)


def _dabs(rng: Generator, events: Sequence[Cue]) -> Spans:
    """Short touches, each from just after a note or chord until the next or a little later."""
    onsets_s = np.sort([event.onset_s for event in events])
    often, usual_s = rng.choice([0.1, 0.3, 0.9]), rng.uniform(0.15, 0.45)
    spans, free_s = [], -np.inf
    for onset_s in onsets_s.tolist():
        if onset_s > free_s and rng.random() < often:
            down_s = onset_s + rng.uniform(-0.02, 0.14)
            later_s = onsets_s[onsets_s > down_s + usual_s * rng.lognormal(-0.3, 0.4)]
            next_s = later_s[0] if len(later_s) else np.inf
            up_s = max(down_s + 0.08, min(next_s + rng.normal(0, 0.04), down_s + 2 * usual_s))
            spans.append((down_s, up_s))
            free_s = up_s + 0.03
    return tuple(spans)


def _legato(rng: Generator, events: Sequence[Cue]) -> Spans:
    """Up as a new bass note sounds, and down again just after."""
    shortest_s, often = rng.uniform(0.35, 2.0), rng.choice([0.5, 0.85, 1.0])
    changes_s = [-3.0]
    for event in sorted(events):
        near = (e.pitch for e in events if abs(e.onset_s - event.onset_s) < 0.3)
        if event.onset_s > changes_s[-1] + shortest_s and event.pitch <= min(near) + 2:
            changes_s.append(event.onset_s)
    spans = []
    for start_s, stop_s in zip(changes_s, [*changes_s[1:], CLIP_S + 1], strict=True):
        down_s = start_s + rng.uniform(0.08, 0.25)
        up_s = stop_s + rng.normal(0.01, 0.04) - rng.uniform(0, 0.3) * (rng.random() < 0.2)
        if down_s < up_s and rng.random() < often:
            spans.append((down_s, up_s))
    return tuple(spans)


def sustained(events: Sequence[Cue], pedal: Spans) -> list[Cue]:
    """Keys that come up under the pedal ring until it does."""

    def end_s(release_s: float) -> float:
        return next((up_s for down_s, up_s in pedal if down_s <= release_s < up_s), release_s)

    return [e._replace(offset_s=end_s(e.offset_s), release_s=e.offset_s) for e in events]


def with_mechanism(rng: Generator, take: Take, pedal: Spans, action: Instrument | None) -> Take:
    """Add the open strings' resonance under the pedal, and the noise of keys and dampers."""
    sound, loudest = take.sound.copy(), np.abs(take.sound).max()
    time_s = np.arange(round(_RESONANCE_S * RATE_HZ)) / RATE_HZ
    strings = darken(rng.standard_normal(len(time_s)) * np.exp(-2 * time_s), 1500)
    strings *= 10 ** (-rng.uniform(12, 26) / 20) / np.linalg.norm(strings)
    for down_s, up_s in pedal:
        start, stop = (round(np.clip(t * RATE_HZ, 0, CLIP_SAMPLES)) for t in (down_s, up_s))
        if stop > start:
            ringing = fftconvolve(take.sound[start:stop], strings.astype(np.float32))
            past = np.maximum(np.arange(len(ringing)) - (stop - start), 0)
            add(sound, ringing * np.exp(-past / (0.08 * RATE_HZ)), start / RATE_HZ)
    if action and rng.random() < 0.7:
        releases_s = [min(note.release_s, note.offset_s) for note in take.notes]
        for key, times_s in enumerate((np.ravel(pedal), np.array(releases_s))):
            noises = [sample for sample in action.samples if sample.pitch == key]
            level = loudest * 10 ** (-rng.uniform(30, 52) / 20)
            for time in times_s:
                noise = noises[rng.integers(len(noises))].audio()[: RATE_HZ // 2]
                add(sound, noise * np.float32(level * rng.lognormal(0, 0.5)), time)
    return take._replace(sound=sound, pedal=pedal)
