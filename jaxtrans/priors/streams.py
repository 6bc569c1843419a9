"""Numbered streams of random numbers from one key, for use inside a sampler's inner loops.

The generator is JAX's own, Threefry-2x32 (Salmon et al. 2011). On a CPU, JAX runs its rounds as a
loop of separate kernels, for every draw and every split of a key. Written out, they fuse into one.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfinv
from jaxtyping import Array, PRNGKeyArray, UInt32

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)  # these groups of four rounds alternate
_NUM_GROUPS = 5
_PARITY = np.uint32(0x1BD11BDA)
_FRACTION_BITS = 23  # as many as float32 can centre in their intervals


def uniform(key: PRNGKeyArray, stream: Array | int, shape: tuple[int, ...]) -> Array:
    """Strictly between 0 and 1. The streams of a key are independent of one another."""
    index = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    first, second = threefry(jax.random.key_data(key)[-2:], jnp.uint32(stream), index)
    whole = (first ^ second) >> (32 - _FRACTION_BITS)
    fraction = (whole.astype(jnp.int32).astype(float) + 0.5) / 2**_FRACTION_BITS
    return jax.lax.optimization_barrier(fraction)  # or XLA would draw it again for each use


def normal(key: PRNGKeyArray, stream: Array | int, shape: tuple[int, ...]) -> Array:
    return math.sqrt(2) * erfinv(2 * uniform(key, stream, shape) - 1)


def threefry(words: UInt32[Array, " 2"], x: Array, y: Array) -> tuple[Array, Array]:
    """The two words of a counter, enciphered by the two words of a key."""
    schedule = words[0], words[1], words[0] ^ words[1] ^ _PARITY
    x, y = x + schedule[0], y + schedule[1]
    for group in range(1, _NUM_GROUPS + 1):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ (y << bits | y >> (32 - bits))
        x, y = x + schedule[group % 3], y + schedule[(group + 1) % 3] + group
    return x, y
