"""The network's product, and its way through time, on arrays whose channels lead.

Each works in its input's type, so that training can run in bfloat16.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# So many steps times keys stay in a processor's cache. They also keep a kernel's scratch memory
# under 32 MB, above which glibc maps it afresh for every call, at a quarter of the call's time.
_TILE_CELLS = 8000


@jax.custom_vjp
def mix(
    weights: Float[Array, "out in"], x: Float[Array, "in step key"]
) -> Float[Array, "out step key"]:
    """The same linear map at every step and key, summed in float32."""
    flat = x.reshape(len(x), -1)
    mixed = jnp.dot(weights.astype(x.dtype), flat, preferred_element_type=jnp.float32)
    return mixed.reshape(-1, *x.shape[1:])


def in_tiles(
    layer: Callable[[Array | int, int], Float[Array, "channel tile key"]],
    blank: Float[Array, "channel padded key"],
    margin: int,
) -> Float[Array, "channel padded key"]:
    """``blank``, with all but ``margin`` steps at each end filled by ``layer(start, size)``."""
    steps, keys = blank.shape[1] - 2 * margin, blank.shape[2]
    count = -(-steps * keys // _TILE_CELLS)
    size = -(-steps // count)

    def fill(index: Array | int, filled: Array) -> Array:
        start = jnp.minimum(index * size, steps - size)  # the last tile may overlap its neighbour
        tile = layer(start, size).astype(filled.dtype)
        return jax.lax.dynamic_update_slice_in_dim(filled, tile, margin + start, axis=1)

    return fill(0, blank) if count == 1 else jax.lax.fori_loop(0, count, fill, blank)


def _mix_backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    """XLA's own takes twice as long on a CPU, as it folds the transpose into a slower product."""
    weights, x = saved
    cotangent = cotangent.astype(x.dtype)
    flat = (each.reshape(len(each), -1) for each in (cotangent, x))
    of_weights = jnp.einsum("on,in->oi", *flat, preferred_element_type=jnp.float32)
    return of_weights, mix(jax.lax.optimization_barrier(weights.T), cotangent).astype(x.dtype)


mix.defvjp(lambda weights, x: (mix(weights, x), (weights, x)), _mix_backward)
