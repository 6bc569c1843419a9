"""The fast path for one line: the switching filter with one survivor in each state.

The states are each pitch in its first block, each pitch in a later block, and then mute, in which
the oscillators are dropped (Appendix II-B).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.oscillator.data import BlockMask
from jaxtrans.models.oscillator.kalman.noise import noise_misfit
from jaxtrans.models.oscillator.line.tables import Register, Tables, pairs, traced_tables
from jaxtrans.models.oscillator.transitions import HOLD, MUTE, ONSET, Transitions
from jaxtrans.priors.generators import Bank
from jaxtrans.priors.scoring import Scoring, log_chance

_BATCH = 100  # blocks whose products are held at once


class Survivors(NamedTuple):
    log_weight: Float[Array, " place"]
    mean: Float[Array, "sounding_place 2 harmonic"]
    power: Float[Array, ""]


class Steps(NamedTuple):
    """``sharpness`` is how much faster than its pitch a survivor turned, as a share of it."""

    log_weight: Float[AnyArray, "block place"]
    parent: Int[AnyArray, "block place"]
    sharpness: Float[AnyArray, "block place"]
    log_gain: Float[AnyArray, " block"]


def silence(bank: Bank, power: float) -> Survivors:
    pitches, harmonics = bank.angle.shape
    log_weight = np.append(np.full(2 * pitches, -np.inf), 0)
    mean = np.zeros((2 * pitches, 2, harmonics))
    return Survivors(*map(jnp.asarray, (log_weight, mean, np.array(power, float))))


@precise()
def advance(
    bank: Bank,
    tables: Tables,
    transitions: Transitions,
    scoring: Scoring,
    survivors: Survivors,
    blocks: Float[Array, "block sample"],
    colours: Float[Array, " colour"] | None = None,
    memory: float | None = None,
    weights: Float[Array, " block"] | None = None,
) -> tuple[Survivors, Steps]:
    """The weights come back with the best at zero; ``log_gain`` is what was taken off.

    With a ``memory``, the level is unknown. The scoring's floor then follows the loudest recent
    block, whose power fades by that factor in each block. ``weights`` multiply the blocks' scores.
    """
    length = blocks.shape[1]
    products = pairs(blocks[:, :, None] * blocks[:, None, :])
    turn = length * bank.angle
    cos, sin = jnp.cos(turn), jnp.sin(turn)

    def sharpness_of(mean: Array, later: Array) -> Float[Array, " pitch"]:
        """A regression of each harmonic's gain in phase on its turn, weighted by its power."""
        (x, y), (u, v) = mean.swapaxes(0, 1), later.swapaxes(0, 1)
        x, y = cos * x - sin * y, sin * x + cos * y
        ahead, along = x * v - y * u, x * u + y * v
        power = jnp.sqrt(ahead**2 + along**2)
        return jnp.vecdot(ahead, turn) / (jnp.vecdot(power, turn**2) + 1e-20)

    def step(before: Survivors, now: tuple) -> tuple[Survivors, Steps]:
        power, energy, from_audio, as_noise, weight = now
        power = before.power if memory is None else jnp.maximum(power, memory * before.power)
        log_weight, parent, mean = _branch(before, transitions)
        saving, first, later = _update(tables.registers, from_audio, mean)
        score = scoring
        if scoring.floor is not None:
            score = scoring.replace(floor=scoring.floor * power + 1e-20)
        log_weight += (1 if weight is None else weight) * jnp.append(
            score(jnp.maximum(energy.at[1].add(saving), 0), tables.log_det, length),
            score(as_noise[0], as_noise[1], length).max(),
        )
        best, sharpness = log_weight.max(), jnp.pad(sharpness_of(mean, later), (len(turn), 1))
        steps = Steps(log_weight - best, parent, sharpness, best)
        return Survivors(steps.log_weight, jnp.concatenate([first, later]), power), steps

    inputs = (
        (blocks**2).mean(axis=1),
        jnp.tensordot(products, tables.precision, 1),
        [jnp.tensordot(blocks, register.from_audio, 1) for register in tables.registers],
        noise_misfit(jnp.zeros(1) if colours is None else colours, bank.noise, blocks),
        weights,
    )
    return jax.lax.scan(step, survivors, inputs)


