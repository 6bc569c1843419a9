"""The optimal resampler of Fearnhead and Clifford (2003), for more candidates than places."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtrans.priors.draws import pick

_DEPTH = 500.0  # nats under the best; lighter candidates are all given this weight's chance


def resample(
    log_weight: Float[Array, " candidate"], count: int, uniform: Float[Array, ""]
) -> tuple[Int[Array, " count"], Float[Array, " count"]]:
    """Distinct survivors, and log weights with which every expectation stays unbiased.

    A candidate of weight w survives with chance min(1, cw), where c makes the chances sum to
    ``count``, and its weight is divided by that chance. So a heavy one is always kept as it is.
    """
    relative = jnp.maximum(log_weight - log_weight.max(), -_DEPTH)
    heaviest = jnp.sort(relative, descending=True)
    rest = jax.lax.cumlogsumexp(heaviest, reverse=True)[:count]
    # If the k heaviest are certain, the rest share count - k places. The right k gives the most.
    log_c = (jnp.log(count - jnp.arange(count)) - rest).max()
    log_chance = jnp.minimum(0, relative + log_c)
    survivors = pick(jnp.exp(log_chance), (jnp.arange(count) + uniform) / count)
    return survivors, (log_weight - log_chance)[survivors]
