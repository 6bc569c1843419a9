"""Whether chains agree, by the rank-normalised split R-hat of Vehtari and others (2021)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

RHAT_LIMIT = 1.05  # above it, about a tenth of the variance lies between the chains
_FEWEST_DRAWS = 4  # two in each half of a chain, which a variance needs
_MOST_VALUES = 128  # of a large site, evenly spread, so that the check costs little
_QUANTILE = 0.95  # among many values a few are high by chance; of up to 20, this is the largest
_ROUNDING = 4 * np.finfo(np.float32).eps  # a value that varies by less than this is a constant


@jax.jit
def rhat_by_name(draws: dict[str, Any]) -> dict[str, Float[Array, ""]]:
    """One figure for each array of numbers shaped chain by draw. It is NaN for too few draws."""
    columns = {name: _some_values(each) for name, each in draws.items() if each.size}
    if not columns or next(iter(columns.values())).shape[1] < _FEWEST_DRAWS:
        return dict.fromkeys(columns, jnp.array(jnp.nan))
    rhat = _rhat(jax.lax.stop_gradient(jnp.concatenate(list(columns.values()), axis=2)))
    ends = np.cumsum([each.shape[2] for each in columns.values()])
    return {
        name: jnp.nan_to_num(
            jnp.nanquantile(each, _QUANTILE, method="higher"), nan=1, posinf=np.inf
        )
        for name, each in zip(columns, jnp.split(rhat, ends[:-1]), strict=True)
    }


def _some_values(draws: Array) -> Float[Array, "chain draw value"]:
    flat = draws.reshape(*draws.shape[:2], -1)
    chosen = np.linspace(0, flat.shape[2] - 1, min(flat.shape[2], _MOST_VALUES)).round()
    return flat[:, :, chosen.astype(int)].real.astype(float)


def _rhat(draws: Float[Array, "chain draw value"]) -> Float[Array, " value"]:
    """The larger for the location and the spread. NaN for a constant, and infinite for a NaN."""
    half = draws.shape[1] // 2
    halves = jnp.concatenate([draws[:, :half], draws[:, -half:]])
    folded = jnp.abs(halves - jnp.median(halves, axis=(0, 1)))
    rhat = jnp.fmax(*jax.vmap(_variance_ratio)(jnp.stack([halves, folded])))
    lowest, highest = halves.min(axis=(0, 1)), halves.max(axis=(0, 1))
    constant = (highest == lowest) | (highest - lowest < _ROUNDING * jnp.abs(highest))
    return jnp.where(jnp.isnan(draws).any(axis=(0, 1)), jnp.inf, jnp.where(constant, jnp.nan, rhat))


def _variance_ratio(draws: Float[Array, "chain draw value"]) -> Float[Array, " value"]:
    """R-hat of the draws' normal scores. Equal draws share their mean rank."""
    pooled = draws.reshape(-1, draws.shape[2]).T
    ordered = jnp.sort(pooled)
    below, up_to = (
        jax.vmap(lambda a, b, side=side: jnp.searchsorted(a, b, side))(ordered, pooled)
        for side in ("left", "right")
    )
    rank = (below + up_to + 1) / 2
    scores = ndtri((rank - 3 / 8) / (pooled.shape[1] + 1 / 4)).T.reshape(draws.shape)
    within, between = scores.var(axis=1, ddof=1).mean(axis=0), scores.mean(axis=1).var(0, ddof=1)
    return jnp.sqrt(1 - 1 / draws.shape[1] + between / within)