def likely_path(
    bank: Bank,
    transitions: Transitions,
    scoring: Scoring,
    blocks: Float[Array, "block sample"],
    colours: Float[Array, " colour"] | None,
    mask: BlockMask | None,
) -> tuple[Int[Array, " block"], Int[Array, " block"]]:
    """The events and pitches of the best survivor. A block counts as far as it is observed."""
    count, tables = len(blocks), traced_tables(bank, blocks.shape[1])
    size = min(count, _BATCH)
    weights, inside = (
        (mask.observed.mean(axis=1), mask.inside) if mask else (None, jnp.ones(count, bool))
    )

    def in_batches(each: Array) -> Array:
        filling = jnp.zeros((-count % size, *each.shape[1:]), each.dtype)
        return jnp.concatenate([each, filling]).reshape(-1, size, *each.shape[1:])

    def batch(before: Survivors, now: tuple) -> tuple[Survivors, tuple[Array, Array]]:
        after, steps = advance(
            bank, tables, transitions, scoring, before, now[0], colours, None, now[1]
        )
        return after, (steps.log_weight.argmax(axis=1), steps.parent)

    def back(place: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(now[1], now[0][place], place), place

    _, steps = jax.lax.scan(batch, silence(bank, 1), jax.tree.map(in_batches, (blocks, weights)))
    best, parents = (jax.lax.collapse(each, 0, 2)[:count] for each in steps)
    _, places = jax.lax.scan(back, best[inside.sum() - 1], (parents, inside), reverse=True)
    age, pitch = jnp.divmod(places, len(bank.angle))
    return jnp.array([ONSET, HOLD, MUTE])[age], pitch


def _update(
    registers: tuple[Register, ...],
    from_audio: list[Float[Array, "3 _pitch _state"]],
    mean: Float[Array, "pitch 2 harmonic"],
) -> tuple[Array, ...]:
    """What each mean adds to its misfit, and the next means of new notes and of held ones."""
    low, pieces = 0, []
    for register, (first, later, pull) in zip(registers, from_audio, strict=True):
        count, size = len(first), first.shape[1] // 2
        own = mean[low : low + count, :, :size].reshape(count, -1)
        moved, weighed = jnp.einsum("pkji,pi->pkj", register.from_state, own).swapaxes(0, 1)
        silent = ((0, 0), (0, 0), (0, mean.shape[2] - size))
        means = (jnp.pad(each.reshape(count, 2, size), silent) for each in (first, later + moved))
        pieces.append((jnp.vecdot(own, weighed - 2 * pull), *means))
        low += count
    return tuple(map(jnp.concatenate, zip(*pieces, strict=True)))


def _branch(
    before: Survivors, transitions: Transitions
) -> tuple[Float[Array, " place"], Int[Array, " place"], Float[Array, "pitch 2 harmonic"]]:
    """Each place's best way in, and the mean that it brings to a held note."""
    mute, reach = len(before.mean), len(transitions.drift) // 2
    pitches = jnp.arange(mute // 2)
    by_age = before.log_weight[:mute].reshape(2, -1)
    sounding, place = by_age.max(axis=0), pitches + len(pitches) * by_age.argmax(axis=0)
    best = sounding.argmax()
    from_mute = before.log_weight[mute] + log_chance(transitions.events(False))
    from_note = log_chance(transitions.events(True))

    padded = jnp.pad(sounding, reach, constant_values=-jnp.inf)
    drifts = enumerate(log_chance(transitions.drift[::-1]))
    routes = jnp.stack([padded[move : move + len(pitches)] + each for move, each in drifts])
    origin = place[(pitches + routes.argmax(axis=0) - reach).clip(0, len(pitches) - 1)]

    def better(after_mute: Array, after_note: Array) -> tuple[Array, Array]:
        parent = jnp.where(after_mute >= after_note, mute, place[best])
        return jnp.maximum(after_mute, after_note), parent

    slurred = sounding[best] + from_note[ONSET] + log_chance(transitions.next_pitch[best])
    groups = (
        better(from_mute[ONSET] - jnp.log(len(pitches)), slurred),
        (routes.max(axis=0) + from_note[HOLD], origin),
        better(from_mute[MUTE], sounding[best] + from_note[MUTE]),
    )
    log_weight, parent = map(jnp.hstack, zip(*groups, strict=True))
    return log_weight, parent, before.mean[origin]
