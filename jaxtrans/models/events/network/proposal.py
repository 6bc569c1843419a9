"""Running the network over a recording, and keeping what it says in little memory."""

from collections.abc import Iterable
from itertools import compress
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Int8

from jaxtrans.audio.chunks import Chunk, chunks
from jaxtrans.audio.recording import Recording
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.music.instruments import TIMBRES
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.core.runtime.devices import map_batched, resident
from jaxtrans.core.runtime.executables import kept
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.core.runtime.progress import track
from jaxtrans.models.events.network.architecture import REACH_STEPS, Network, Output, Planes
from jaxtrans.models.events.network.features import FRAMES_PER_STEP, HOP, PADDING, analyse

CHUNK_STEPS = 256 + 2 * REACH_STEPS
_SILENCE = 2e-3  # of the recording's level, from peak to peak; the network hears nothing so faint
IMPOSSIBLE = -128  # as a stored onset, where the user has ruled one out

# Every output is kept in a byte, as a whole number of these units.
PER_LOGIT = 8
_PER_UNIT = Planes._make([PER_LOGIT] * len(Planes._fields))._replace(force=80, bend=50)
_LOWEST = -127
_DENSE = ("onset", "offset", "sounding")  # the other outputs mean nothing where no note sounds
_FAINTEST_LOGIT = -3.5  # of sounding, or of an onset, at which the others are kept


class Stored(NamedTuple):
    """The network's output in bytes. A timbre is counted down from the likeliest."""

    planes: Int8[AnyArray, "plane frame key"]
    timbre: Int8[AnyArray, "timbre step key"]
    pedal: Float[AnyArray, " step"]

    @classmethod
    def silence(cls, steps: int) -> "Stored":
        shape = len(Planes._fields), FRAMES_PER_STEP * steps, NUM_KEYS
        timbre = np.zeros((len(TIMBRES), steps, NUM_KEYS), np.int8)
        return cls(np.full(shape, _LOWEST, np.int8), timbre, np.full(steps, _LOWEST / PER_LOGIT))

    def cut(self, steps: slice) -> "Stored":
        frames = slice(FRAMES_PER_STEP * steps.start, FRAMES_PER_STEP * steps.stop)
        return Stored(self.planes[:, frames], self.timbre[:, steps], self.pedal[steps])


