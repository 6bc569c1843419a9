"""Invented instruments, by additive synthesis, to widen the range of timbres in the bank."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.music.pitch import pitch_to_hz

_TIME_S = np.arange(3 * RATE_HZ, dtype=np.float32) / RATE_HZ


def _partials(pitch: int, stiffness: float) -> tuple[Float[np.ndarray, " partial"], ...]:
    number = np.arange(1.0, 41.0)
    hz = pitch_to_hz(pitch) * number * np.sqrt((1 + stiffness * number**2) / (1 + stiffness))
    return number[hz < 7800], hz[hz < 7800]


def _waves(rng: np.random.Generator, hz: Float[np.ndarray, " k"]) -> Float[np.ndarray, "k sample"]:
    cycles = hz.astype(np.float32)[:, None] * _TIME_S + rng.random((len(hz), 1), np.float32)
    return np.sin(np.float32(2 * np.pi) * (cycles - np.floor(cycles)))


def struck_tones(
    rng: np.random.Generator, pitches: Sequence[int]
) -> list[Float[np.ndarray, " sample"]]:
    """Stiff, beating strings hit at one point, whose upper partials die first."""
    slope, point = rng.uniform(0.4, 1.8), rng.uniform(0.07, 0.3)
    stiffness, damping = 10 ** rng.uniform(-5, -3.2), 10 ** rng.uniform(-0.3, 0.5)
    body_hz, knock = rng.uniform(40, 220), 10 ** rng.uniform(-2, -0.5)
    tones = []
    for pitch in pitches:
        number, hz = _partials(pitch, stiffness * 2 ** (max(pitch - 60, -12) / 9))
        gain = number**-slope * (0.1 + np.abs(np.sin(np.pi * point * number)))
        gain *= rng.lognormal(0, 0.5, len(hz)) / (1 + (body_hz / hz) ** 2)
        rate = (damping * (0.7 + hz / 600) * rng.lognormal(0, 0.3, len(hz))).astype(np.float32)
        decay = np.exp(-np.minimum(rate[:, None] * _TIME_S / 4, 8))
        twin = 0.25 * decay * _waves(rng, hz * (1 + rng.normal(0, 6e-4, len(hz))))
        tone = gain.astype(np.float32) @ (np.square(decay * decay) * _waves(rng, hz) + twin)
        thump = np.convolve(rng.normal(size=len(_TIME_S)), np.hanning(rng.integers(5, 40)), "same")
        tone += knock * np.abs(tone).max() * thump / thump.std() * np.exp(-_TIME_S / 0.015)
        tones.append(tone * np.minimum(1, _TIME_S / 0.002))
    return tones


def held_tones(
    rng: np.random.Generator, pitches: Sequence[int]
) -> list[Float[np.ndarray, " sample"]]:
    """Steady harmonic tones, from a sine to a buzz, some with weak even partials."""
    slope = rng.choice([rng.uniform(0.3, 2.5), 1.0, 8.0], p=[0.7, 0.2, 0.1])
    even, scatter = rng.choice([1.0, 0.1], p=[0.75, 0.25]), rng.choice([0.0, 0.6])
    count = rng.choice([4, 8, 40, 40])
    tones = []
    for pitch in pitches:
        number, hz = _partials(pitch, 0.0)
        gain = number**-slope * np.where(number % 2, 1, even) * rng.lognormal(0, scatter, len(hz))
        tones.append(gain[:count] @ _waves(rng, hz[:count]) * np.minimum(1, _TIME_S / 0.01))
    return tones
