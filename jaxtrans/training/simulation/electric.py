"""Synthesisers, and guitars through an overdriven amplifier."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.music.pitch import pitch_to_hz
from jaxtrans.models.events.network.supervision import Label
from jaxtrans.training.simulation.scores import Cue
from jaxtrans.training.simulation.takes import CLIP_SAMPLES, Take, add, darken, log_uniform

_MOST_PARTIALS = 40
_HIGHEST_PARTIAL_HZ = 7500


def play_synth(rng: Generator, events: Sequence[Cue]) -> Take:
    """Exact harmonics behind a plain gate, from a sine to a buzz, with vibrato or tremolo."""
    sound, played = np.zeros(CLIP_SAMPLES, np.float32), []
    slope, count = rng.uniform(0.2, 2.0), rng.choice([1, 4, 10, 24, _MOST_PARTIALS, _MOST_PARTIALS])
    decay = 0.0 if rng.random() < 0.4 else log_uniform(rng, 0.5, 6)
    vibrato = rng.uniform(0.1, 1.3) * (rng.random() < (0.1 if decay else 0.5))
    tremolo, wobble_hz = rng.uniform(0, 0.5) * (rng.random() < 0.15), rng.uniform(4.5, 7)
    attack_s, release_s = log_uniform(rng, 0.002, 0.03), log_uniform(rng, 0.005, 0.05)
    darkening, phases = rng.uniform(0, 0.8), rng.random((_MOST_PARTIALS, 1), np.float32)
    for onset_s, offset_s, pitch, force, _ in events:
        time_s = np.arange(max(1, round(min(offset_s - onset_s, 4) * RATE_HZ))) / RATE_HZ
        wobble = np.sin(2 * np.pi * wobble_hz * time_s)
        contour = pitch + vibrato * wobble
        cycles = (np.cumsum(pitch_to_hz(contour) / RATE_HZ) % 1).astype(np.float32)
        highest = np.clip(_HIGHEST_PARTIAL_HZ // pitch_to_hz(pitch + vibrato), 1, count)
        number = np.arange(1, highest + 1, dtype=np.float32)[:, None]
        nats = np.minimum(number**darkening * (decay * time_s).astype(np.float32), 20)
        waves = np.sin(np.float32(2 * np.pi) * (number * cycles + phases[: len(number)]))
        tone = np.sum(number**-slope * np.exp(-nats) * waves, axis=0)
        gate = np.minimum(1, np.minimum(time_s / attack_s, time_s[::-1] / release_s))
        add(sound, force**2 * gate * (1 + tremolo * wobble) * tone, onset_s)
        audible_s = min(time_s[-1], 5 / (decay or 1e-3))
        played.append(
            Label(
                onset_s, onset_s + audible_s, pitch, force, (onset_s + time_s[::80], contour[::80])
            )
        )
    return Take(sound, played, not decay, "electric_piano" if decay else "organ")


def play_synth_bass(rng: Generator, events: Sequence[Cue]) -> Take:
    """A sine, perhaps saturated, and perhaps decaying from a sharp start like a tuned kick drum."""
    sound, played = np.zeros(CLIP_SAMPLES, np.float32), []
    kick = rng.random() < 0.5
    drop, drop_s = kick * rng.uniform(0, 20), log_uniform(rng, 0.008, 0.05)
    decay = rng.uniform(0.3, 3) if kick else rng.choice([0, 0.7])
    drive = log_uniform(rng, 0.3, 4) if rng.random() < 0.5 else 0.01
    edge_s = log_uniform(rng, 0.003, 0.04)
    for onset_s, offset_s, pitch, force, _ in events:
        time_s = np.arange(max(1, round((offset_s - onset_s) * RATE_HZ))) / RATE_HZ
        hz = pitch_to_hz(pitch + drop * np.exp(-time_s / drop_s))
        edges = np.minimum(1, np.minimum(time_s * (4 if kick else 1), time_s[::-1]) / edge_s)
        tone = np.sin(2 * np.pi * np.cumsum(hz) / RATE_HZ) * np.exp(-decay * time_s)
        add(sound, force * edges * np.tanh(drive * tone) / np.tanh(drive), onset_s)
        played.append(Label(onset_s, offset_s, pitch, force))
    return Take(sound, played, not kick, "electric_bass")


def power_chords(rng: Generator, roots: Sequence[Cue]) -> list[Cue]:
    """Each root with its fifth, and sometimes its octave."""
    intervals = (0, 7, 12) if rng.random() < 0.15 else (0, 7)
    strum_s = rng.uniform(0, 0.01)
    return [
        root._replace(onset_s=root.onset_s + order * strum_s, pitch=root.pitch + interval)
        for root in roots
        for order, interval in enumerate(intervals)
    ]


def overdrive(rng: Generator, take: Take, most: float = 25.0) -> Take:
    """Clipping adds difference tones, so that a fifth sounds the octave under its root."""
    driven = take.sound / (take.sound.std() + 1e-9) * np.float32(log_uniform(rng, most / 16, most))
    bias = np.float32(rng.choice([0, rng.uniform(0, 0.6)]))
    clipped = darken(np.tanh(driven + bias) - np.tanh(bias), rng.uniform(2000, 7000))
    return take._replace(sound=clipped, timbre="electric_guitar")
