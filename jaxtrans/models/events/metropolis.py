"""Metropolis-Hastings over which notes are alive and where they start and end.

Amplitudes, templates and noise stay as fitted. Every move is its own reverse, so there is no
Hastings term. All chains make the same kind of move on the same place in a step, and so work on
the same stretch of spectrogram.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxtrans.core.kernels import precise
from jaxtrans.models.events import sound, trials
from jaxtrans.models.events.em import Counts
from jaxtrans.models.events.priors import Opinion
from jaxtrans.models.events.sound import FLOOR, STEP_S, Notes, Stage
from jaxtrans.priors.notes import NotePrior

TOGGLE, SWAP, ONSET, OFFSET = range(4)  # a toggle is a birth, a death, a split or a merge
_PATCH_STEPS = 16
_AUDIBLE = 1e-3  # counts


class Target(NamedTuple):
    counts: Counts
    stage: Stage
    opinion: Opinion


class State(NamedTuple):
    notes: Notes
    mean: Counts


class Move(NamedTuple):
    """A swap exchanges the lives of ``place`` and ``partner``, which is an octave away."""

    kind: Int[Array, "*move"]
    place: Int[Array, "*move"]
    partner: Int[Array, "*move"]


class Change(NamedTuple):
    """New notes, and what they add to the activations of up to two keys."""

    notes: Notes
    activations: Float[Array, "step 2 part"]
    log_prior_ratio: Float[Array, ""]


def log_prior(
    prior: NotePrior, opinion: Opinion, notes: Notes, steps: int
) -> Float[Array, " note"]:
    """The terms of the program's density that a move can change, other than the likelihood."""
    occupancy = prior.occupancy(steps * STEP_S, len(notes.key))
    length_s = notes.offset_s - notes.onset_s
    log_length = jnp.log(jnp.maximum(length_s, 1e-6))
    surprise = (log_length - jnp.log(prior.median_duration_s)) / prior.log_duration_spread
    lives = notes.alive * jnp.log(occupancy / (1 - occupancy))
    return (
        opinion.log_factor(notes)
        + lives
        - jnp.where(length_s > 0, log_length + surprise**2 / 2, jnp.inf)
    )


def propose(
    prior: NotePrior, target: Target, move: Move, noise: Float[Array, ""], notes: Notes
) -> Change:
    kind, place, partner = move
    steps, spread_s = len(target.counts), target.opinion.spreads_s[:, place]
    swapped = (kind == SWAP) & (notes.alive[place] != notes.alive[partner])
    new = notes._replace(
        alive=notes.alive.at[partner]
        .set(notes.alive[partner] ^ swapped)
        .at[place]
        .set(notes.alive[place] ^ (swapped | (kind == TOGGLE))),
        onset_s=notes.onset_s.at[place].add((kind == ONSET) * noise * spread_s[0]),
        offset_s=notes.offset_s.at[place].add((kind == OFFSET) * noise * spread_s[1]),
    )
    own, other = (
        _added(new, each, target) - _added(notes, each, target) for each in (place, partner)
    )
    old_prior, new_prior = (log_prior(prior, target.opinion, each, steps) for each in (notes, new))
    ratio = (
        new_prior[place] - old_prior[place] + swapped * (new_prior[partner] - old_prior[partner])
    )
    ratio = jnp.where(_keeps_order(notes, new, place) | (kind != ONSET), ratio, -jnp.inf)
    return Change(new, jnp.stack([own, swapped * other], axis=1), ratio)


def step(
    prior: NotePrior, target: Target, rng_key: PRNGKeyArray, move: Move, states: State
) -> tuple[State, Bool[Array, " chain"]]:
    """One move in every chain. Returns which accepted it; a NaN ratio is a rejection."""
    chains, keys = len(states.mean), jax.random.split(rng_key)
    changes = jax.vmap(partial(propose, prior, target, move))(
        jax.random.normal(keys[0], (chains,)), states.notes
    )
    templates = target.stage.templates[states.notes.key[0, jnp.stack([move.place, move.partner])]]
    gain = likelihood_gain(target.counts, states.mean, changes.activations, templates)
    ratio = target.opinion.weight * gain + changes.log_prior_ratio
    accepted = jnp.log(jax.random.uniform(keys[1], (chains,))) < ratio
    notes = jax.vmap(lambda take, new, old: jax.tree.map(partial(jnp.where, take), new, old))(
        accepted, changes.notes, states.notes
    )
    taken = changes.activations * accepted[:, None, None, None]

    def apply(patch: Array, mean: Array) -> Array:
        moved = _cut(mean, patch) + jnp.tensordot(_cut(taken, patch), templates)
        return jax.lax.dynamic_update_slice_in_dim(
            mean, jnp.maximum(moved, FLOOR), patch * _PATCH_STEPS, axis=1
        )

    return State(notes, jax.lax.fori_loop(*_patches(taken), apply, states.mean)), accepted


