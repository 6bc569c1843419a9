"""Following one pitch through audio that arrives a block at a time."""

from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtrans.audio.resample import Resampler
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.pitch import LOWEST_KEY
from jaxtrans.models.oscillator.tables import Tables, tabulate
from jaxtrans.models.oscillator.trellis import Rules, Steps, advance, silence
from jaxtrans.priors.generators import Allowance, Bank, Instrument
from jaxtrans.priors.scoring import Scoring

RATE_HZ = 8000
BLOCK = 80
BLOCK_S = BLOCK / RATE_HZ
SCORING = Scoring(floor=1e-4, weight=0.15)

_HIGHEST_PITCH = 104  # the last that the rate can carry
_GRID = 0.2  # semitones
_AGES = 2  # a third table changed nothing that was measured
_ALLOWANCE = Allowance(
    15, width_hz=3, width_ratio=0.006, corner_hz=800, noise=0.01, rumble=0.3, brightness=0.06
)
_SWITCHES_PER_S = 0.01
_DRIFT = np.exp(-np.abs(np.arange(-3, 4)) * _GRID / 0.12)
_DISTANCES = _GRID * np.arange(30)
# Unless a step of up to a fourth is cheap, the pitch slides through it. An octave must stay dear.
_SLUR = 13.0 * ((_DISTANCES > 0.7) & (_DISTANCES < 5.5))
_RULES = Rules(np.log(_DRIFT / _DRIFT.sum()), np.array([0, 0.9]), SCORING, 0.999, _SLUR)


class Grid(NamedTuple):
    """A fine grid of pitches, with its generators and their gains."""

    pitches: Float[np.ndarray, " pitch"]
    bank: Bank
    tables: Tables

    @classmethod
    def build(cls, instrument: Instrument, lowest_pitch: int, highest_pitch: int) -> Self:
        if not LOWEST_KEY <= lowest_pitch <= highest_pitch <= _HIGHEST_PITCH:
            raise JaxtransError(
                f"the pitch range {lowest_pitch} to {highest_pitch} must rise, "
                f"within {LOWEST_KEY} to {_HIGHEST_PITCH}"
            )
        pitches = np.arange(lowest_pitch - 2 * _GRID, highest_pitch + 2.5 * _GRID, _GRID)
        bank = instrument.tolerant_bank(pitches, RATE_HZ, _SWITCHES_PER_S, _ALLOWANCE)
        return cls(pitches, bank, tabulate(bank, BLOCK, _AGES))


class Frames(NamedTuple):
    """One entry for each block. ``pitch`` is a fractional MIDI number, and NaN where mute.

    ``confidence`` is the filtering density's mass on mute, or within a quarter tone of the pitch.
    """

    number: Int[np.ndarray, " frame"]
    pitch: Float[np.ndarray, " frame"]
    confidence: Float[np.ndarray, " frame"]
    power: Float[np.ndarray, " frame"]
    onset: Bool[np.ndarray, " frame"]

    @classmethod
    def join(cls, pieces: list[Self]) -> Self:
        empty = cls(*(np.zeros(0, kind) for kind in (int, float, float, float, bool)))
        return cls(*map(np.concatenate, zip(empty, *pieces, strict=True)))


class Tracker:
    """Each frame is read off the path that is best ``lag`` frames later.

    The kernel always takes ``batch`` blocks at once, so how the audio is cut changes nothing.
    ``power`` is that of the loud passages, if it is known beforehand.
    """

    def __init__(self, grid: Grid, rate_hz: float, lag: int, batch: int, power: float = 0) -> None:
        self._grid, self._rate_hz, self._lag, self._batch = grid, rate_hz, lag, batch
        self._resampler = Resampler(rate_hz, RATE_HZ, batch * BLOCK)
        self._survivors = silence(grid.tables, power)
        self._mute = len(self._survivors.log_weight) - 1
        shape = (1, self._mute + 1)
        self._recent = Steps(
            np.zeros(shape), np.full(shape, self._mute), np.zeros(shape), np.zeros(1)
        )
        self._powers = np.zeros(1)
        self._decided = self._fed = 0

    def feed(self, samples: Float[np.ndarray, " sample"]) -> Frames:
        self._fed += len(samples)
        batches = self._resampler.feed(samples).reshape(-1, self._batch, BLOCK)
        return Frames.join([self._advance(blocks) for blocks in batches])

    def finish(self) -> Frames:
        """The frames still undecided, as if silence followed."""
        total = self._fed / self._rate_hz / BLOCK_S
        frames = self.feed(np.zeros(int((self._lag + self._batch + 3) * BLOCK_S * self._rate_hz)))
        return Frames(*(each[frames.number < total] for each in frames))

    def _advance(self, blocks: Float[np.ndarray, "block sample"]) -> Frames:
        grid = self._grid
        self._survivors, steps = advance(grid.bank, grid.tables, _RULES, self._survivors, blocks)
        recent = jax.tree.map(lambda *each: np.concatenate(each), self._recent, steps)
        powers = np.append(self._powers, (blocks**2).mean(axis=1))
        count = max(0, len(powers) - 1 - self._lag)
        rows = 1 + np.arange(count)  # row 0 is the last frame decided
        trail = [recent.log_weight[rows + self._lag].argmax(axis=1)]
        for ahead in range(self._lag, -1, -1):
            trail.append(recent.parent[rows + ahead, trail[-1]])
        places = np.stack(trail[:-4:-1])  # at the frame before each, at it, and after it
        frames = Frames(
            self._decided + np.arange(count),
            self._pitch(places, recent.sharpness[rows + np.arange(-1, 2)[:, None], places]),
            self._mass(places[1], recent.log_weight[rows]),
            powers[rows],
            places[1] < len(grid.pitches),
        )
        self._recent = Steps(*(each[count:] for each in recent))
        self._powers, self._decided = powers[count:], self._decided + count
        return frames

    def _pitch(self, places: np.ndarray, sharpness: np.ndarray) -> Float[np.ndarray, " frame"]:
        """Between the grid's pitches, by how the phases turned over three frames of one note."""
        pitches = self._grid.pitches
        exact = pitches[places % len(pitches)] + 12 * np.log2(1 + sharpness.clip(-0.03, 0.03))
        same = (np.abs(exact - exact[1]) < 0.6) & (places != self._mute)
        mean = (exact * same).sum(axis=0) / same.sum(axis=0).clip(1)
        return np.where(places[1] == self._mute, np.nan, mean)

    def _mass(self, places: np.ndarray, log_weight: np.ndarray) -> Float[np.ndarray, " frame"]:
        pitch = np.append(np.tile(self._grid.pitches, _AGES), -1)
        weight = np.exp(log_weight.clip(-50))
        return (weight * (np.abs(pitch - pitch[places, None]) < 0.5)).sum(1) / weight.sum(1)
