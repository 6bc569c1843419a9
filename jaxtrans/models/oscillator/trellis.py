"""The fast path for ``melody``: switches only between blocks, and one survivor in each state.

The states are each pitch at each tabled age, and then mute, in which the oscillators are dropped
(Appendix II-B). Only the oldest age drifts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.kernels import precise
from jaxtrans.models.oscillator.tables import Tables, pairs, quadratic_form
from jaxtrans.priors.generators import Bank
from jaxtrans.priors.scoring import Scoring


class Rules(NamedTuple):
    """What a step needs besides the tables, per block.

    A muted block is noise of whichever of ``colours`` fits it best: each is the correlation of one
    sample with the next. The scoring's floor follows the loudest recent block, whose power is
    forgotten by the factor ``memory``. ``log_slur`` favours an onset at each distance, in steps of
    the grid, from the note that it ends; its last entry serves all further ones.
    """

    log_drift: Float[AnyArray, " move"]
    colours: Float[AnyArray, " colour"]
    scoring: Scoring
    memory: float
    log_slur: Float[AnyArray, " distance"] = np.zeros(1)


class Survivors(NamedTuple):
    log_weight: Float[Array, " place"]
    mean: Float[Array, "age pitch state"]
    power: Float[Array, ""]


class Steps(NamedTuple):
    """``sharpness`` is how much faster than its pitch a survivor turned, as a share of it."""

    log_weight: Float[AnyArray, "block place"]
    parent: Int[AnyArray, "block place"]
    sharpness: Float[AnyArray, "block place"]
    log_gain: Float[AnyArray, " block"]


def silence(tables: Tables, power: float) -> Survivors:
    ages, pitches, _ = shape = tables.from_audio.shape[2:]
    log_weight = np.append(np.full(ages * pitches, -np.inf), 0)
    return Survivors(*map(jnp.asarray, (log_weight, np.zeros(shape), np.array(power, float))))


@precise()
def advance(
    bank: Bank,
    tables: Tables,
    rules: Rules,
    survivors: Survivors,
    blocks: Float[Array, "block sample"],
) -> tuple[Survivors, Steps]:
    """The weights come back with the best at zero; ``log_gain`` is what was taken off."""
    length = blocks.shape[1]
    products = pairs(blocks[:, :, None] * blocks[:, None, :])
    precision, mute_log_det = jax.vmap(lambda c: _noise(c, bank.noise, length))(rules.colours)
    turn = length * bank.angle
    cos, sin = jnp.cos(turn), jnp.sin(turn)

    def step(before: Survivors, now: tuple[Array, ...]) -> tuple[Survivors, Steps]:
        power, energy, from_audio, mute_misfit = now
        power = jnp.maximum(power, rules.memory * before.power)
        log_weight, parent, mean = _branch(before, length * bank.switch, rules)
        weighed, moved = jnp.split(jnp.einsum("apij,api->apj", tables.from_state, mean), 2, axis=2)
        misfit = energy.at[1:].add(jnp.einsum("api,api->ap", mean, weighed - 2 * from_audio[0, 1:]))
        after = from_audio[1].at[1:].add(moved)
        scoring = rules.scoring
        if scoring.floor is not None:
            scoring = scoring._replace(floor=scoring.floor * power + 1e-20)
        log_weight += jnp.append(
            scoring(jnp.maximum(misfit, 0), tables.log_det, length),
            scoring(mute_misfit, mute_log_det, length).max(),
        )
        (x, y), (u, v) = jnp.split(mean, 2, axis=2), jnp.split(after[1:], 2, axis=2)
        x, y = cos * x - sin * y, sin * x + cos * y
        ahead, along = x * v - y * u, x * u + y * v
        size = jnp.sqrt(ahead**2 + along**2)
        sharpness = jnp.einsum("aph,ph->ap", ahead, turn) / (
            jnp.einsum("aph,ph->ap", size, turn**2) + 1e-20
        )
        best, sharpness = log_weight.max(), jnp.pad(sharpness.ravel(), (len(turn), 1))
        steps = Steps(log_weight - best, parent, sharpness, best)
        return Survivors(steps.log_weight, after, power), steps

    inputs = (
        (blocks**2).mean(axis=1),
        jnp.tensordot(products, tables.precision, 1),
        jnp.tensordot(blocks, tables.from_audio, 1),
        products @ precision.T,
    )
    return jax.lax.scan(step, survivors, inputs)


def _noise(colour: Array, variance: Array, length: int) -> tuple[Array, Array]:
    """The precision and log determinant of first-order autoregressive noise."""
    first = jnp.ones(length).at[0].set(jnp.sqrt(1 - colour**2))
    whiten = jnp.diag(first) - colour * jnp.eye(length, k=-1)
    log_det = length * jnp.log(variance) - jnp.log1p(-(colour**2))
    return quadratic_form(whiten.T @ whiten / variance), log_det


def _branch(
    before: Survivors, switch: Float[Array, " 2"], rules: Rules
) -> tuple[Float[Array, " place"], Int[Array, " place"], Float[Array, "older pitch state"]]:
    """Each place's best way in, and the mean that it brings to all but the first age."""
    ages, pitches, _ = before.mean.shape
    (start, stop), mute = switch, ages * pitches
    held = before.log_weight[:mute].reshape(ages, pitches) + jnp.log1p(-stop)
    place, reach = jnp.arange(mute).reshape(ages, pitches), len(rules.log_drift) // 2

    # A note can stop and another start within one block, as it can a sample apart.
    ends = before.log_weight + jnp.full(mute + 1, jnp.log(stop)).at[mute].set(0)
    ended, last = ends.max(), ends.argmax()
    padded = jnp.pad(held[-1], reach, constant_values=-jnp.inf)
    ways = [padded[move : move + pitches] + each for move, each in enumerate(rules.log_drift)]
    routes = jnp.stack([*ways, held[-2]])
    way = routes.argmax(axis=0)
    origin = jnp.where(way == len(ways), place[-2], place[-1] + way - reach).clip(0, mute - 1)

    distance = jnp.abs(jnp.arange(pitches) - last % pitches).clip(max=len(rules.log_slur) - 1)
    entry = ended + jnp.log(start / pitches) + (last != mute) * rules.log_slur[distance]
    weights = [entry, *held[:-2], routes.max(axis=0), (ended + jnp.log1p(-start))[None]]
    parents = [jnp.full(pitches, last), *place[:-2], origin, last[None]]
    oldest = before.mean.reshape(mute, -1)[origin]
    mean = jnp.concatenate([before.mean[:-2], oldest[None]])
    return jnp.concatenate(weights), jnp.concatenate(parents), mean
