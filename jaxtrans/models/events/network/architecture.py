"""The amortised proposal: a small network that says where notes might start, sound and end.

It treats every key alike, and is all shifts and matrix products. Channels lead each array, so that
mixing channels and mixing keys both need no transpose.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtrans.audio.spectrogram import BINS_PER_SEMITONE
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.music.instruments import TIMBRES
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.models.events.network.features import FLOOR, FRAMES_PER_STEP, Spectra
from jaxtrans.models.events.network.layers import in_tiles, mix

WIDTH = 64
HIDDEN = 48
SHARED = 16  # channels that keys show to each other
DILATIONS = (1, 2, 4, 1, 8, 8, 2)
REACH_STEPS = sum(DILATIONS) + 1  # how far an output looks, each way

PEDAL_HIDDEN = 32

# The multiples of a key's fundamental that it sees in each view of the spectra.
_WIDE = (1 / 3, 1 / 2, 2 / 3, 2 ** (-1 / 12), 1, 2 ** (1 / 12), 3 / 2, 2, 5 / 2, *range(3, 11))
_NARROW = (1 / 2, 1, 3 / 2, 2, 3, 4, 5, 6, 7, 8)
_VIEWS = ((_WIDE, 1), (_NARROW, 4), (_NARROW[:7], 2))  # with the number of channels in each
_MARGIN = 48  # semitones of silence around the spectra
_BLANK_STEPS = max(DILATIONS)  # of zeros at each end of the hidden layers, for the blocks to read


def _input_places() -> Int[np.ndarray, "input 3"]:
    """Where the lowest key finds each input: its third of a semitone, its channel and semitone."""
    places, first_channel = [], 0
    for multiples, count in _VIEWS:
        for multiple in multiples:
            lowest = BINS_PER_SEMITONE * _MARGIN + round(12 * BINS_PER_SEMITONE * np.log2(multiple))
            for index in range(lowest, lowest + BINS_PER_SEMITONE):
                semitone, third = divmod(index, BINS_PER_SEMITONE)
                places += [(third, first_channel + each, semitone) for each in range(count)]
        first_channel += count
    return np.array(places)


_INPUT_PLACES = _input_places()


class Planes(NamedTuple):
    """What is said of every key in every frame. The first five are log odds.

    Attributes:
        held: The note is blown, bowed or sung, not struck.
        pressed: The player still holds the note, which does not merely ring under the pedal.
        force: How hard a note that starts here was played, from 0 to 1.
        bend: How many semitones the note now lies above its key.
    """

    onset: Float[AnyArray, "frame key"]
    offset: Float[AnyArray, "frame key"]
    sounding: Float[AnyArray, "frame key"]
    held: Float[AnyArray, "frame key"]
    pressed: Float[AnyArray, "frame key"]
    force: Float[AnyArray, "frame key"]
    bend: Float[AnyArray, "frame key"]


class Output(NamedTuple):
    """``timbre`` has logits over ``TIMBRES``, and ``pedal`` the log odds that it is down."""

    planes: Planes
    timbre: Float[AnyArray, "timbre step key"]
    pedal: Float[AnyArray, " step"]


_PLANE_ROWS = len(Planes._fields) * FRAMES_PER_STEP


def _matrix(rng_key: PRNGKeyArray, rows: int, columns: int, gain: float) -> Array:
    return gain * jax.random.normal(rng_key, (rows, columns)) / np.sqrt(columns)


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

    def __call__(self, x: Float[Array, "width padded key"], dilation: Array | int) -> Array:
        """``x`` has ``_BLANK_STEPS`` of zeros at each end, and so has the result."""
        between = self._between(x.shape[2])
        weights = jnp.split(self.expand, [WIDTH, 2 * WIDTH, 3 * WIDTH], axis=1)

        def layer(start: Array | int, size: int) -> Float[Array, "width tile key"]:
            earlier, now, later = (
                jax.lax.dynamic_slice_in_dim(x, _BLANK_STEPS + start + shift, size, axis=1)
                for shift in (-dilation, 0, dilation)
            )
            others = (jax.nn.relu(now[:SHARED]).astype(jnp.float32) @ between).astype(x.dtype)
            total = sum(map(mix, weights, (earlier, now, later, others)), self.bias[:, None, None])
            return now + mix(self.project, jax.nn.relu(total).astype(x.dtype))

        return in_tiles(layer, jnp.zeros_like(x), _BLANK_STEPS)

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
    pedal_hidden: Float[Array, "pedal_hidden pooled"]
    pedal_head: Float[Array, " pedal_hidden"]

    @classmethod
    def random(cls, rng_key: PRNGKeyArray) -> "Network":
        stem, head, pedal, *blocks = jax.random.split(rng_key, 3 + len(DILATIONS))
        usual = jnp.array([-6.0, -6.0, -3.0, 0.0, 0.0, 0.6, 0.0])  # in the order of Planes
        bias = jnp.append(jnp.repeat(usual, FRAMES_PER_STEP), jnp.zeros(len(TIMBRES)))
        return cls(
            _matrix(stem, WIDTH, len(_INPUT_PLACES), 1.4),
            jnp.zeros((WIDTH, 4)),
            tuple(map(Block.random, blocks)),
            _matrix(head, len(bias), WIDTH, 0.1),
            bias,
            _matrix(pedal, PEDAL_HIDDEN, WIDTH + 2, 0.5),
            jnp.zeros(PEDAL_HIDDEN),
        )

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Network":
        """The inverse of ``to_arrays``."""
        return jax.tree.map_with_path(lambda path, _: arrays[_name(path)], cls._skeleton())

    @classmethod
    def array_names(cls) -> list[str]:
        return list(cls._skeleton().to_arrays())

    @classmethod
    def _skeleton(cls) -> "Network":
        leaf: Any = 0
        return cls(leaf, leaf, (Block(*[leaf] * 4),) * len(DILATIONS), *[leaf] * 4)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(self)}

    def __call__(
        self,
        spectra: Spectra,
        first_key: Array | int = 0,
        keys: int = NUM_KEYS,
        dtype: DTypeLike = jnp.float32,
    ) -> Output:
        """Training saves time on fewer ``keys``, from ``first_key`` up, and a shorter ``dtype``."""
        x = self._first_layer(spectra, first_key, keys, dtype)
        blocks = jax.tree.map(lambda *each: jnp.stack(each), *self.blocks), np.array(DILATIONS)
        x, _ = jax.lax.scan(lambda x, each: (each[0](x, each[1]), None), x, blocks)
        return self.read_out(x[:, _BLANK_STEPS:-_BLANK_STEPS])

    def read_out(self, x: Float[Array, "width step key"]) -> Output:
        """From the last block's features."""
        keys = x.shape[2]
        out = mix(self.head, x) + self.bias[:, None, None]
        by_frame = out[:_PLANE_ROWS].reshape(len(Planes._fields), FRAMES_PER_STEP, -1, keys)
        planes = Planes(*by_frame.swapaxes(1, 2).reshape(len(Planes._fields), -1, keys))
        return Output(planes, out[_PLANE_ROWS:], self._pedal(x, planes.sounding[::FRAMES_PER_STEP]))

    def _first_layer(
        self, spectra: Spectra, first_key: Array | int, keys: int, dtype: DTypeLike
    ) -> Float[Array, "width padded key"]:
        """Each key reads the spectra at its own harmonics and subharmonics."""
        height = (first_key + jnp.arange(keys, dtype=jnp.float32)) * (np.pi / NUM_KEYS)
        tessitura = self.tessitura @ jnp.cos(jnp.outer(jnp.arange(4.0), height))
        channels = _channels(spectra, dtype)

        def layer(start: Array | int, size: int) -> Float[Array, "width tile key"]:
            def read(third: Array, channel: Array, semitone: Array) -> Float[Array, "tile key"]:
                corner = third, channel, start, first_key + semitone
                return jax.lax.dynamic_slice(channels, jnp.array(corner), (1, 1, size, keys))[0, 0]

            inputs = jax.vmap(read)(*_INPUT_PLACES.T)
            return jax.nn.relu(mix(self.stem, inputs) + tessitura[:, None])

        blank = jnp.zeros((WIDTH, len(spectra.long) + 2 * _BLANK_STEPS, keys), dtype)
        return in_tiles(layer, blank, _BLANK_STEPS)

    def _pedal(
        self, x: Float[Array, "width step key"], sounding: Float[Array, "step key"]
    ) -> Float[Array, " step"]:
        """From the mean features of the keys that sound, and from how many do."""
        weights = jax.lax.stop_gradient(jax.nn.sigmoid(sounding))
        count = weights.sum(axis=1)
        mean = jnp.einsum("wsk,sk->ws", x, weights) / (count + 0.5)[None]
        pooled = jnp.vstack([mean, jnp.log1p(count), jnp.ones_like(count)])
        return self.pedal_head @ jax.nn.relu(self.pedal_hidden @ pooled)


