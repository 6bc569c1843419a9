"""Following one pitch through audio that arrives a block at a time."""

from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxtrans.audio.resample import PASSBAND, Resampler
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.pitch import LOWEST_KEY, hz_to_pitch
from jaxtrans.core.runtime.threads import one_blas_thread
from jaxtrans.models.oscillator.line.tables import Tables, tabulate
from jaxtrans.models.oscillator.line.trellis import Steps, advance, silence
from jaxtrans.models.oscillator.parameters import OscillatorParameters
from jaxtrans.models.oscillator.transitions import Transitions
from jaxtrans.priors.generators import Bank

BLOCK_S = 0.01

_MOST_SHARPNESS = 0.03  # half a semitone
_SAME_NOTE = 0.6  # semitones between successive frames
_LAST_GRID: dict[tuple[str, float], "PitchGrid"] = {}


class PitchGrid(NamedTuple):
    """A model's pitches at one tuning, with all that the tracker can work out beforehand."""

    model: OscillatorParameters
    pitches: Float[np.ndarray, " pitch"]
    bank: Bank
    transitions: Transitions
    tables: Tables

    @classmethod
    def build(cls, model: OscillatorParameters, tuning_cents: float = 0.0) -> Self:
        if obstacle := obstacle_to_tracking(model):
            raise JaxtransError(obstacle)
        bank = model.bank(model.rate_hz, tuning_cents)
        pitches, transitions = model.pitches + tuning_cents / 100, model.transitions(model.rate_hz)
        return cls(model, pitches, bank, transitions, tabulate(bank, model.block))


def obstacle_to_tracking(model: OscillatorParameters) -> str | None:
    highest = int(hz_to_pitch(PASSBAND * model.rate_hz / 2) - 0.5)
    if model.lowest_pitch < LOWEST_KEY or model.highest_pitch > highest:
        return (
            f"the pitch range {model.lowest_pitch} to {model.highest_pitch} must lie "
            f"within {LOWEST_KEY} to {highest}"
        )
    if model.block != round(BLOCK_S * model.rate_hz, 6):
        return (
            f"to track pitch, block must be a hundredth of rate_hz, but they are {model.block} "
            f"and {model.rate_hz}"
        )
    return None


@one_blas_thread()
def pitch_grid(model: OscillatorParameters, tuning_cents: float = 0.0) -> PitchGrid:
    """Tables take a second to make, so the last are kept for the next file of a collection."""
    unused = {"line_rules": None, "cleaning": None, "periodicity": None, "live_rules": None}
    key = model.replace(**unused).fingerprint(), tuning_cents
    if (grid := _LAST_GRID.get(key)) is None:
        _LAST_GRID.clear()
        grid = _LAST_GRID[key] = PitchGrid.build(model, tuning_cents)
    return grid._replace(model=model)


class Frames(NamedTuple):
    """One entry for each block. ``pitch`` is a fractional MIDI number, and NaN where mute.

    ``confidence`` is the filtering density's mass on mute, or within a quarter tone of the pitch.
    """

    number: Int[np.ndarray, " frame"]
    pitch: Float[np.ndarray, " frame"]
    confidence: Float[np.ndarray, " frame"]
    power: Float[np.ndarray, " frame"]

    @classmethod
    def join(cls, pieces: list[Self]) -> Self:
        empty = cls(*(np.zeros(0, kind) for kind in (int, float, float, float)))
        return cls(*map(np.concatenate, zip(empty, *pieces, strict=True)))


class Tracker:
    """Each frame is read off the path that is best ``lag`` frames later.

    The kernel always takes ``batch`` blocks at once, so how the audio is cut changes nothing.
    ``power`` is that of the loud passages, if it is known beforehand.
    """

    def __init__(
        self, grid: PitchGrid, rate_hz: float, lag: int, batch: int, power: float = 0
    ) -> None:
        self._grid, self._rate_hz, self._lag, self._batch = grid, rate_hz, lag, batch
        self._resampler = Resampler(rate_hz, grid.model.rate_hz, batch * grid.model.block)
        self._survivors, self._colours = silence(grid.bank, power), grid.model.colours
        self._memory = None if power else grid.model.live_rules.memory
        self._mute = len(self._survivors.log_weight) - 1
        shape = (1, self._mute + 1)
        self._recent = Steps(
            np.zeros(shape), np.full(shape, self._mute), np.zeros(shape), np.zeros(1)
        )
        self._powers = np.zeros(1)
        self._decided = self._fed = 0

    def feed(self, samples: Float[np.ndarray, " sample"]) -> Frames:
        self._fed += len(samples)
        batches = self._resampler.feed(samples).reshape(-1, self._batch, self._grid.model.block)
        return Frames.join([self._advance(blocks) for blocks in batches])

    def finish(self) -> Frames:
        """The frames still undecided, as if silence followed."""
        total = self._fed / self._rate_hz / BLOCK_S
        frames = self.feed(np.zeros(int((self._lag + self._batch + 3) * BLOCK_S * self._rate_hz)))
        return Frames(*(each[frames.number < total] for each in frames))

    def _advance(self, blocks: Float[np.ndarray, "block sample"]) -> Frames:
        grid = self._grid
        self._survivors, steps = advance(
            grid.bank,
            grid.tables,
            grid.transitions,
            grid.model.scoring,
            self._survivors,
            blocks,
            self._colours,
            self._memory,
        )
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
        )
        self._recent = Steps(*(each[count:] for each in recent))
        self._powers, self._decided = powers[count:], self._decided + count
        return frames

    def _pitch(self, places: np.ndarray, sharpness: np.ndarray) -> Float[np.ndarray, " frame"]:
        """Between the grid's pitches, by how the phases turned over three frames of one note."""
        pitches = self._grid.pitches
        sharpness = sharpness.clip(-_MOST_SHARPNESS, _MOST_SHARPNESS)
        exact = pitches[places % len(pitches)] + 12 * np.log2(1 + sharpness)
        same = (np.abs(exact - exact[1]) < _SAME_NOTE) & (places != self._mute)
        mean = (exact * same).sum(axis=0) / same.sum(axis=0).clip(1)
        return np.where(places[1] == self._mute, np.nan, mean)

    def _mass(self, places: np.ndarray, log_weight: np.ndarray) -> Float[np.ndarray, " frame"]:
        pitch = np.append(np.tile(self._grid.pitches, 2), -1)
        weight = np.exp(log_weight.clip(-50))
        return (weight * (np.abs(pitch - pitch[places, None]) < 0.5)).sum(1) / weight.sum(1)
