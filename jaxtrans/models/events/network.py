"""The amortised proposal: a small network that says where notes might start, sound and end.

It treats every key alike, and is all shifts and matrix products. Channels lead each array, so that
mixing channels and mixing keys both need no transpose.
"""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrans.audio.spectrogram import BINS_PER_SEMITONE, NUM_BINS
from jaxtrans.core.pitch import NUM_KEYS
from jaxtrans.models.events.features import FLOOR, FRAMES_PER_STEP, Spectra

WIDTH = 64
HIDDEN = 48
SHARED = 16  # channels that keys show to each other
DILATIONS = (1, 2, 4, 1, 8, 2)
REACH_STEPS = sum(DILATIONS) + 1  # how far an output looks, each way

# The multiples of a key's fundamental that it sees in each view of the spectra.
_WIDE = (
    1 / 3,
    1 / 2,
    2 / 3,
    2 ** (-1 / 12),
    1,
    2 ** (1 / 12),
    3 / 2,
    2,
    5 / 2,
    3,
    4,
    5,
    6,
    7,
    8,
    9,
    10,
)
_NARROW = (1 / 2, 1, 3 / 2, 2, 3, 4, 5, 6, 7, 8)
_VIEWS = ((_WIDE, 1), (_NARROW, 4), (_NARROW[:7], 2))  # with the number of channels in each
_INPUTS = BINS_PER_SEMITONE * sum(len(multiples) * count for multiples, count in _VIEWS)
_MARGIN = 48  # semitones of silence around the spectra


class Logits(NamedTuple):
    """``held`` tells a blown, bowed or sung note from a struck one."""

    onset: Float[Array, "frame key"]
    offset: Float[Array, "frame key"]
    sounding: Float[Array, "frame key"]
    held: Float[Array, "frame key"]


def _matrix(rng_key: PRNGKeyArray, rows: int, columns: int, gain: float) -> Array:
    return gain * jax.random.normal(rng_key, (rows, columns)) / np.sqrt(columns)


def _mix(weights: Float[Array, "out in"], x: Float[Array, "in step key"]) -> Array:
    return (weights @ x.reshape(x.shape[0], -1)).reshape(-1, *x.shape[1:])


def _delayed(x: Float[Array, "channel step key"], steps: int) -> Array:
    return jax.lax.pad(x, jnp.zeros((), x.dtype), ((0, 0, 0), (steps, -steps, 0), (0, 0, 0)))


class Block(eqx.Module):
    """A residual block that sees earlier and later steps, and other keys by their interval."""

    intervals: Float[Array, "shared interval"]
    expand: Float[Array, "hidden context"]
    bias: Float[Array, " hidden"]
    project: Float[Array, "width hidden"]

    @classmethod
    def random(cls, rng_key: PRNGKeyArray) -> "Block":
        keys = jax.random.split(rng_key, 3)
        related = np.isin(np.abs(np.arange(1 - NUM_KEYS, NUM_KEYS)), (1, 2, 7, 12, 19, 24, 28))
        intervals = _matrix(keys[0], SHARED, 2 * NUM_KEYS - 1, 1.0) * (0.2 + 3 * related)[None]
        expand = _matrix(keys[1], HIDDEN, 3 * WIDTH + SHARED, 1.2)
        return cls(intervals, expand, jnp.zeros(HIDDEN), _matrix(keys[2], WIDTH, HIDDEN, 0.4))

    def __call__(self, x: Float[Array, "width step key"], dilation: int) -> Array:
        # Mixing first and shifting after moves less memory than stacking shifted copies.
        over_time = self.expand[:, : 3 * WIDTH].reshape(HIDDEN, 3, WIDTH).swapaxes(0, 1)
        earlier, now, later = _mix(over_time.reshape(-1, WIDTH), x).reshape(3, HIDDEN, *x.shape[1:])
        others = _mix(
            self.expand[:, 3 * WIDTH :], jax.nn.relu(x[:SHARED]) @ self._between(x.shape[2])
        )
        total = _delayed(earlier, dilation) + now + _delayed(later, -dilation) + others
        hidden = jax.nn.relu(total + self.bias[:, None, None])
        return x + _mix(self.project, hidden)

    def _between(self, keys: int) -> Float[Array, "shared key key"]:
        """A Toeplitz matrix for each channel, by reshaping: a gather's gradient is slow."""
        row = jnp.pad(self.intervals[:, NUM_KEYS - keys : NUM_KEYS + keys - 1], ((0, 0), (0, 1)))
        skewed = jnp.tile(row, (1, keys))[:, : keys * (2 * keys - 1)].reshape(SHARED, keys, -1)
        return skewed[:, :, keys - 1 :]


