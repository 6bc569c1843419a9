"""Play scores on the bank's instruments, with the liberties that players take."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.random import Generator
from scipy.signal import lfilter

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.pitch import HIGHEST_KEY, LOWEST_KEY, pitch_to_hz
from jaxtrans.training.bank import OVERSAMPLING, Instrument, Sample
from jaxtrans.training.simulation.scores import CLIP_S, Event

CLIP_SAMPLES = round(CLIP_S * RATE_HZ)
_OPEN_STRINGS = (40, 45, 50, 55, 59, 64)  # they stir when their neighbours are played
_CONTROL = 32  # samples between updates of pitch and gain

Sound = Float[np.ndarray, " sample"]


class Take(NamedTuple):
    """One part's sound, and its notes exactly as they came to be played."""

    sound: Sound
    events: list[Event]
    held: bool


def play_struck(rng: Generator, instrument: Instrument, events: Sequence[Event]) -> Take:
    """Notes that ring until damped, or until their key is struck again."""
    sound, played = np.zeros(CLIP_SAMPLES, np.float32), []
    piano, guitar = instrument.family == "piano", instrument.family == "guitar"
    warp, stretch = rng.normal(0, 1.5), rng.uniform(0, 0.08) * piano
    damper_s = np.exp(rng.uniform(*np.log((0.025, 0.14) if piano else (0.008, 0.06))))
    extra_decay, dynamics_db = rng.choice([0, 0, 0.5, 1.5]), rng.uniform(22, 42)
    handover_s = np.exp(rng.uniform(*np.log((0.012, 0.12 if piano else 0.03))))
    detuning = rng.normal(0, rng.choice([0.02, 0.07]), 128)
    for event, again_s in _until_restruck(events):
        sample = _choose(rng, instrument, event.pitch, warp)
        if sample is None:
            continue
        length_s = max(0.03, event.offset_s - event.onset_s)
        release_s = damper_s * rng.lognormal(0, 0.25) * (3 if piano and event.pitch > 90 else 1)
        if piano:
            release_s *= 2 ** ((60 - min(event.pitch, 60)) / 30)
        again_s -= event.onset_s + (rng.uniform(0, 0.04) if guitar else -0.005)
        time_s = _control_times(min(length_s + 5 * release_s, again_s + 5 * handover_s))
        pitch = np.full_like(time_s, event.pitch + detuning[event.pitch])
        pitch += stretch * (event.pitch - 64) / 12
        skip_s, force = 0.0, np.clip(event.force, 0.1, 1)
        if guitar:
            pitch += _fret_hand(rng, time_s)
            skip_s = rng.uniform(0.01, 0.05) * (rng.random() < 0.08)  # hammered on
        gain = np.exp(
            -extra_decay * time_s
            - np.maximum(0, time_s - length_s) / release_s
            - np.maximum(0, time_s - again_s) / handover_s
        ) * np.minimum(1, (time_s + 0.002) / (0.002 + skip_s / 5))
        note = _replay(sample, pitch, gain, skip_s)
        note = _darken(
            note, pitch_to_hz(event.pitch) + 350 * 2 ** (5.5 * force + rng.normal(0, 0.4))
        )
        level_db = dynamics_db * (force - 1) + rng.normal(0, 1.5)
        add(sound, note * np.float32(10 ** (level_db / 20)), event.onset_s)
        ring_s = 0.0 if piano else 1.5 * release_s  # a piano's note ends with its key or pedal
        end_s = event.onset_s + min(length_s + ring_s, again_s + 0.02, len(note) / RATE_HZ)
        played.append(event._replace(offset_s=end_s))
        if guitar and rng.random() < 0.2:  # a finger lifts or lands
            add(sound, burst(rng, 0.03) * 10 ** (level_db / 20 - rng.uniform(1.2, 2.2)), end_s)
        if (
            guitar
            and rng.random() < 0.15
            and (string := _choose(rng, instrument, open_pitch := rng.choice(_OPEN_STRINGS), 0))
        ):
            stirred = _replay(
                string, np.full_like(time_s, open_pitch), gain * np.minimum(1, time_s / 0.02), 0.05
            )
            add(
                sound,
                _darken(stirred, 400) * 10 ** ((level_db - rng.uniform(18, 32)) / 20),
                event.onset_s,
            )
    return Take(sound, played, held=False)


