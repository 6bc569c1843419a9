"""Play scores on the bank's instruments, with the liberties that players take."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.music.pitch import HIGHEST_KEY, LOWEST_KEY, pitch_to_hz
from jaxtrans.models.events.network.supervision import Label
from jaxtrans.training.bank import OVERSAMPLING, Instrument, Sample
from jaxtrans.training.simulation.scores import CLIP_S, Cue
from jaxtrans.training.simulation.takes import (
    CLIP_SAMPLES,
    Curve,
    Sound,
    Take,
    add,
    burst,
    darken,
    log_uniform,
    shake,
    wander,
)

_OPEN_STRINGS = (40, 45, 50, 55, 59, 64)  # they stir when their neighbours are played
_OVERBLOWN = 74  # the lowest pitch of a flute's second register
_CONTROL = 32  # samples between updates of pitch and gain
_SEMITONES_PER_LAYER = 7  # a sample at the far end of the dynamics is as bad as one this far off


def play_struck(
    rng: Generator, instrument: Instrument, events: Sequence[Cue], *, bends: float = 0.0
) -> Take:
    """Notes that ring until damped, or struck again. ``bends`` is the share that are bent."""
    sound, played = np.zeros(CLIP_SAMPLES, np.float32), []
    piano, guitar = instrument.family == "piano", instrument.family == "guitar"
    warp, stretch = rng.normal(0, 1.5), rng.uniform(0, 0.08) * piano
    damper_s = log_uniform(rng, *((0.025, 0.14) if piano else (0.008, 0.06)))
    extra_decay, dynamics_db = rng.choice([0, 0, 0.5, 1.5]), rng.uniform(28, 46)
    handover_s = log_uniform(rng, 0.012, 0.12 if piano else 0.03)
    detuning = rng.normal(0, rng.choice([0.02, 0.07]), 128)
    treble_db = rng.normal(-1.5, 1.0) * piano  # for each octave over middle C
    layered = len({sample.strength for sample in instrument.samples}) > 2
    for event, again_s in _until_restruck(events):
        skip_s, force = 0.0, float(np.clip(event.force, 0.1, 1))
        sample = _choose(rng, instrument, event.pitch + warp, event.pitch, force)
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
        if guitar:
            pitch += _fret_hand(rng, time_s, length_s > 0.25 and rng.random() < bends)
            skip_s = rng.uniform(0.01, 0.05) * (rng.random() < 0.08)  # hammered on
        gain = np.exp(
            -extra_decay * time_s
            - np.maximum(0, time_s - length_s) / release_s
            - np.maximum(0, time_s - again_s) / handover_s
        ) * np.minimum(1, (time_s + 0.002) / (0.002 + skip_s / 5))
        note = _replay(sample, pitch, gain, skip_s)
        brightness = 5.5 * force + rng.normal(0, 0.3) + 2 * layered  # layers are dark already
        note = darken(note, pitch_to_hz(event.pitch) + 350 * 2**brightness)
        level_db = dynamics_db * (force - 1) + rng.normal(0, 1.2)
        level_db += treble_db * max(0, event.pitch - 60) / 12
        add(sound, note * np.float32(10 ** (level_db / 20)), event.onset_s)
        ring_s = 0.0 if piano else 1.5 * release_s  # a piano's note ends with its key or pedal
        end_s = event.onset_s + min(length_s + ring_s, again_s + 0.02, len(note) / RATE_HZ)
        contour = event.onset_s + time_s, pitch
        played.append(Label(event.onset_s, end_s, event.pitch, force, contour, event.release_s))
        if guitar and rng.random() < 0.2:  # a finger lifts or lands
            add(sound, burst(rng, 0.03) * 10 ** (level_db / 20 - rng.uniform(1.2, 2.2)), end_s)
        if guitar and rng.random() < 0.15:
            stirred = _open_string(rng, instrument, gain * np.minimum(1, time_s / 0.02))
            add(sound, stirred * 10 ** ((level_db - rng.uniform(18, 32)) / 20), event.onset_s)
    return Take(sound, played, False, instrument.timbre)


def play_held(rng: Generator, instrument: Instrument, events: Sequence[Cue]) -> Take:
    """One line, blown or bowed: slurred, tongued or detached, with swells, scoops and vibrato."""
    sound, played = np.zeros(CLIP_SAMPLES, np.float32), []
    bowed = instrument.family == "bowed"
    warp, slurs, sharp = rng.normal(0, 1.2), rng.uniform(0.1, 0.9), rng.normal(0, 0.07)
    plain = instrument.family == "held"  # has no vibrato of its own, so can take the widest
    chances = [0.2, 0.28, 0.42, 0.08, 0.02] if bowed else [0.58, 0.28, 0.08, 0.04, 0.02]
    vibrato = rng.choice(
        [0, 0.1, 0.25, 0.55, 1.05], p=[0.3, 0.1, 0.1, 0.1, 0.4] if plain else chances
    )
    flute, breathiness_db = instrument.timbre == "flute", rng.uniform(-32, -13)
    ring_s, before = rng.uniform(0.015, 0.09 if bowed else 0.035), None
    for event, after in zip(events, [*events[1:], None], strict=False):
        sample = _choose(rng, instrument, event.pitch + warp, event.pitch, event.force)
        if sample is None or event.onset_s > CLIP_S:
            continue
        joined = before is not None and abs(event.onset_s - before.offset_s) < 0.03
        slurred = joined and rng.random() < slurs and before and before.pitch != event.pitch
        length_s = event.offset_s - event.onset_s
        if after and abs(after.onset_s - event.offset_s) < 0.03:
            gap_s = rng.uniform(0.015, 0.07) if after.pitch == event.pitch else rng.uniform(0, 0.03)
            gap_s *= min(1, length_s / 0.2) * (0.6 if bowed else 1)
            length_s = after.onset_s - event.onset_s - gap_s
        length_s = max(length_s, 0.05)
        release_s = ring_s * rng.lognormal(0, 0.3)
        time_s = _control_times(length_s + 5 * release_s)
        pitch = event.pitch + sharp + rng.normal(0, 0.07) + wander(rng, time_s, 4, 0.04)
        pitch += vibrato * rng.uniform(0.6, 1.25) * min(1, length_s / 0.35) * shake(rng, time_s)
        if slurred and before and abs(before.pitch - event.pitch) < 6 and rng.random() < 0.25:
            pitch += (before.pitch - event.pitch) / 2 * np.exp(-time_s / rng.uniform(0.005, 0.035))
        else:
            pitch += rng.normal(-0.08, 0.2) * np.exp(-time_s / rng.uniform(0.02, 0.08))
        rise_s = rng.uniform(0.008, 0.07) if slurred else log_uniform(rng, 0.004, 0.135)
        skip_s = rng.uniform(0.08, 0.4) if slurred else rng.choice([0, 0, rng.uniform(0, 0.15)])
        if length_s < 0.2:  # a quick note is started quickly
            rise_s, skip_s = min(rise_s, length_s / 3), max(skip_s, rng.uniform(-0.05, 0.15))
        swell = wander(rng, time_s, 2.5, 0.2) + rng.normal(-0.1, 0.5) * np.minimum(time_s, 1)
        tremolo = rng.choice([0, 0.1, 0.35], p=[0.35, 0.3, 0.35] if flute else [0.6, 0.33, 0.07])
        swell += tremolo * min(1, length_s / 0.35) * shake(rng, time_s)
        taper_s = rng.uniform(0.04, 0.25)
        swell -= rng.exponential(0.4) * np.clip((time_s - length_s) / taper_s + 1, 0, 1)
        gain = np.exp(swell - np.maximum(0, time_s - length_s) / release_s)
        note = _replay(sample, pitch, gain * np.minimum(1, time_s / rise_s), skip_s)
        note = darken(note, pitch_to_hz(event.pitch) + 800 * 2 ** (4 * event.force))
        level = 10 ** ((28 * (event.force - 1) + rng.normal(0, 1.5)) / 20)
        body = note[: round(length_s * RATE_HZ)]
        add(sound, note * np.float32(0.25 * level / (body.std() + 1e-3)), event.onset_s)
        if flute and event.pitch >= _OVERBLOWN and rng.random() < 0.75:
            undertone = _lower_modes(rng, sample, pitch, gain * np.minimum(1, time_s / 0.015))
            undertone *= 0.25 * level * 10 ** ((breathiness_db + rng.normal(0, 4)) / 20)
            add(sound, undertone, event.onset_s)
        if rng.random() < 0.4:  # bow, tongue or key
            noise = burst(rng, rng.uniform(0.01, 0.05)) * level * 10 ** rng.uniform(-2.5, -1.2)
            add(sound, noise, event.onset_s - rng.uniform(0, 0.02))
        end_s = event.onset_s + min(length_s + 1.3 * release_s, len(note) / RATE_HZ)
        onset_s, contour = event.onset_s + _speaks_s(body), (event.onset_s + time_s, pitch)
        played.append(Label(onset_s, end_s, event.pitch, event.force, contour))
        before = event
    return Take(sound, played, True, instrument.timbre)


def play_steady(rng: Generator, instrument: Instrument, events: Sequence[Cue]) -> Take:
    """Chords on an organ or a sampled choir: each note as recorded, from its key to its release."""
    sound, played = np.zeros(CLIP_SAMPLES, np.float32), []
    release_s, warp = log_uniform(rng, 0.015, 0.2), rng.normal(0, 1)
    for event, _ in _until_restruck(events):
        if sample := _choose(rng, instrument, event.pitch + warp, event.pitch, event.force):
            length_s = max(0.08, event.offset_s - event.onset_s - 0.05)
            time_s = _control_times(length_s + 5 * release_s)
            gain = np.exp(-np.maximum(0, time_s - length_s) / release_s)
            note = _replay(sample, np.full_like(time_s, event.pitch), gain, 0.0)
            add(sound, note * np.float32(rng.lognormal(0, 0.2)), event.onset_s)
            end_s = event.onset_s + min(length_s + 0.04, len(note) / RATE_HZ)
            played.append(Label(event.onset_s + 0.01, end_s, event.pitch, 0.6))
    return Take(sound, played, True, instrument.timbre)


def _lower_modes(rng: Generator, sample: Sample, pitch: Curve, gain: Curve) -> Sound:
    """The breath stirs the modes under the one that a flute is overblown to. Of about unit power.

    They ring unsteadily, out of tune with the note, and most of all as it starts.
    """
    time_s = np.arange(len(gain)) * _CONTROL / RATE_HZ
    mode = 2 if pitch[0] < _OVERBLOWN + 12 else rng.choice([3, 4])
    lower = pitch + 12 * np.log2(rng.integers(1, mode) / mode) + rng.normal(0, 0.25)
    unsteadiness = rng.uniform(0.1, 1)
    lower = lower + wander(rng, time_s, 60, 0.6 * unsteadiness)
    lasting = rng.uniform(0, 1)
    gain = gain * (lasting + 2 * (1 - lasting) * np.exp(-time_s / rng.uniform(0.03, 0.12)))
    gain = gain * np.exp(wander(rng, time_s, 45, 0.7 * unsteadiness))
    if rng.random() < 0.3:
        return 4 * _replay(sample, lower, gain, 0.1)
    cycles = np.cumsum(np.repeat(pitch_to_hz(lower), _CONTROL)) / RATE_HZ
    return (np.repeat(gain, _CONTROL) * np.sin(2 * np.pi * cycles)).astype(np.float32)


def _speaks_s(note: Sound) -> float:
    """A held note is heard to start once it has grown to within 8 dB of its early peak."""
    power = np.convolve(note[: RATE_HZ // 4] ** 2, np.ones(160), "same") if len(note) else [0]
    return float(np.argmax(power >= 0.16 * np.max(power)) / RATE_HZ)


def _fret_hand(rng: Generator, time_s: Curve, bent: bool) -> Curve:
    """In semitones: a hard pluck starts sharp, and some notes are bent, shaken or slid from."""
    pitch = rng.exponential(0.06) * np.exp(-time_s / 0.1)
    kind = rng.random()
    if bent:
        start_s, climb_s = rng.uniform(0.03, 0.25), log_uniform(rng, 0.07, 0.6)
        turns_s = np.cumsum([start_s, climb_s, rng.exponential(1.0), climb_s])
        pitch += rng.choice([0.5, 1, 2, 2]) * np.interp(time_s, turns_s, [0, 1, 1, 0])
    elif kind < 0.06:
        pitch += rng.uniform(0.05, 0.3) * shake(rng, time_s)
    elif kind < 0.1:
        pitch += rng.uniform(-0.7, 0.3) * np.exp(-time_s / 0.05)
    return pitch


def _open_string(rng: Generator, guitar: Instrument, gain: Curve) -> Sound:
    pitch = int(rng.choice(_OPEN_STRINGS))
    string = _choose(rng, guitar, pitch, pitch, 0.3)
    if string is None:
        return np.zeros(1, np.float32)
    return darken(_replay(string, np.full_like(gain, pitch), gain, 0.05), 400)


def _until_restruck(events: Sequence[Cue]) -> list[tuple[Cue, float]]:
    """Each audible event, cut short where its key next sounds, with the time of that stroke."""
    following: dict[int, float] = {}
    pairs = []
    for event in sorted(events, reverse=True):
        again_s = following.get(event.pitch, np.inf)
        if again_s - event.onset_s > 0.06 and event.onset_s < CLIP_S:
            following[event.pitch] = event.onset_s
            pairs.append((event._replace(offset_s=min(event.offset_s, again_s)), again_s))
    return pairs


def _choose(
    rng: Generator, instrument: Instrument, near: float, pitch: int, force: float
) -> Sample | None:
    """A sample for ``pitch`` from ``near``. Replaying from further off resizes the instrument."""
    roots, strengths = np.array([(each.pitch, each.strength) for each in instrument.samples]).T
    distance = np.abs(roots - near) + _SEMITONES_PER_LAYER * np.abs(strengths - force)
    index = np.argmin(distance + rng.uniform(0, 1.6, len(roots)))
    playable = LOWEST_KEY <= pitch <= HIGHEST_KEY and abs(roots[index] - pitch) < 8
    return instrument.samples[index] if playable else None


def _control_times(duration_s: float) -> Curve:
    return np.arange(int(np.clip(duration_s, 0.06, 5) * RATE_HZ / _CONTROL)) * _CONTROL / RATE_HZ


def _replay(sample: Sample, pitch: Curve, gain: Curve, skip_s: float) -> Sound:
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
