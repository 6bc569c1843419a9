"""Several annealed chains on one segment."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.kernels import precise
from jaxtrans.models.gabor.priors import MOST_PARTIALS, Tone
from jaxtrans.models.gabor.sampler import State, start, step
from jaxtrans.models.gabor.segment import Segment, mean_sounds
from jaxtrans.models.gabor.spectrum import Combs, likely_chords

ROUND = np.array([4, 1, 5, 0, 4, 2, 5, 3])  # the order of the moves
_FIRST_SNR = 50 / 450
_FIRST_HEAT = 0.7
_HOPELESS = 50.0  # nats behind the best chain


@dataclass(frozen=True)
class Schedule:
    """There are two rounds of ``steps``, and the first is the warm-up."""

    chains: int = 4
    steps: int = 96
    places: int = 6
    partials: int = MOST_PARTIALS


class Run(NamedTuple):
    """The draws after the warm-up, and the notes of the chain that ended best."""

    draws: Tone
    noise: Float[AnyArray, "chain draw"]
    snr: Float[AnyArray, "chain draw"]
    accepted: Bool[AnyArray, "chain draw"]
    move: Int[AnyArray, " draw"]
    best: Tone
    sounds: Float[AnyArray, "note sample"]
    amplitudes: Float[AnyArray, "note atom partial"]


def first_states(table: Combs, segment: Segment, schedule: Schedule) -> State:
    """Each chain starts from a different chord that the spectrum suggests."""
    alive, pitch = likely_chords(table, segment, schedule.places, schedule.chains)
    detuning = jnp.zeros((*pitch.shape, schedule.partials))
    tones = Tone(alive, pitch, jnp.full(pitch.shape, schedule.partials), detuning, 0 * pitch)
    return jax.lax.map(lambda each: start(segment, each, _FIRST_SNR), tones)


@precise("schedule")
def run(table: Combs, item: tuple[AnyArray, Segment], schedule: Schedule) -> Run:
    """``item`` is a seed of two words, and the segment.

    The warm-up anneals. Chains that it leaves hopelessly behind restart from the best, since moves
    of one note rarely cross between two readings of a chord.
    """
    seed, segment = item
    moves = np.resize(ROUND, schedule.steps)
    heats = np.stack(
        [np.linspace(_FIRST_HEAT, 1.5, schedule.steps).clip(max=1), np.ones(len(moves))]
    )
    keys = jax.random.split(jax.random.wrap_key_data(seed), (*heats.shape, schedule.chains))

    def advance(states: State, given: tuple) -> tuple[State, tuple]:
        keys, move, heat = given
        states, accepted = jax.vmap(lambda k, s: step(k, table, segment, s, move, heat))(
            keys, states
        )
        return states, (states.tones, states.noise, states.snr, accepted)

    def one_round(states: State, given: tuple) -> tuple[State, tuple]:
        states, draws = jax.lax.scan(advance, states, (given[0], moves, given[1]))
        scores = jax.lax.map(
            lambda each: segment.together(each, states.snr.mean())[1], states.tones
        )
        scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
        kept = jnp.where(
            scores < scores.max() - _HOPELESS, scores.argmax(), jnp.arange(len(scores))
        )
        return jax.tree.map(lambda each: each[kept], states), (draws, scores.argmax())

    states, rounds = jax.lax.scan(one_round, first_states(table, segment, schedule), (keys, heats))
    tones, noise, snr, accepted = jax.tree.map(lambda each: each[-1].swapaxes(0, 1), rounds[0])
    best = jax.tree.map(lambda each: each[rounds[1][-1]], states)
    sounds, amplitudes = mean_sounds(segment, best.tones, best.snr)
    return Run(tones, noise, snr, accepted, moves, best.tones, sounds, amplitudes)
