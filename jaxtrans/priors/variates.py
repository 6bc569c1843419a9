"""Gamma and binomial draws for whole arrays at once, which is most of a Gibbs sampler's time.

Those of ``jax.random`` give the same distributions, but on a CPU they take several times as long
to run and to compile. These have no gradient.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxtrans.priors import streams

_SCALE = 2.0**100  # of probabilities, so that float32 can hold the chance of no success
_LARGEST_INVERTED_MEAN = 100  # beyond it, even that could underflow
_INVERSION_STREAM = 1  # fold_in takes its keys from stream 0
_OUTCOMES_A_PASS = 4  # fused, so that the arrays pass through memory less often
_AFRESH = 0.1  # the share of overrelaxed draws that start anew, which frees one from a far tail
_NEGLIGIBLE = 1e-9 * _SCALE  # ends a search that rounding has carried past the last outcome


def gamma(key: PRNGKeyArray, concentration: Array) -> Array:
    """With unit rate, by the rejection method of Marsaglia and Tsang."""
    concentration = jnp.asarray(concentration, float)
    small = concentration < 1  # drawn with one more, and then scaled by a power of a uniform
    d = concentration + small - 1 / 3

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, value, pending = state
        x = streams.normal(key, 2 * attempt, d.shape)
        step = x / jnp.sqrt(9 * d)
        accepted = jnp.log(streams.uniform(key, 2 * attempt + 1, d.shape)) < _log_ratio(d, x)
        return attempt + 1, jnp.where(pending, d * (1 + step) ** 3, value), pending & ~accepted

    first = jnp.asarray(1), d, jnp.isfinite(d) & (d > 0)
    _, value, _ = jax.lax.while_loop(lambda state: state[2].any(), propose, first)
    scale = streams.uniform(key, 0, d.shape) ** (1 / concentration)
    return jnp.where(small, value * scale, value)


def _log_ratio(d: Array, x: Array) -> Array:
    """Of the gamma's density to the normal one, where the gamma is ``d (1 + x / sqrt(9 d))**3``."""
    step = x / jnp.sqrt(9 * d)
    return x**2 / 2 + d * (3 * (jnp.log1p(step) - step) - step**2 * (3 + step))


def overrelaxed_gamma(
    key: PRNGKeyArray, concentration: Array, last: Array, strength: Array | float
) -> Array:
    """A move from ``last`` that keeps the gamma of unit rate, and tends to cross its centre.

    The cube root is nearly normal, so it is drawn with a correlation of ``-strength``, and a
    Metropolis test makes that exact. With a strength of zero, every draw is independent.
    """
    fresh_key, key = jax.random.split(key)
    d = jnp.maximum(concentration, 1) - 1 / 3
    before = jnp.sqrt(9 * d) * (jnp.cbrt(last / d) - 1)
    after = jnp.sqrt(1 - strength**2) * streams.normal(key, 0, d.shape) - strength * before
    gain = _log_ratio(d, after) - _log_ratio(d, before)
    accepted = jnp.log(streams.uniform(key, 1, d.shape)) < gain
    moved = jnp.where(accepted, d * (1 + after / jnp.sqrt(9 * d)) ** 3, last)
    afresh = (concentration < 1) | (strength == 0) | (streams.uniform(key, 2, d.shape) < _AFRESH)
    return jnp.where(afresh, gamma(fresh_key, concentration), moved)


def binomial(key: PRNGKeyArray, trials: Array, chance: Array) -> Array:
    """The successes, as floats. Many trials are halved until few enough remain to invert."""

    def is_large(trials: Array, chance: Array) -> Array:
        return trials * jnp.minimum(chance, 1 - chance) > _LARGEST_INVERTED_MEAN

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Each trial is a uniform number. Their median is a beta draw, and settles one half."""
        turn, successes, trials, chance = state
        draw = jax.random.fold_in(key, turn)
        rank = jnp.floor(trials / 2) + 1
        below, above = gamma(draw, jnp.stack([rank, jnp.maximum(trials + 1 - rank, 1)]))
        median = below / (below + above)
        succeeded = successes + rank, trials - rank, (chance - median) / (1 - median)
        failed = successes, rank - 1, chance / median
        halved = jnp.where(median <= chance, jnp.stack(succeeded), jnp.stack(failed))
        return turn + 1, *jnp.where(is_large(trials, chance), halved, jnp.stack(state[1:]))

    first: tuple[Array, ...] = jnp.asarray(0), 0 * chance, trials.astype(chance.dtype), chance
    last = jax.lax.while_loop(lambda state: is_large(*state[2:]).any(), halve, first)
    _, successes, trials, chance = last
    uniform = streams.uniform(key, _INVERSION_STREAM, chance.shape)
    rarer = _inverted(uniform, trials, jnp.minimum(chance, 1 - chance))
    return successes + jnp.where(chance > 0.5, trials - rarer, rarer)


def _inverted(uniform: Array, trials: Array, chance: Array) -> Array:
    """Walk up the distribution function until it passes a uniform number."""
    odds = chance / (1 - chance)

    def onward(outcome: Array, mass: Array, left: Array) -> Array:
        return (left > mass) & ((mass > _NEGLIGIBLE) | (outcome < trials * chance))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, outcome, mass, left = state
        for _ in range(_OUTCOMES_A_PASS):
            count, left = count + onward(outcome, mass, left), left - mass
            mass, outcome = mass * odds * (trials - outcome) / (outcome + 1), outcome + 1
        return count, outcome, mass, left

    none = jnp.exp(trials * jnp.log1p(-chance) + jnp.log(_SCALE))
    zero, target = jnp.zeros((), chance.dtype), _SCALE * uniform.astype(chance.dtype)
    first: tuple[Array, ...] = jnp.zeros_like(chance), zero, none, target
    count = jax.lax.while_loop(lambda state: onward(*state[1:]).any(), advance, first)[0]
    return jnp.minimum(count, trials)