class Proposal:
    """The network's output for a whole recording, at about 1 MB a minute.

    Attributes:
        dense: Onset, offset and sounding, for every key and frame.
        cells: In rising order, ``step * NUM_KEYS + key`` wherever a note may be sounding.
        pedal: The log odds that the sustain pedal is down, at each step.
    """

    def __init__(self, pieces: Iterable[Stored], num_steps: int, *, whole: bool = False) -> None:
        """With ``whole``, no cell that has any details is dropped."""
        self.num_steps, self.num_frames = num_steps, FRAMES_PER_STEP * num_steps
        self.dense = np.zeros((len(_DENSE), self.num_frames, NUM_KEYS), np.int8)
        self.pedal = np.zeros(num_steps, np.float32)
        cells, details, timbres, start = [], [], [], 0
        for planes, timbre, pedal in pieces:
            stop = start + len(pedal)
            self.dense[:, FRAMES_PER_STEP * start : FRAMES_PER_STEP * stop] = planes[: len(_DENSE)]
            self.pedal[start:stop] = pedal
            by_step = planes.reshape(len(planes), -1, FRAMES_PER_STEP, NUM_KEYS)
            loudest = np.maximum(by_step[0], by_step[2]).max(axis=1)
            detailed = whole and by_step[len(_DENSE) :].any(axis=(0, 2))
            step, key = np.nonzero((loudest > PER_LOGIT * _FAINTEST_LOGIT) | detailed)
            cells.append((start + step) * NUM_KEYS + key)
            details.append(by_step[len(_DENSE) :, step, :, key])
            timbres.append(timbre[:, step, key].T)
            start = stop
        self.cells = np.concatenate(cells)
        # A last row of zeros stands for every cell that was not kept.
        self._details, self._timbres = (
            np.concatenate([*rows, np.zeros((1, *rows[0].shape[1:]), np.int8)])
            for rows in (details, timbres)
        )

    @classmethod
    def of(cls, output: Output, steps: int) -> "Proposal":
        """The inverse of ``output``, for its first ``steps``."""
        stored = _stored(jax.device_get(output), np)
        return cls([stored.cut(slice(0, steps))], steps, whole=True)

    def values(self, plane: str, keys: np.ndarray | int, frames: np.ndarray) -> np.ndarray:
        """One output at any keys and frames. Off the edges, nothing starts, ends or sounds."""
        index = Planes._fields.index(plane)
        if plane in _DENSE:
            inside = (keys >= 0) & (keys < NUM_KEYS) & (frames >= 0) & (frames < self.num_frames)
            stored = np.where(inside, self.dense[index][frames * inside, keys * inside], _LOWEST)
        else:
            rows = self._rows(keys, frames // FRAMES_PER_STEP)
            stored = self._details[rows, index - len(_DENSE), frames % FRAMES_PER_STEP]
        return stored.astype(np.float32) / _PER_UNIT[index]

    def chances(self, plane: str, keys: np.ndarray | int, frames: np.ndarray) -> np.ndarray:
        return sigmoid(self.values(plane, keys, frames))

    def timbres(self, keys: np.ndarray, steps: np.ndarray) -> Float[np.ndarray, "*cell timbre"]:
        """The chance of each of ``TIMBRES``."""
        weights = np.exp(self._timbres[self._rows(keys, steps)].astype(np.float32) / PER_LOGIT)
        return weights / weights.sum(axis=-1, keepdims=True)

    def lower_onsets(self, keys: np.ndarray, frames: np.ndarray, nats: np.ndarray) -> None:
        lowered = self.dense[0, frames, keys] - np.round(PER_LOGIT * nats)
        self.dense[0, frames, keys] = np.maximum(lowered, _LOWEST)

    def sustain(self, keys: np.ndarray, first: int, last: int) -> None:
        """Between two frames, let nothing start or end on these keys, which sound as before."""
        self.dense[:2, first:last, keys] = _LOWEST
        self.dense[2][first:last, keys] = self.dense[2][first - 1, keys]

    def filter_bends(self, taps: Float[np.ndarray, " tap"]) -> None:
        """Convolve each key's contour by step. Taps that fall where it is unknown are left out."""
        step, key = np.divmod(self.cells, NUM_KEYS)
        order = np.lexsort((step, key))
        place, index = (
            (key * (self.num_steps + len(taps)) + step)[order],
            Planes._fields.index("bend"),
        )
        bends = self._details[order, index - len(_DENSE)].astype(np.float32)
        total, weight = np.zeros_like(bends), np.zeros((len(bends), 1), np.float32)
        for shift, tap in enumerate(taps, -(len(taps) // 2)):
            there = np.float32(tap) * (np.roll(place, -shift) == place + shift)[:, None]
            total, weight = total + there * np.roll(bends, -shift, axis=0), weight + there
        self._details[order, index - len(_DENSE)] = np.round(taps.sum() * total / weight)

    def bend(self, start: int, steps: int) -> Float[np.ndarray, "step key"]:
        """The contour on each key at the middle of these steps; flat where nothing sounds."""
        span = np.searchsorted(self.cells, [start * NUM_KEYS, (start + steps) * NUM_KEYS])
        step, key = np.divmod(self.cells[slice(*span)], NUM_KEYS)
        bend = np.zeros((steps, NUM_KEYS), np.float32)
        bend[step - start, key] = self.values("bend", key, FRAMES_PER_STEP * step + 1)
        return bend

    def output(self, start: int, steps: int) -> Output:
        """These steps in full again. An onset that was ruled out has no chance at all."""
        keys, step = np.arange(NUM_KEYS), start + np.arange(steps)
        frames = FRAMES_PER_STEP * start + np.arange(FRAMES_PER_STEP * steps)[:, None]
        planes = Planes(*(self.values(plane, keys, frames) for plane in Planes._fields))
        planes.onset[planes.onset == IMPOSSIBLE / PER_LOGIT] = -1e4
        timbre = np.log(np.moveaxis(self.timbres(keys, step[:, None]), -1, 0))
        return Output(planes, timbre, self.pedal.take(step, mode="clip"))

    def _rows(self, keys: np.ndarray | int, steps: np.ndarray) -> Int[np.ndarray, "*cell"]:
        wanted = steps * NUM_KEYS + keys
        rows = np.searchsorted(self.cells, wanted)
        kept = len(self.cells) and self.cells.take(rows, mode="clip") == wanted
        return np.where(kept, rows, len(self.cells))


def sigmoid(logits: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-np.maximum(logits, -80)))  # the least that float32 can take


def propose(network: Network, recording: Recording, chunk_steps: int = CHUNK_STEPS) -> Proposal:
    """Chunks overlap by the network's reach, so the result is the same wherever they are cut."""
    step, tuning_cents = FRAMES_PER_STEP * HOP, np.float32(recording.tuning_cents)
    steps = -(-recording.num_samples // step)
    pieces = chunks(steps, chunk_steps, REACH_STEPS)

    def samples(chunk: Chunk) -> Float[np.ndarray, " sample"]:
        return recording.read(chunk.start * step - PADDING, chunk.size * step + 2 * PADDING)

    audible = [np.ptp(samples(chunk)) > _SILENCE for chunk in pieces]
    items = ((samples(chunk), tuning_cents) for chunk in compress(pieces, audible))
    heard = map_batched(kept(listen), resident(network), items)
    stored = (
        (next(heard) if sounds else Stored.silence(chunk.size)).cut(chunk.own)
        for chunk, sounds in zip(track(pieces, "Listening"), audible, strict=True)
    )
    return Proposal(stored, steps)


@precise()
def listen(network: Network, audio: tuple[Float[AnyArray, " sample"], AnyArray]) -> Stored:
    """``audio`` is the samples, and their tuning in cents."""
    return _stored(network(analyse(*audio)))


def _stored(output: Output, xp: ModuleType = jnp) -> Stored:
    def in_bytes(values: AnyArray) -> AnyArray:
        return xp.clip(xp.round(values), _LOWEST, -_LOWEST).astype(xp.int8)

    planes = xp.stack([in_bytes(a * b) for a, b in zip(output.planes, _PER_UNIT, strict=True)])
    timbre = in_bytes(PER_LOGIT * (output.timbre - output.timbre.max(axis=0)))
    return Stored(planes, timbre, output.pedal)
