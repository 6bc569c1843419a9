"""Gamma and binomial draws for whole arrays at once, which is most of a Gibbs sampler's time.

Those of ``jax.random`` give the same distributions, but on a CPU they take several times as long
to run and to compile. These have no gradient.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

_SCALE = 2.0**100  # of probabilities, so that float32 can hold the chance of no success
_LARGEST_INVERTED_MEAN = 100  # beyond it, even that could underflow
_NEGLIGIBLE = 1e-9 * _SCALE  # ends a search that rounding has carried past the last outcome


def gamma(key: PRNGKeyArray, concentration: Array) -> Array:
    """With unit rate, by the rejection method of Marsaglia and Tsang."""
    concentration = jnp.asarray(concentration, float)
    small = concentration < 1  # drawn with one more, and then scaled by a power of a uniform
    d = concentration + small - 1 / 3

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, value, pending = state
        key, first, second = jax.random.split(key, 3)
        x = jax.random.normal(first, d.shape)
        step = x / jnp.sqrt(9 * d)
        log_ratio = x**2 / 2 + d * (3 * (jnp.log1p(step) - step) - step**2 * (3 + step))
        accepted = jnp.log(jax.random.uniform(second, d.shape)) < log_ratio
        return key, jnp.where(pending, d * (1 + step) ** 3, value), pending & ~accepted

    key, last = jax.random.split(key)
    first = key, d, jnp.isfinite(d) & (d > 0)
    _, value, _ = jax.lax.while_loop(lambda state: state[2].any(), propose, first)
    scale = (1 - jax.random.uniform(last, d.shape)) ** (1 / concentration)
    return jnp.where(small, value * scale, value)


def binomial(key: PRNGKeyArray, trials: Array, chance: Array) -> Array:
    """The successes, as floats. Many trials are halved until few enough remain to invert."""

    def is_large(trials: Array, chance: Array) -> Array:
        return trials * jnp.minimum(chance, 1 - chance) > _LARGEST_INVERTED_MEAN

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Each trial is a uniform number. Their median is a beta draw, and settles one half."""
        key, successes, trials, chance = state
        key, draw = jax.random.split(key)
        rank = jnp.floor(trials / 2) + 1
        below, above = gamma(draw, jnp.stack([rank, jnp.maximum(trials + 1 - rank, 1)]))
        median = below / (below + above)
        succeeded = successes + rank, trials - rank, (chance - median) / (1 - median)
        failed = successes, rank - 1, chance / median
        halved = jnp.where(median <= chance, jnp.stack(succeeded), jnp.stack(failed))
        return key, *jnp.where(is_large(trials, chance), halved, jnp.stack(state[1:]))

    key, last = jax.random.split(key)
    first: tuple[Array, ...] = (key, jnp.zeros_like(chance), trials.astype(chance.dtype), chance)
    _, successes, trials, chance = jax.lax.while_loop(
        lambda s: is_large(*s[2:]).any(), halve, first
    )
    rarer = _inverted(last, trials, jnp.minimum(chance, 1 - chance))
    return successes + jnp.where(chance > 0.5, trials - rarer, rarer)


def _inverted(key: PRNGKeyArray, trials: Array, chance: Array) -> Array:
    """Walk up the distribution function until it passes a uniform number."""
    odds = chance / (1 - chance)

    def onward(state: tuple[Array, ...]) -> Array:
        count, mass, left = state
        return (left > mass) & (count < trials) & ((mass > _NEGLIGIBLE) | (count < trials * chance))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, mass, left = state
        moved = count + 1, mass * odds * (trials - count) / (count + 1), left - mass
        return tuple(jnp.where(onward(state), a, b) for a, b in zip(moved, state, strict=True))

    uniform = jax.random.uniform(key, chance.shape, chance.dtype)
    none = jnp.exp(trials * jnp.log1p(-chance) + jnp.log(_SCALE))
    first: tuple[Array, ...] = jnp.zeros_like(chance), none, _SCALE * uniform
    return jax.lax.while_loop(lambda state: onward(state).any(), advance, first)[0]