def _name(path: tuple) -> str:
    return "network." + jax.tree_util.keystr(path, simple=True, separator=".")


def _channels(spectra: Spectra, dtype: DTypeLike) -> Float[Array, "third channel step semitone"]:
    """The channels of each of ``_VIEWS`` in turn, with ``_MARGIN`` around them."""
    long, short, surprise = (jnp.log1p(each / FLOOR) for each in spectra)
    long_rise, rise = (jnp.diff(each, axis=0, prepend=each[:1]) for each in (long, short))
    channels = [
        long / 2 - 1,
        *(long_rise, short[1::2] - long, 1.5 * rise[::2], 1.5 * rise[1::2]),
        *(surprise[::2] - short[::2] + 0.5, surprise[1::2] - short[1::2] + 0.5),
    ]
    bins = _padded(jnp.stack(channels).astype(dtype), BINS_PER_SEMITONE * _MARGIN)
    thirds = jnp.stack([bins[..., third::BINS_PER_SEMITONE] for third in range(BINS_PER_SEMITONE)])
    return jax.lax.optimization_barrier(thirds)  # or XLA would work them out again for each input


def _padded(bins: Float[Array, "channel step bin"], margin: int) -> Array:
    """As ``jnp.pad``, whose CPU code in JAX 0.10 reads before its input, and so can crash.

    The barrier keeps XLA from turning this back into a pad.
    """
    silence = jnp.zeros((*bins.shape[:2], bins.shape[2] + 2 * margin), bins.dtype)
    return jax.lax.dynamic_update_slice_in_dim(
        jax.lax.optimization_barrier(silence), bins, margin, 2
    )
