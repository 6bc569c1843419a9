"""A Rao-Blackwellised particle filter for ``performance``.

A particle is a history of onsets, pitches and offsets. Its oscillators are a Kalman filter, and its
timer is a set of ``Clocks``. In each block every particle has a child in which nothing happens, one
in which notes stop, and one for a new note in each voice. The optimal resampler chooses among all
the children by their forecast, and only the survivors hear the block.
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
from jaxtrans.models.performance.data import Blocks
from jaxtrans.models.performance.filter.clocks import Clocks
from jaxtrans.models.performance.filter.lookahead import Forecast, forecast
from jaxtrans.models.performance.filter.resampling import resample
from jaxtrans.models.performance.model import Model
from jaxtrans.models.performance.voices import BlockFactors, Voices, Voicing
from jaxtrans.priors.draws import pick
from jaxtrans.priors.oscillators import Gaussian
from jaxtrans.priors.scoring import IMPOSSIBLE, log_chance
from jaxtrans.priors.timer import Timer

_HELD = 1e-3  # a key is held from one chunk into the next if its particles weigh more than this


class Particles(NamedTuple):
    log_weight: Float[Array, "*particle"]
    clocks: Clocks
    voices: Voices
    belief: Gaussian


class Lineage(NamedTuple):
    """``period`` is the clocks' mean. ``probability`` is that each voice's pitch sounds at all."""

    parent: Int[AnyArray, "*each"]
    period: Float[AnyArray, "*each"]
    voices: Voices
    probability: Float[AnyArray, "*each voice"]


class _Children(NamedTuple):
    """``log_priority`` is the log weight plus ``log_forecast``, what the audio is expected to add.

    ``chances`` are those that the parent's clocks give to what the child did.
    """

    log_priority: Float[Array, "*child"]
    log_forecast: Float[Array, "*child"]
    voices: Voices
    chances: Float[Array, "*child clock"]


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


@precise("margin")
def advance(
    key: PRNGKeyArray,
    model: Model,
    tuning_cents: float,
    particles: Particles,
    blocks: Blocks,
    margin: int,
) -> tuple[Particles, tuple[Lineage, Float[Array, ""]]]:
    """Over all but ``margin`` blocks at each end, with the log of their unbiased evidence."""
    count, voicing, num_clocks = len(particles.log_weight), model.voicing, model.num_clocks
    sound, spectra = model.sound(tuning_cents), model.spectra(tuning_cents)
    given = jax.tree.map(lambda each: each[margin:], (blocks, model.factors(blocks, tuning_cents)))
    held = _key_probabilities(particles.log_weight, particles.voices, len(model.keys)) > _HELD
    given += (forecast(model, sound, spectra, given[0], given[1], held),)

    def step(before: Particles, now: tuple) -> tuple[Particles, tuple[Lineage, Array]]:
        (normal_key, uniform_key), block, factors, ahead = now
        normal = jax.random.normal(normal_key, (count, num_clocks + model.voices))
        uniform = jax.random.uniform(uniform_key, (count + 1, num_clocks + model.voices + 3))
        for_clocks, for_children = jnp.split(uniform[:-1], [num_clocks + 1], axis=1)

        branch = partial(_children, model.timer, voicing, sound.drift, block, factors, ahead)
        clocks, children = jax.vmap(branch)(before, normal, for_children)
        children = jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), children)
        kept, log_priority = resample(children.log_priority, count, uniform[-1, 0])

        parent = kept // (2 + model.voices)
        _, log_forecast, voices, chances = jax.tree.map(lambda each: each[kept], children)
        clocks, belief = jax.tree.map(lambda each: each[parent], (clocks, before.belief))
        clocks = jax.vmap(Clocks.given, (0, None, 0, 0, 0))(
            clocks, model.timer, chances, voices.struck, for_clocks
        )
        belief, errors, log_det = jax.vmap(Voices.listen, (0, None, 0, None, None))(
            voices, sound, belief, block.audio, block.observed
        )
        log_weight = (
            log_priority - log_forecast + jax.vmap(factors.score, (0, None))(voices, spectra)
        )
        log_weight += model.scoring((errors**2).sum(axis=1), log_det, block.observed.sum())
        log_gain = logsumexp(log_weight)
        after = Particles((log_weight - log_gain).clip(IMPOSSIBLE), clocks, voices, belief)

        # After the end of the audio, the notes only grow older.
        ended = before._replace(voices=before.voices._replace(age=before.voices.age + 1))
        after, parent, log_gain = jax.tree.map(
            partial(jnp.where, block.within),
            (after, parent, log_gain),
            (ended, jnp.arange(count), 0.0),
        )
        probability = _key_probabilities(log_priority, voices, len(model.keys))[after.voices.pitch]
        ancestry = Lineage(parent, after.clocks.period.mean(axis=1), after.voices, probability)
        return after, (ancestry, log_gain)

    length = len(blocks.audio) - 2 * margin
    own: tuple = jax.random.split(key, (length, 2)), *jax.tree.map(lambda x: x[:length], given)
    particles, records = jax.lax.scan(step, particles, own)
    ancestry, log_gains = records
    return particles, (ancestry, log_gains.sum())


def _children(
    timer: Timer,
    voicing: Voicing,
    drift: float,
    block: Blocks,
    factors: BlockFactors,
    ahead: Forecast,
    parent: Particles,
    normal: Array,
    uniform: Array,
) -> tuple[Clocks, _Children]:
    """Each child draws the voices that stop, or its new pitch, by their prior and forecast."""
    voices, size = parent.voices, len(parent.voices.pitch)
    clocks, ending = parent.clocks.advance(timer, normal[size:])
    ending *= voices.sounding
    patterns = jnp.array(list(product([False, True], repeat=size)))  # of the voices that stop
    stopping = jnp.where(patterns[:, None], ending, 1 - ending).prod(axis=2)
    firing = clocks.firing(timer).sum(axis=1)
    waiting, starting = stopping * (1 - firing), stopping * firing

    def without_onset(allowed: Array) -> _Children:
        values = jax.vmap(ahead.of, (None, 0))(voices.pitch, voices.sounding & ~patterns)
        pattern, total = _choose(allowed * waiting.mean(axis=1), values, uniform[size])
        after = voices.next(drift * normal[:size], patterns[pattern], False, 0)
        return _Children(total, values[pattern], after, waiting[pattern])

    def with_onset(voice: Array, chance: Array, for_pitch: Array) -> _Children:
        pattern, struck = pick(starting.mean(axis=1), uniform[size + 1]), jnp.arange(size) == voice
        pitches = jnp.where(struck, jnp.arange(len(factors.onset_gain))[:, None], voices.pitch)
        sounding = voices.sounding & ~patterns[pattern] | struck
        values = factors.onset_gain + jax.vmap(ahead.of, (0, None))(pitches, sounding)
        chances = firing.mean() * chance * voicing.pitch_chances(voices, voice)
        pitch, total = _choose(chances, values, for_pitch)
        after = voices.next(drift * normal[:size], patterns[pattern], struck, pitch)
        return _Children(total, values[pitch], after, starting[pattern])

    some_stop = patterns.any(axis=1)
    children = jax.tree.map(
        lambda *each: jnp.concatenate(each),
        jax.vmap(without_onset)(jnp.stack([~some_stop, some_stop])),
        jax.vmap(with_onset)(jnp.arange(size), voicing.voice_chances(voices), uniform[:size]),
    )
    possible = block.onset is None or block.onset == (np.arange(2 + size) >= 2)
    log_priority = jnp.where(possible, parent.log_weight + children.log_priority, IMPOSSIBLE)
    return clocks, children._replace(log_priority=log_priority)


def _choose(
    chances: Float[Array, " choice"], log_values: Float[Array, " choice"], uniform: Array
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """A draw in proportion to the chances times the values, and the log of their sum."""
    each = log_chance(chances) + log_values
    return pick(jax.nn.softmax(each), uniform), logsumexp(each)


def _key_probabilities(
    log_weight: Float[Array, " particle"], voices: Voices, num_keys: int
) -> Float[Array, " pitch"]:
    return jax.nn.softmax(log_weight) @ voices.by_key(num_keys).clip(max=1)