def play_held(rng: Generator, instrument: Instrument, events: Sequence[Event]) -> Take:
    """Blown or bowed notes: slurred, tongued or detached, with swells, scoops and vibrato."""
    sound, played = np.zeros(CLIP_SAMPLES, np.float32), []
    bowed = instrument.family == "bowed"
    warp, slurs, sharp = rng.normal(0, 1.5), rng.uniform(0.1, 0.9), rng.normal(0, 0.07)
    vibrato = rng.choice(
        [0, 0.1, 0.25, 0.6], p=[0.2, 0.3, 0.45, 0.05] if bowed else [0.6, 0.28, 0.08, 0.04]
    )
    ring_s, before = rng.uniform(0.015, 0.09 if bowed else 0.035), None
    for event, after in zip(events, [*events[1:], None], strict=False):
        sample = _choose(rng, instrument, event.pitch, warp)
        if sample is None:
            continue
        joined = before is not None and abs(event.onset_s - before.offset_s) < 0.03
        slurred = joined and rng.random() < slurs and before and before.pitch != event.pitch
        length_s = event.offset_s - event.onset_s
        if after and abs(after.onset_s - event.offset_s) < 0.03:
            gap_s = rng.uniform(0.015, 0.07) if after.pitch == event.pitch else rng.uniform(0, 0.03)
            length_s = after.onset_s - event.onset_s - gap_s * (0.6 if bowed else 1)
        length_s = max(length_s, 0.05)
        release_s = ring_s * rng.lognormal(0, 0.3)
        time_s = _control_times(length_s + 5 * release_s)
        pitch = event.pitch + sharp + rng.normal(0, 0.07) + wander(rng, time_s, 4, 0.04)
        pitch += vibrato * rng.uniform(0.5, 1.3) * shake(rng, time_s)
        if slurred and before and abs(before.pitch - event.pitch) < 6 and rng.random() < 0.25:
            pitch += (before.pitch - event.pitch) / 2 * np.exp(-time_s / rng.uniform(0.005, 0.035))
        else:
            pitch += rng.normal(-0.08, 0.2) * np.exp(-time_s / rng.uniform(0.02, 0.08))
        rise_s = rng.uniform(0.008, 0.07) if slurred else np.exp(rng.uniform(-5.5, -2.0))
        skip_s = rng.uniform(0.08, 0.4) if slurred else rng.choice([0, 0, rng.uniform(0, 0.15)])
        swell = wander(rng, time_s, 2.5, 0.2) + rng.normal(-0.1, 0.5) * np.minimum(time_s, 1)
        swell += rng.choice([0, 0.1, 0.35], p=[0.6, 0.35, 0.05]) * shake(rng, time_s)
        taper_s = rng.uniform(0.04, 0.25)
        swell -= rng.exponential(0.4) * np.clip((time_s - length_s) / taper_s + 1, 0, 1)
        gain = np.exp(swell - np.maximum(0, time_s - length_s) / release_s)
        note = _replay(sample, pitch, gain * np.minimum(1, time_s / rise_s), skip_s)
        note = _darken(note, pitch_to_hz(event.pitch) + 800 * 2 ** (4 * event.force))
        level = 10 ** ((20 * (event.force - 1) + rng.normal(0, 1.5)) / 20)
        body = note[: round(length_s * RATE_HZ)]
        add(sound, note * np.float32(0.25 * level / (body.std() + 1e-3)), event.onset_s)
        if rng.random() < 0.4:  # bow, tongue or key
            noise = burst(rng, rng.uniform(0.01, 0.05)) * level * 10 ** rng.uniform(-2.5, -1.2)
            add(sound, noise, event.onset_s - rng.uniform(0, 0.02))
        end_s = event.onset_s + min(length_s + 1.3 * release_s, len(note) / RATE_HZ)
        played.append(event._replace(onset_s=event.onset_s + _speaks_s(body), offset_s=end_s))
        before = event
    return Take(sound, played, held=True)


def play_drums(rng: Generator, kit: Instrument, times_s: Sequence[float]) -> Take:
    sound = np.zeros(CLIP_SAMPLES, np.float32)
    drums = [kit.samples[index].audio() for index in rng.integers(len(kit.samples), size=4)]
    for time_s in times_s:
        for drum in drums:
            if rng.random() < 0.3:
                add(sound, drum * rng.uniform(0.2, 1), time_s)
    return Take(sound, [], held=False)


def add(mix: Sound, sound: Sound, onset_s: float) -> None:
    start = round(onset_s * RATE_HZ)
    inside = sound[max(0, -start) : max(0, len(mix) - start)]
    mix[max(0, start) : max(0, start) + len(inside)] += inside


