"""What the network should say of labelled audio, and the loss that teaches it to.

Training from simulation and ``learn`` both use this.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, Int8

from jaxtrans.audio.spectrogram import BINS_PER_SEMITONE, NUM_BINS
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.music.instruments import TIMBRES
from jaxtrans.core.music.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.models.events.network.architecture import Network, Output, Planes
from jaxtrans.models.events.network.features import FRAMES_PER_STEP, HOP_S, Spectra

# What each output's error counts for: the seven planes, then timbre and pedal.
LOSS_WEIGHTS = (1.0, 0.35, 0.25, 0.02, 0.04, 0.5, 0.25, 0.05, 0.06)
_UNKNOWN = -1  # as a timbre; a plane or the pedal is NaN where it is unknown
_DB_PER_FORCE = 45.0  # a gain that training applies is taken for harder playing
_SHORTEST_AT_CUT_S = 0.12  # a note that sounds this long into a recording starts with it
_FORCE_SCALE, _BEND_SCALE = 0.1, 0.15  # errors beyond these count only linearly


class Label(NamedTuple):
    """A note exactly as it came to sound.

    Attributes:
        force: From 0 to 1, or NaN if it is unknown.
        contour: Times and fractional pitches, if they are known.
        release_s: When the key came up, if the pedal held the note past that.
    """

    onset_s: float
    offset_s: float
    pitch: int
    force: float
    contour: tuple[Float[np.ndarray, " time"], Float[np.ndarray, " time"]] | None = None
    release_s: float = np.inf


class Targets(NamedTuple):
    planes: Float[AnyArray, "plane frame key"]
    timbre: Int8[AnyArray, "step key"]
    pedal: Float[AnyArray, " step"]


class Example(NamedTuple):
    """The targets cover the keys from ``first_key`` up."""

    spectra: Spectra
    targets: Targets
    first_key: Int[AnyArray, ""]


def blank_targets(frames: int, only_timbre: str | None = None) -> Targets:
    """Silence; or, with ``only_timbre``, unknown notes that all have that timbre."""
    planes = np.full((len(Planes._fields), frames, NUM_KEYS), np.nan, np.float16)
    if only_timbre is None:
        planes[:3] = 0
    steps, timbre = frames // FRAMES_PER_STEP, _timbre_index(only_timbre)
    return Targets(planes, np.full((steps, NUM_KEYS), timbre, np.int8), np.full(steps, np.nan))


def mark(targets: Targets, note: Label, held: float, timbre: str = "") -> None:
    """Write a note in. An onset or offset is shared between its two nearest frames."""
    key, count = note.pitch - LOWEST_KEY, targets.planes.shape[1]
    onset_s = max(note.onset_s, 0) if note.offset_s > _SHORTEST_AT_CUT_S else note.onset_s
    start, stop = onset_s / HOP_S, note.offset_s / HOP_S
    frames = np.arange(max(0, int(start) - 1), min(count, int(stop) + 2))
    if not (0 <= key < NUM_KEYS and len(frames)):
        return
    column = Planes(*targets.planes[:, :, key])
    inside = np.clip(np.minimum(frames - start, stop - frames) + 0.5, 0, 1)
    for plane, value in (
        (column.onset, 1 - np.abs(frames - start)),
        (column.offset, 1 - np.abs(frames - stop)),
        (column.sounding, inside),
    ):
        plane[frames] = np.maximum(plane[frames], value)
    body = frames[inside > 0]
    column.held[body] = held
    column.pressed[body] = np.clip(note.release_s / HOP_S - body + 0.5, 0, 1)
    column.force[frames[np.abs(frames - start) < 1.5]] = note.force
    if note.contour:
        column.bend[body] = np.interp(body * HOP_S, *note.contour) - note.pitch
    targets.timbre[body // FRAMES_PER_STEP, key] = _timbre_index(timbre)


def crop(rng: np.random.Generator, example: Example, steps: int, keys: int) -> Example:
    """A random stretch of time, altered a little, and a range of keys around the notes in it."""
    slack = len(example.spectra.long) - steps
    start = int(np.clip(rng.integers(-slack // 10 - 1, slack + 1), 0, slack))
    in_steps = slice(start, start + steps)
    in_frames = slice(FRAMES_PER_STEP * start, FRAMES_PER_STEP * (start + steps))
    (long, short, surprise), (planes, timbre, pedal), _ = example
    shift, level_db = int(rng.integers(-2, 3)), rng.triangular(-20, 0, 6)
    colour_db = np.interp(np.linspace(0, 8, NUM_BINS), np.arange(9), rng.normal(0, 2.5, 9))
    gain = (10 ** ((level_db + colour_db) / 20)).astype(np.float32)
    views = (long[in_steps], short[in_frames], surprise[in_frames])
    spectra = Spectra(*(gain * _shifted(view, BINS_PER_SEMITONE * shift) for view in views))
    used = np.flatnonzero((planes[2, in_frames][::4] > 0).any(axis=0)) + shift
    centre = (used[0] + used[-1]) / 2 + 2 if len(used) else NUM_KEYS / 2 - 6
    first = int(np.clip(centre - keys / 2 + rng.normal(0, 5), 0, NUM_KEYS - keys))
    columns = np.arange(first, first + keys) - shift
    planes = planes[:, in_frames].take(columns, axis=2, mode="clip").astype(np.float32)
    planes[..., (columns < 0) | (columns >= NUM_KEYS)] = np.nan
    Planes(*planes).force[:] += level_db / _DB_PER_FORCE
    timbre = timbre[in_steps].take(columns, axis=1, mode="clip")
    return Example(spectra, Targets(planes, timbre, pedal[in_steps]), np.array(first))


def loss(
    network: Network,
    example: Example,
    dtype: DTypeLike = jnp.float32,
    weights: Sequence[float] = LOSS_WEIGHTS,
) -> tuple[Float[Array, ""], Float[Array, " output"]]:
    """The error for each frame, in total and for each output. Unknown targets cost nothing."""
    said = network(example.spectra, example.first_key, example.targets.planes.shape[2], dtype)
    each = errors_of(said, example.targets)
    return each @ jnp.array(weights), each


def errors_of(said: Output, targets: Targets) -> Float[Array, " output"]:
    planes, timbre, pedal = targets
    truth, known = Planes(*jnp.nan_to_num(planes)), ~jnp.isnan(planes)
    errors = jnp.stack(
        [
            *map(_cross_entropy, said.planes[:5], truth[:5]),
            _huber(said.planes.force - truth.force, _FORCE_SCALE),
            _huber(said.planes.bend - truth.bend, _BEND_SCALE),
        ]
    )
    # Where the notes are unknown, the timbre is taught wherever the network hears one.
    heard = jax.lax.stop_gradient(jax.nn.sigmoid(said.planes.sounding))
    sounding = jnp.where(Planes(*known).sounding, truth.sounding, heard)[::FRAMES_PER_STEP]
    right = jnp.arange(len(TIMBRES))[:, None, None] == timbre[None]
    surprise = -jnp.sum(right * jax.nn.log_softmax(said.timbre, axis=0), axis=0)
    pedal_error = _cross_entropy(said.pedal, jnp.nan_to_num(pedal)) * ~jnp.isnan(pedal)
    return jnp.append(
        jnp.sum(errors * known, axis=2).mean(axis=1),
        jnp.stack([jnp.sum(surprise * sounding, axis=1).mean(), pedal_error.mean()]),
    )


def _cross_entropy(log_odds: Array, truth: Array) -> Array:
    return jax.nn.softplus(log_odds) - truth * log_odds


def _huber(error: Array, scale: float) -> Array:
    return jnp.sqrt(error**2 + scale**2) - scale


def _timbre_index(timbre: str | None) -> int:
    return TIMBRES.index(timbre) if timbre else _UNKNOWN


def _shifted(rows: np.ndarray, shift: int) -> np.ndarray:
    """Move the last axis up by ``shift``, filling with zeros."""
    padded = np.pad(rows, [(0, 0), (max(shift, 0), max(-shift, 0))])
    return padded[:, max(-shift, 0) :][:, : rows.shape[-1]]