def likelihood_gain(
    counts: Counts,
    mean: Float[Array, "chain step bin"],
    activations: Float[Array, "chain step 2 part"],
    templates: Float[Array, "2 part bin"],
) -> Float[Array, " chain"]:
    """The rise in log likelihood, summed over only the patches that the change reaches."""

    def add(patch: Array, total: Array) -> Array:
        old = _cut(mean, patch)
        new = jnp.maximum(old + jnp.tensordot(_cut(activations, patch), templates), FLOOR)
        return total + trials.gain(_cut(counts[None], patch), old, new).sum(axis=(1, 2))

    return jax.lax.fori_loop(*_patches(activations), add, jnp.zeros(len(mean)))


@precise("prior")
def life_gains(
    prior: NotePrior, target: Target, state: State, places: Int[Array, " trial"]
) -> Float[Array, " trial"]:
    """How much the log likelihood gains by each place being alive, with the others as they are."""

    def one(place: Array) -> Array:
        change = propose(
            prior, target, Move(jnp.int32(TOGGLE), place, place), jnp.float32(0), state.notes
        )
        templates = target.stage.templates[state.notes.key[jnp.stack([place, place])]]
        gain = likelihood_gain(
            target.counts, state.mean[None], change.activations[None], templates
        )[0]
        return jnp.where(state.notes.alive[place], -gain, gain)

    return jax.lax.map(one, places)


@precise("prior")
def sweep(
    prior: NotePrior, target: Target, rng_key: PRNGKeyArray, moves: Move, count: int, states: State
) -> tuple[State, Float[Array, ""]]:
    """The first ``count`` of ``moves``, in order. Also returns the share accepted.

    The number of steps in the spectrogram must be a multiple of 16.
    """

    def advance(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        move = Move(*(each[index] for each in moves))
        states, accepted = step(prior, target, jax.random.fold_in(rng_key, index), move, carry[0])
        return states, carry[1] + accepted.mean()

    states, accepted = jax.lax.fori_loop(0, count, advance, (states, jnp.zeros(())))
    return states, accepted / jnp.maximum(count, 1)


def _added(notes: Notes, place: Array, target: Target) -> Float[Array, "step part"]:
    """What a place adds to its key's activations."""
    index = jnp.arange(len(notes.key))
    living = notes.alive & (notes.key == notes.key[place])
    before = jnp.where(living & (index < place), index, -1).max()
    after = jnp.where(living & (index > place), index, len(index)).min()
    time_s = sound.step_times(jnp.arange(len(target.counts)))
    own = trials.effect(
        notes, place, before, jnp.where(after < len(index), after, -1), time_s, target.stage.room_s
    )
    return notes.alive[place] * (own.envelope * notes.amplitude[place][None] - own.replaced)


def _keeps_order(old: Notes, new: Notes, place: Array) -> Bool[Array, ""]:
    """An onset may not pass another on its key, nor leave the spectrogram."""
    others = (old.key == old.key[place]) & (jnp.arange(len(old.key)) != place)
    passed = (old.onset_s < old.onset_s[place]) != (old.onset_s < new.onset_s[place])
    return ~jnp.any(others & passed) & (new.onset_s[place] >= 0)


def _patches(activations: Float[Array, "chain step 2 part"]) -> tuple[Array, Array]:
    """The range of patches in which any chain changes."""
    changed = jnp.abs(activations).max(axis=(0, 2, 3)) > _AUDIBLE
    patch = jnp.arange(len(changed)) // _PATCH_STEPS
    return jnp.where(changed, patch, len(patch)).min(), jnp.where(changed, patch + 1, 0).max()


def _cut(array: Array, patch: Array) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, patch * _PATCH_STEPS, _PATCH_STEPS, axis=1)
