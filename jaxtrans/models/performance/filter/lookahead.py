"""How well each set of sounding keys will explain the audio that is still to come.

A simpler model gives the answer exactly, by a backward pass. Its state is only the set of keys, its
notes start and stop at steady rates, and it scores the waveform by its spectrum. The filter chooses
among children by this forecast, and then divides it out of their weights. So an error here costs
variance, and no bias.
"""

import math
from functools import cache
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.models.performance.data import Blocks
from jaxtrans.models.performance.model import Model
from jaxtrans.models.performance.spectrum import KeySpectra, periodograms
from jaxtrans.models.performance.voices import BlockFactors, VoiceBank
from jaxtrans.priors.scoring import IMPOSSIBLE, log_chance

_WINDOW_S = 0.064  # long enough to resolve the harmonics of a bass note
_MOST_SETS = 4100  # all pairs of 90 keys, triples of 29, or fours of 18
_STRANGER = 10.0  # nats taken off for a sounding key that is no candidate
_LEAST_VALUE = -1e4  # nats under the best; float32 loses a child's prior beside a lower value
_VOTE_EVERY = 4  # blocks, since neighbouring spectra overlap


class _Sets(NamedTuple):
    """Every set of up to so many candidates, from the smallest. One more candidate means none."""

    members: Int[np.ndarray, "set voice"]
    without: Int[np.ndarray, "set voice"]  # the set that is left when that member stops
    adding: Int[np.ndarray, "set candidate_or_none"]  # the set that one more makes


class Forecast(NamedTuple):
    """Each key's number among the candidates, and each set's log value from each block onwards."""

    candidate: Int[Array, "*block pitch"]
    log_value: Float[Array, "*block set"]

    def of(self, pitch: Int[Array, " voice"], sounding: Bool[Array, " voice"]) -> Float[Array, ""]:
        """The log value, in one block, of these voices."""
        size = _num_candidates(len(self.candidate), len(pitch))
        adding, index = jnp.asarray(_sets(size, len(pitch)).adding), jnp.zeros((), int)
        members = jnp.where(sounding, self.candidate[pitch], size)
        for member in members:
            index = adding[index, member]
        return self.log_value[index] - _STRANGER * (sounding & (members == size)).sum()


def forecast(
    model: Model,
    sound: VoiceBank,
    spectra: KeySpectra | None,
    blocks: Blocks,
    factors: BlockFactors,
    held: Bool[Array, " pitch"],
) -> Forecast:
    """``held`` marks the keys that sound before the first block, which must stay candidates."""
    window = max(2, round(_WINDOW_S * model.rate_hz))
    power, share = periodograms(blocks.audio, blocks.observed, window, 0)
    waveform = (
        KeySpectra.of(sound.bank, window, model.scoring),
        power,
        share * blocks.observed.sum(1),
    )
    terms: list[tuple] = [waveform] + (
        [] if spectra is None else [(spectra, factors.power, factors.num_samples)]
    )
    size = _num_candidates(len(held), model.voices)
    keys, (sharpest, heard, heard_samples) = jnp.arange(size), terms[-1]
    if size != len(held):
        keys = _candidates(sharpest, heard, heard_samples, held, size, model.voices)

    sets = _sets(size, model.voices)
    holds = (sets.members[:, :, None] == np.arange(size)).any(axis=1)
    notes = holds.sum(axis=1)
    scores = sum(
        each._replace(power=each.power[keys]).score(seen, seen_samples, jnp.asarray(holds, float))
        for each, seen, seen_samples in terms
    )
    scores -= factors.sounding_cost[:, None] * (notes > 0)
    scores -= factors.overlap_cost[:, None] * (notes - 1).clip(0)
    log_value = _backwards(model, sets, holds, keys, (scores, factors.onset_gain[:, keys], blocks))
    candidate = jnp.full(len(held), size).at[keys].set(jnp.arange(size))
    return Forecast(jnp.broadcast_to(candidate, (len(scores), len(held))), log_value)