def burst(rng: Generator, decay_s: float) -> Sound:
    count = round(4 * decay_s * RATE_HZ)
    noise = _darken(rng.standard_normal(count, np.float32), 2 ** rng.uniform(7, 13))
    return noise / noise.std() * np.exp(-np.linspace(0, 4, count))


def wander(rng: Generator, time_s: Sound, rate_hz: float, spread: float) -> Sound:
    """Slow random drift."""
    knots = rng.normal(0, spread, int(time_s[-1] * rate_hz) + 3)
    return np.interp(time_s * rate_hz + rng.random(), np.arange(len(knots)), knots)


def shake(rng: Generator, time_s: Sound) -> Sound:
    """Unit vibrato that grows in after the attack."""
    cycles = rng.uniform(4.5, 7.2) * time_s + wander(rng, time_s, 2, 0.1) + rng.random()
    return np.sin(2 * np.pi * cycles) * np.minimum(1, time_s / rng.uniform(0.05, 0.4))


def _speaks_s(note: Sound) -> float:
    """A held note is heard to start once it has grown to within 8 dB of its early peak."""
    power = np.convolve(note[: RATE_HZ // 4] ** 2, np.ones(160), "same") if len(note) else [0]
    return float(np.argmax(power >= 0.16 * np.max(power)) / RATE_HZ)


def _fret_hand(rng: Generator, time_s: Sound) -> Sound:
    """In semitones: a hard pluck starts sharp, and some notes are bent, shaken or slid from."""
    pitch = rng.exponential(0.06) * np.exp(-time_s / 0.1)
    kind = rng.random()
    if kind < 0.06:
        pitch += rng.uniform(0.05, 0.3) * shake(rng, time_s)
    elif kind < 0.1:
        pitch += rng.uniform(-0.7, 0.3) * np.exp(-time_s / 0.05)
    return pitch


def _until_restruck(events: Sequence[Event]) -> list[tuple[Event, float]]:
    """Each audible event, cut short where its key next sounds, with the time of that stroke."""
    following: dict[int, float] = {}
    pairs = []
    for event in sorted(events, reverse=True):
        again_s = following.get(event.pitch, np.inf)
        if again_s - event.onset_s > 0.06 and event.onset_s < CLIP_S:
            following[event.pitch] = event.onset_s
            pairs.append((event._replace(offset_s=min(event.offset_s, again_s)), again_s))
    return pairs


def _choose(rng: Generator, instrument: Instrument, pitch: int, warp: float) -> Sample | None:
    """A sample near ``pitch + warp``. Replaying from further off resizes the instrument."""
    roots = np.array([sample.pitch for sample in instrument.samples])
    index = np.argmin(np.abs(roots - pitch - warp) + rng.uniform(0, 1.6, len(roots)))
    playable = LOWEST_KEY <= pitch <= HIGHEST_KEY and abs(roots[index] - pitch) < 8
    return instrument.samples[index] if playable else None


def _control_times(duration_s: float) -> Sound:
    return np.arange(int(np.clip(duration_s, 0.06, 5) * RATE_HZ / _CONTROL)) * _CONTROL / RATE_HZ


def _replay(sample: Sample, pitch: Sound, gain: Sound, skip_s: float) -> Sound:
    """Read a sample at a changing speed, fading out if it runs short."""
    speed = OVERSAMPLING * 2 ** ((pitch - sample.pitch) / 12)
    skip = min(skip_s * OVERSAMPLING * RATE_HZ, len(sample.sound) / 4)
    ends = skip + _CONTROL * np.cumsum(speed)
    count = np.searchsorted(ends, len(sample.sound) - 2)
    gain = gain[:count] * np.minimum(1, (len(sample.sound) - ends[:count]) / 3000) / 2**15
    ramp = np.arange(_CONTROL) - _CONTROL
    position = (ends[:count, None] + speed[:count, None] * ramp).ravel()
    index = position.astype(np.intp)
    left, right = (sample.sound[shift:].take(index).astype(np.float32) for shift in (0, 1))
    sound = left + (right - left) * (position - index).astype(np.float32)
    slope = np.diff(gain, prepend=gain[0])[:, None] / _CONTROL
    return sound * (gain[:, None] + slope * ramp).ravel().astype(np.float32)


def _darken(sound: Sound, cutoff_hz: float) -> Sound:
    pole = np.exp(-2 * np.pi * cutoff_hz / RATE_HZ)
    return (
        lfilter(*np.array([[1 - pole, 0], [1, -pole]], np.float32), sound) if pole > 0.1 else sound
    )