class Network(eqx.Module):
    stem: Float[Array, "width input"]
    tessitura: Float[Array, "width 4"]
    blocks: tuple[Block, ...]
    head: Float[Array, "output width"]
    bias: Float[Array, " output"]

    @classmethod
    def random(cls, rng_key: PRNGKeyArray) -> "Network":
        stem, head, *blocks = jax.random.split(rng_key, 2 + len(DILATIONS))
        bias = jnp.repeat(jnp.array([-6.0, -6.0, -3.0, 0.0]), FRAMES_PER_STEP)
        return cls(
            _matrix(stem, WIDTH, _INPUTS, 1.4),
            jnp.zeros((WIDTH, 4)),
            tuple(map(Block.random, blocks)),
            _matrix(head, len(bias), WIDTH, 0.3),
            bias,
        )

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Network":
        """The inverse of ``to_arrays``."""
        skeleton = cls(*[0, 0, (Block(*[0] * 4),) * len(DILATIONS), 0, 0])  # type: ignore[arg-type]
        return jax.tree.map_with_path(lambda path, _: jax.device_put(arrays[_name(path)]), skeleton)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(self)}

    def __call__(
        self, spectra: Spectra, first_key: Array | int = 0, keys: int = NUM_KEYS
    ) -> Logits:
        """Logits for ``keys`` keys from ``first_key`` up. Training saves time on fewer keys."""
        height = (first_key + jnp.arange(keys, dtype=jnp.float32)) * (np.pi / NUM_KEYS)
        tessitura = self.tessitura @ jnp.cos(jnp.outer(jnp.arange(4.0), height))
        x = jax.nn.relu(
            _mix(self.stem, _stack_harmonics(spectra, first_key, keys)) + tessitura[:, None]
        )
        for block, dilation in zip(self.blocks, DILATIONS, strict=True):
            x = block(x, dilation)
        out = _mix(self.head, x) + self.bias[:, None, None]
        out = out.reshape(len(Logits._fields), FRAMES_PER_STEP, -1, keys).swapaxes(1, 2)
        return Logits(*out.reshape(len(Logits._fields), -1, keys))


def _name(path: tuple) -> str:
    return "network." + jax.tree_util.keystr(path, simple=True, separator=".")


def _stack_harmonics(
    spectra: Spectra, first_key: Array | int, keys: int
) -> Float[Array, "input step key"]:
    long, short, surprise = (jnp.log1p(each / FLOOR) for each in spectra)
    long_rise, rise = (jnp.diff(each, axis=0, prepend=each[:1]) for each in (long, short))
    channels = (
        [long / 2 - 1],
        [long_rise, short[1::2] - long, 1.5 * rise[::2], 1.5 * rise[1::2]],
        [surprise[::2] - short[::2] + 0.5, surprise[1::2] - short[1::2] + 0.5],
    )
    stacked = []
    for view, (multiples, _) in zip(channels, _VIEWS, strict=True):
        margin = BINS_PER_SEMITONE * _MARGIN
        bins = jnp.pad(jnp.stack(view), ((0, 0), (0, 0), (margin, margin)))
        bins = bins.reshape(*bins.shape[:2], (NUM_BINS + 2 * margin) // BINS_PER_SEMITONE, -1)
        thirds = jax.lax.dynamic_slice_in_dim(bins, first_key, keys + 2 * _MARGIN, axis=2)
        thirds = jax.lax.optimization_barrier(jnp.moveaxis(thirds, 3, 0))
        for multiple in multiples:
            lowest = margin + round(12 * BINS_PER_SEMITONE * np.log2(multiple))
            for semitone, third in (divmod(lowest + k, BINS_PER_SEMITONE) for k in range(3)):
                stacked.append(thirds[third, :, :, semitone : semitone + keys])
    return jnp.concatenate(stacked)