def _backwards(
    model: Model, sets: _Sets, holds: Bool[np.ndarray, "set candidate"], keys: Array, given: tuple
) -> Float[Array, "block set"]:
    """``given`` has each block's scores of the sets, its gains for onsets, and the block itself."""
    timer, voicing, notes = model.timer, model.voicing, holds.sum(axis=1)
    beats = timer.step_s * 2 ** -timer.first_period[0]
    starting = jnp.minimum(beats / jnp.dot(timer.gaps, timer.gap_chances), 0.5)
    stopping = jnp.minimum(beats / timer.mean_duration, 0.5)
    replacing = voicing.replacing(notes, model.voices)
    log_replacing = log_chance(starting * replacing / notes.clip(1))
    log_joining = log_chance(starting * (1 - replacing) / len(model.keys))
    intervals = voicing.intervals[keys][:, keys] / voicing.intervals[keys].sum(axis=1)[:, None]
    roomy, is_member = (notes < model.voices).sum(), sets.members < len(keys)

    def step(later: Array, now: tuple) -> tuple[Array, Array]:
        scores, onset_gain, block = now
        value = later + scores
        value = (value - value.max()).clip(_LEAST_VALUE)
        # By each set with room for a note, and that note's key.
        struck = jnp.where(holds[:roomy], IMPOSSIBLE, value[sets.adding[:roomy, :-1]] + onset_gain)
        best = struck.max(axis=1, keepdims=True)
        struck = jnp.exp(struck - best)
        moved = best + log_chance(struck @ intervals.T)  # by the key of the note that it replaces
        joined = jnp.pad(best[:, 0] + jnp.log(struck.sum(axis=1)), (0, len(value) - roomy))
        replaced = log_replacing[:, None] + moved[sets.without, sets.members * is_member]
        stopped = jnp.log(stopping) + value[sets.without]
        no_onset = jnp.column_stack([value, jnp.where(is_member, stopped, IMPOSSIBLE)])
        onset = jnp.column_stack([log_joining + joined, jnp.where(is_member, replaced, IMPOSSIBLE)])
        if block.onset is None:
            ways = jnp.hstack([no_onset, onset])
        else:
            ways = jnp.where(block.onset, onset, no_onset)
        return jnp.where(block.within, logsumexp(ways, axis=1), 0), value

    return jax.lax.scan(step, jnp.zeros(len(notes)), given, reverse=True)[1]


def _candidates(
    spectra: KeySpectra,
    power: Float[Array, "block bin"],
    num_samples: Float[Array, " block"],
    held: Bool[Array, " pitch"],
    size: int,
    voices: int,
) -> Int[Array, " candidate"]:
    """The keys that gain most when each block's notes are chosen greedily, one after another."""

    def votes(power: Array, num_samples: Array) -> Array:
        def add(chosen: Array, _: None) -> tuple[Array, Array]:
            sets = chosen + jnp.eye(len(held) + 1, len(held))  # the last one adds nothing
            scores = spectra.score(power, num_samples, sets)
            gain = jnp.where(chosen > 0, IMPOSSIBLE, scores[:-1] - scores[-1])
            return chosen.at[gain.argmax()].set(1), jax.nn.softmax(gain) * jax.nn.softplus(gain)

        return jax.lax.scan(add, jnp.zeros(len(held)), length=voices)[1].sum(axis=0)

    total = jax.vmap(votes)(power[::_VOTE_EVERY], num_samples[::_VOTE_EVERY]).sum(axis=0)
    return jax.lax.top_k(jnp.where(held, jnp.inf, total), size)[1]


def _num_candidates(keys: int, voices: int) -> int:
    sizes = range(1, keys + 1)
    return max(n for n in sizes if sum(math.comb(n, k) for k in range(voices + 1)) <= _MOST_SETS)


@cache
def _sets(size: int, voices: int) -> _Sets:
    every = [each for k in range(voices + 1) for each in combinations(range(size), k)]
    number = {each: index for index, each in enumerate(every)}
    members, without = np.full((len(every), voices), size), np.zeros((len(every), voices), int)
    adding = np.tile(np.arange(len(every))[:, None], size + 1)
    for index, each in enumerate(every):
        for place, member in enumerate(each):
            rest = number[each[:place] + each[place + 1 :]]
            members[index, place], without[index, place], adding[rest, member] = member, rest, index
    return _Sets(members, without, adding)
