"""The network's two products, on arrays whose channels lead.

Each works in its input's type, so that training can run in bfloat16.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_TAPS = 3


@jax.custom_vjp
def mix(
    weights: Float[Array, "out in"], x: Float[Array, "in step key"]
) -> Float[Array, "out step key"]:
    """The same linear map at every step and key, summed in float32."""
    flat = x.reshape(len(x), -1)
    mixed = jnp.dot(weights.astype(x.dtype), flat, preferred_element_type=jnp.float32)
    return mixed.reshape(-1, *x.shape[1:])


def convolve(
    weights: Float[Array, "out context"],
    x: Float[Array, "in step key"],
    extra: Float[Array, "extra step key"],
    dilation: int,
) -> Float[Array, "out step key"]:
    """``mix`` of ``x`` as it was, is and will be ``dilation`` steps away, and of ``extra``.

    Shifting the products moves about half as much memory as stacking shifted copies of ``x``.
    """
    over_time, of_extra = jnp.split(weights, [_TAPS * len(x)], axis=1)
    # A CPU's code for a pad may read past its input. In this order, both shifts read inwards.
    taps = jnp.concatenate(jnp.split(over_time, _TAPS, axis=1)[::-1])
    later, now, earlier = jnp.split(mix(taps, x), _TAPS)
    earlier = jnp.pad(earlier, ((0, 0), (dilation, 0), (0, 0)))[:, : x.shape[1]]
    later = jnp.pad(later, ((0, 0), (0, dilation), (0, 0)))[:, dilation:]
    return earlier + now + later + mix(of_extra, extra)


def _mix_backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    """XLA's own takes twice as long on a CPU, as it folds the transpose into a slower product."""
    weights, x = saved
    cotangent = cotangent.astype(x.dtype)
    flat = (each.reshape(len(each), -1) for each in (cotangent, x))
    of_weights = jnp.einsum("on,in->oi", *flat, preferred_element_type=jnp.float32)
    return of_weights, mix(jax.lax.optimization_barrier(weights.T), cotangent).astype(x.dtype)


mix.defvjp(lambda weights, x: (mix(weights, x), (weights, x)), _mix_backward)
