"""What every simulated player returns, and the small signals that they all use."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float
from numpy.random import Generator
from scipy.signal import lfilter

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.models.events.network.supervision import Label
from jaxtrans.training.simulation.scores import CLIP_S

CLIP_SAMPLES = round(CLIP_S * RATE_HZ)

Sound = Float[np.ndarray, " _sample"]
Curve = Float[np.ndarray, " _time"]
Item = TypeVar("Item")


class Stroke(NamedTuple):
    """On the drum with this General MIDI ``key``. ``force`` runs from 0 to 1."""

    time_s: float
    key: int
    force: float


class Doubt(NamedTuple):
    """A span of a real recording in which a key's labels are unknown; every key's, with no pitch.

    Unless it covers ``onsets``, it is only unknown how long the notes there last.
    """

    start_s: float
    stop_s: float
    pitch: int | None
    onsets: bool = True


class Take(NamedTuple):
    """One player's sound, and its notes or strokes.

    ``timbre`` is one of the network's, or empty. In a band, ``part`` is one of ``band.PARTS``.
    ``pedal`` is None where it is unknown.
    """

    sound: Sound
    notes: list[Label]
    held: bool
    timbre: str = ""
    pedal: tuple[tuple[float, float], ...] | None = ()
    part: str = ""
    strokes: tuple[Stroke, ...] = ()
    doubts: Sequence[Doubt] = ()


def any_of(rng: Generator, items: Sequence[Item]) -> Item:
    return items[int(rng.integers(len(items)))]


def add(mix: Sound, sound: Sound, onset_s: float) -> None:
    start = round(onset_s * RATE_HZ)
    inside = sound[max(0, -start) : max(0, len(mix) - start)]
    mix[max(0, start) : max(0, start) + len(inside)] += inside


def burst(rng: Generator, decay_s: float) -> Sound:
    count = round(4 * decay_s * RATE_HZ)
    noise = darken(rng.standard_normal(count, np.float32), 2 ** rng.uniform(7, 13))
    return noise / noise.std() * np.exp(-np.linspace(0, 4, count))


def darken(sound: Sound, cutoff_hz: float) -> Sound:
    pole = np.exp(-2 * np.pi * cutoff_hz / RATE_HZ)
    return (
        lfilter(*np.array([[1 - pole, 0], [1, -pole]], np.float32), sound) if pole > 0.1 else sound
    )


def wander(rng: Generator, time_s: Curve, rate_hz: float, spread: float) -> Curve:
    """Slow random drift."""
    knots = rng.normal(0, spread, int(time_s[-1] * rate_hz) + 3)
    return np.interp(time_s * rate_hz + rng.random(), np.arange(len(knots)), knots)


def shake(rng: Generator, time_s: Curve) -> Curve:
    """Unit vibrato, which mostly grows in after the attack."""
    cycles = rng.uniform(4.5, 7.2) * time_s + wander(rng, time_s, 2, 0.1) + rng.random()
    return np.sin(2 * np.pi * cycles) * np.minimum(1, time_s / max(0.01, rng.uniform(-0.1, 0.4)))


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
