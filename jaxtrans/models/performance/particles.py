"""A Rao-Blackwellised particle filter for ``performance``.

A particle is a history of onsets, pitches and offsets. Its oscillators are a Kalman filter, and its
timer is a set of ``Clocks``. In each block every particle has a child for each kind of thing that
can happen, and the optimal resampler chooses among all the children.
"""

from functools import partial
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.performance.clocks import Clocks
from jaxtrans.models.performance.data import Blocks
from jaxtrans.models.performance.model import Model
from jaxtrans.models.performance.resampling import resample
from jaxtrans.models.performance.voices import Dynamics, Sound, Voices
from jaxtrans.priors.draws import pick
from jaxtrans.priors.oscillators import Gaussian
from jaxtrans.priors.scoring import IMPOSSIBLE, log_chance

_HOLD, _STOP, _LEGATO, _OVERLAP = range(4)  # nothing; offsets alone; an onset of either kind
_KINDS = (_HOLD, _STOP, _LEGATO, _LEGATO, _OVERLAP)  # of a particle's children
_SIBLINGS = tuple(map(_KINDS.count, _KINDS))  # children of one kind share its weight
_RUNGS = (0, 0, 0, 1, 0)  # and draw their pitches from different parts of the proposal


class Particles(NamedTuple):
    log_weight: Float[Array, "*particle"]
    clocks: Clocks
    voices: Voices
    belief: Gaussian


class Observed(NamedTuple):
    """``proposal`` has the chances with which pitches are tried."""

    blocks: Blocks
    proposal: Float[AnyArray, "*block pitch"]
    dynamics: Dynamics


class Trace(NamedTuple):
    """``period`` is the clocks' mean. ``probability`` is that each voice's pitch sounds at all."""

    parent: Int[AnyArray, "block *particle"]
    period: Float[AnyArray, "block *particle"]
    voices: Voices
    probability: Float[AnyArray, "block *particle voice"]


@precise("count")
def scatter(key: PRNGKeyArray, model: Model, count: int) -> Particles:
    """The particles before the first block."""

    def one(key: PRNGKeyArray) -> Particles:
        clocks = Clocks.draw(key, model.timer, model.num_clocks, model.voices)
        silence = model.sound(0.0).silence(model.voices)
        return Particles(
            jnp.zeros(()) - jnp.log(count), clocks, Voices.silent(model.voices), silence
        )

    return jax.vmap(one)(jax.random.split(key, count))


@precise()
def advance(
    key: PRNGKeyArray, model: Model, sound: Sound, particles: Particles, observed: Observed
) -> tuple[Particles, Trace, Float[Array, ""]]:
    """Also gives the log of an unbiased estimate of the blocks' evidence."""
    count = len(particles.log_weight)

    def step(before: Particles, given: tuple[Array, Observed]) -> tuple[Particles, tuple]:
        key, now = given
        normal_key, uniform_key = jax.random.split(key)
        normal = jax.random.normal(normal_key, (count, model.num_clocks + model.voices))
        uniform = jax.random.uniform(
            uniform_key, (count + 1, model.num_clocks + 1 + 2 * len(_KINDS))
        )
        for_clocks, for_children = jnp.split(uniform[:-1], [model.num_clocks + 1], axis=1)

        branch = jax.vmap(_children, (None, None, None, 0, 0, 0))
        clocks, children = branch(model, sound, now, before, normal, for_children)
        children = jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), children)
        log_gain = logsumexp(children.log_weight)
        kept, log_weight = resample(children.log_weight - log_gain, count, uniform[-1, 0])

        parent = kept // len(_KINDS)
        _, voices, chances = jax.tree.map(lambda each: each[kept], children)
        clocks, belief = jax.tree.map(lambda each: each[parent], (clocks, before.belief))
        clocks = jax.vmap(Clocks.given, (0, None, 0, 0, 0))(
            clocks, model.timer, chances, voices.struck, for_clocks
        )
        update = jax.vmap(Voices.listen, (0, None, 0, None))(
            voices, sound, belief, now.blocks.audio
        )
        trace = Trace(parent, clocks.period.mean(axis=1), voices, _agreement(log_weight, voices))
        after = Particles(log_weight, clocks, voices, update.belief), (trace, log_gain)
        ended = before, (trace._replace(parent=jnp.arange(count)), 0.0)
        return jax.tree.map(partial(jnp.where, now.blocks.within), after, ended)

    keys = jax.random.split(key, len(observed.proposal))
    particles, (trace, log_gains) = jax.lax.scan(step, particles, (keys, observed))
    return particles, trace, log_gains.sum()


class _Children(NamedTuple):
    """``chances`` are those that the parent's clocks give to what the child did."""

    log_weight: Float[Array, "*child"]
    voices: Voices
    chances: Float[Array, "*child clock"]


def _children(
    model: Model, sound: Sound, now: Observed, parent: Particles, normal: Array, uniform: Array
) -> tuple[Clocks, _Children]:
    """Each child draws the voices that stop from the prior, and a pitch from the proposal."""
    clocks, ending = parent.clocks.advance(model.timer, normal[: model.num_clocks])
    ending *= parent.voices.sounding
    patterns = np.array(list(product([False, True], repeat=model.voices)))  # of voices that stop
    stopping = jnp.where(patterns[:, None], ending, 1 - ending).prod(axis=2)
    firing, some = clocks.firing(model.timer).sum(axis=1), patterns.any(axis=1, keepdims=True)
    waiting, starting = stopping * (1 - firing), stopping * firing
    by_kind = jnp.stack(
        [waiting * ~some, waiting * some, starting * model.legato, starting * (1 - model.legato)]
    )

    def child(kind: Array, siblings: Array, rung: Array, uniform: Array) -> _Children:
        onset, by_pattern = kind >= _LEGATO, by_kind[kind].mean(axis=1)
        pattern, pitch = (
            pick(by_pattern, uniform[0]),
            pick(now.proposal, (rung + uniform[1]) / siblings),
        )
        stops = jnp.asarray(patterns)[pattern] | (kind == _LEGATO)
        voices = parent.voices.next(sound.drift * normal[model.num_clocks :], stops, onset, pitch)
        _, errors, log_det = voices.listen(sound, parent.belief, now.blocks.audio)

        log_weight = parent.log_weight + log_chance(by_pattern.sum() / siblings)
        log_weight -= jnp.where(onset, jnp.log(now.proposal[pitch] * len(now.proposal)), 0)
        log_weight -= model.overlap_cost_per_s * model.step_s * voices.overlaps
        log_weight += model.scoring.of(errors, log_det) + now.dynamics.score(voices)
        possible = (log_weight > IMPOSSIBLE) & (
            now.blocks.onset is None or now.blocks.onset == onset
        )
        return _Children(
            jnp.where(possible, log_weight, IMPOSSIBLE), voices, by_kind[kind, pattern]
        )

    kinds, siblings, rungs = map(jnp.asarray, (_KINDS, _SIBLINGS, _RUNGS))
    return clocks, jax.vmap(child)(kinds, siblings, rungs, uniform.reshape(-1, 2))


def _agreement(log_weight: Float[Array, " particle"], voices: Voices) -> Array:
    """For each particle's voices, the weight of the particles in which that pitch sounds."""
    same = (voices.pitch[:, :, None, None] == voices.pitch) & voices.sounding
    return same.any(axis=3) @ jax.nn.softmax(log_weight)
