"""Drawing from a uniform number that is already at hand, which saves a kernel a key."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def pick(weights: Float[Array, " choice"], uniform: Float[Array, "*each"]) -> Int[Array, "*each"]:
    """An index with a chance in proportion to its weight, by the inverse distribution function."""
    return (jnp.cumsum(weights)[:-1] <= uniform[..., None] * weights.sum()).sum(axis=-1)
