"""A drummer: strokes on a kit that is put together, tuned and balanced anew for each clip."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.training.bank import OVERSAMPLING, Instrument, Sample, pick
from jaxtrans.training.simulation.scores import CLIP_S, Cue, Plan
from jaxtrans.training.simulation.takes import CLIP_SAMPLES, Sound, Stroke, Take, add, darken

# The General MIDI keys of each piece of the kit, and its usual peak level in dB.
_PIECES = {
    "kick": ((35, 36), 0.0),
    "snare": ((37, 38, 40), 0.0),
    "hat": ((42, 44, 46), -11.0),
    "tom": ((41, 43, 45, 47, 48, 50), -2.0),
    "cymbal": ((49, 51, 52, 53, 55, 57, 59), -10.0),
    "percussion": ((39, 54, 56, 62, 63, 64, 69, 70, 75), -9.0),
}
_STAND_INS = {35: 36, 40: 38, 44: 42, 41: 43, 45: 47, 48: 50, 55: 49, 57: 49, 52: 49, 59: 51}
_OPEN_HAT = 46
_CHOKE_S = 0.015  # the time constant with which an open hi-hat stops when it is next played
_FLAM_S = 0.03  # strokes on one key that are closer than this are one


def play_kit(rng: Generator, bank: Sequence[Instrument], events: Sequence[Cue]) -> Take:
    """The events' pitches are General MIDI keys. Those that no piece has are left out."""
    sound, strokes = np.zeros(CLIP_SAMPLES, np.float32), list[Stroke]()
    usual_kit, dynamics_db = pick(rng, bank, "drums"), rng.uniform(18, 34)
    for piece, (keys, level_db) in _PIECES.items():
        played = _without_flams([e for e in events if e.pitch in keys and e.onset_s < CLIP_S])
        kit = usual_kit if rng.random() < 0.6 else pick(rng, bank, "drums")
        speed, damping = 2 ** (rng.normal(0, 2) / 12), rng.choice([0, 0, 3, 10])
        level_db += rng.normal(0, 3.5)
        layers = {key: _layers(rng, bank, kit, key) for key in {e.pitch for e in played}}
        for event, after in zip(played, [*played[1:], None], strict=False):
            if not layers[event.pitch]:
                continue
            force = float(np.clip(event.force, 0.05, 1))
            near = force + rng.normal(0, 0.1)
            sample = min(layers[event.pitch], key=lambda each: abs(each.strength - near))
            stroke = _tuned(sample, speed * rng.lognormal(0, 0.006))
            time_s = np.arange(len(stroke), dtype=np.float32) / RATE_HZ
            nats = np.float32(damping) * time_s
            if piece == "hat" and event.pitch == _OPEN_HAT and after:
                nats += np.maximum(0, time_s - (after.onset_s - event.onset_s)) / _CHOKE_S
            gain = 10 ** ((level_db + dynamics_db * (force - 1) + rng.normal(0, 1)) / 20)
            stroke = darken(stroke * np.exp(-np.minimum(nats, 20)), 2500 * 2 ** (3 * force))
            add(sound, stroke * np.float32(gain), event.onset_s)
            if event.onset_s >= 0:
                strokes.append(Stroke(event.onset_s, event.pitch, force))
    return Take(sound, [], held=False, part="drums", strokes=tuple(sorted(strokes)))


def invent_beat(rng: Generator, plan: Plan) -> list[Cue]:
    """A few drums, each on its own share of a grid."""
    times_s = [plan.time_s(beat) for beat, _ in plan.rhythm(rng, [0.5, 0.5, 0.25])]
    events = []
    for keys, _ in _PIECES.values():
        key, often = int(rng.choice(keys)), rng.uniform(0, 0.6)
        chosen_s = [time_s for time_s in times_s if rng.random() < often]
        events += [Cue(time_s, time_s, key, rng.uniform(0.5, 1)) for time_s in chosen_s]
    return events


def _without_flams(events: Sequence[Cue]) -> list[Cue]:
    kept: list[Cue] = []
    for event in sorted(events):
        if all(e.pitch != event.pitch or event.onset_s - e.onset_s > _FLAM_S for e in kept[-3:]):
            kept.append(event)
    return kept


def _layers(rng: Generator, bank: Sequence[Instrument], kit: Instrument, key: int) -> list[Sample]:
    """A key's samples, from a like drum or another kit where this one has none."""
    for source in (kit, *(pick(rng, bank, "drums") for _ in range(3))):
        for wanted in (key, _STAND_INS.get(key)):
            if samples := [sample for sample in source.samples if sample.pitch == wanted]:
                if len({sample.strength for sample in samples}) < len(samples):
                    return [samples[rng.integers(len(samples))]]  # one setting of a machine's knobs
                return samples
    return []


def _tuned(sample: Sample, speed: float) -> Sound:
    position = np.arange(0, min(len(sample.sound) - 1, 5 * RATE_HZ), OVERSAMPLING * speed)
    index = position.astype(np.intp)
    left, right = (sample.sound[shift:].take(index).astype(np.float32) for shift in (0, 1))
    fade = np.minimum(1, np.arange(len(index), 0, -1, dtype=np.float32) / 1500)
    return (left + (right - left) * (position - index).astype(np.float32)) * fade / 2**15
