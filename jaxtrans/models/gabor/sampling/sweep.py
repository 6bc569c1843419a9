"""One replica's sweep of Metropolis-Hastings-Green moves, at one temperature (Algorithm 2)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.models.gabor.sampling import moves
from jaxtrans.models.gabor.sampling.moves import SINGLE_MOVES, Move, MoveDraws, ToneProposal
from jaxtrans.models.gabor.sampling.target import Target
from jaxtrans.models.gabor.tones import Tones

_ORDER = (
    moves.birth_or_death, moves.nudge, moves.reshape, moves.birth_or_death, moves.reshape,
    moves.detune, moves.octave, moves.birth_or_death, moves.nudge, moves.reshape,
    moves.detune, moves.birth_or_death, moves.leap, moves.more_or_fewer, moves.reshape,
    moves.detune, moves.rescale_noise,
)  # fmt: skip
SCHEDULE = np.array([SINGLE_MOVES.index(move) for move in _ORDER])
_BIRTH_OR_DEATH = SINGLE_MOVES.index(moves.birth_or_death)


class Replica(NamedTuple):
    """A chord, with what was computed from it, so that a move computes only the changed notes."""

    tones: Tones
    log_noise: Float[Array, ""]
    spectra: Float[Array, "note band"]
    log_prior: Float[Array, ""]
    log_likelihood: Float[Array, ""]


def replica_of(target: Target, tones: Tones, log_noise: AnyArray) -> Replica:
    spectra = target.spectra(tones)
    log_likelihood = target.log_likelihood(tones, spectra.sum(axis=0), jnp.exp(log_noise))
    return Replica(tones, log_noise, spectra, target.log_prior(tones, log_noise), log_likelihood)


def sweep(
    target: Target,
    replica: Replica,
    inverse_temperature: AnyArray,
    randomness: MoveDraws,
    schedule: Int[AnyArray, " move"] = SCHEDULE,
) -> tuple[Replica, Bool[Array, " move_and_one"]]:
    """The scheduled moves of one note and then a split or merge, and whether each was accepted.

    Every replica takes the same kind of move at once, so ``vmap`` runs only that branch. Where the
    number of notes is known, a leap stands in for each birth or death.
    """

    def advance(replica: Replica, move: tuple[Array, MoveDraws]) -> tuple[Replica, Array]:
        return move_one_note(target, replica, inverse_temperature, *move)

    for_singles = jax.tree.map(lambda each: each[:-1], randomness)
    for_pair = jax.tree.map(lambda each: each[-1], randomness)
    replica, accepted = jax.lax.scan(advance, replica, (schedule, for_singles))
    replica, has_jumped = move_two_notes(target, replica, inverse_temperature, for_pair)
    return replica, jnp.append(accepted, has_jumped)


def move_one_note(
    target: Target,
    replica: Replica,
    inverse_temperature: AnyArray,
    kind: Int[AnyArray, ""],
    random: MoveDraws,
) -> tuple[Replica, Bool[Array, ""]]:
    is_jump = (kind == _BIRTH_OR_DEATH) & ~target.is_count_known
    is_birth = is_jump & (random.uniform[0] < 0.5)
    eligible = replica.tones.alive != is_birth
    place = _pick(eligible, random.for_place)
    old = Tones(jnp.where(place[:, None], replica.tones.rows, 0).sum(axis=0))

    def propose(move: Move) -> ToneProposal:
        if move is moves.birth_or_death:
            either = moves.leap(target, old, random), move(target, old, random)
            return jax.tree.map(partial(jnp.where, target.is_count_known), *either)
        return jax.tree.map(partial(jnp.asarray, dtype=float), move(target, old, random))

    proposal = jax.lax.switch(kind, [partial(propose, move) for move in SINGLE_MOVES])
    is_possible = eligible.any() | (proposal.log_noise_step != 0)
    proposal = proposal._replace(log_ratio=jnp.where(is_possible, proposal.log_ratio, -jnp.inf))
    return _accept_or_reject(target, replica, inverse_temperature, place, proposal, random)


def move_two_notes(
    target: Target, replica: Replica, inverse_temperature: AnyArray, random: MoveDraws
) -> tuple[Replica, Bool[Array, ""]]:
    alive, is_split = replica.tones.alive, random.uniform[0] < 0.5
    first = _pick(alive, random.for_place)
    second = _pick((alive == (target.is_count_known | ~is_split)) & ~first, random.uniform[2])
    places = jnp.stack([first, second])
    old = jnp.where(places[..., None], replica.tones.rows, 0).sum(axis=1)
    proposal = moves.split_or_merge(target, Tones(old[0]), Tones(old[1]), is_split, random)
    log_ratio = jnp.where(places.sum() == 2, proposal.log_ratio, -jnp.inf)
    proposal = proposal._replace(log_ratio=log_ratio)
    return _accept_or_reject(target, replica, inverse_temperature, places, proposal, random)


def _accept_or_reject(
    target: Target,
    old: Replica,
    inverse_temperature: AnyArray,
    places: Bool[Array, "*changed note"],
    proposal: ToneProposal,
    random: MoveDraws,
) -> tuple[Replica, Bool[Array, ""]]:
    """A ratio that is NaN is a rejection."""
    places = jnp.atleast_2d(places)
    rows, spectra = jnp.atleast_2d(proposal.tones.rows, target.spectra(proposal.tones))
    tones, log_noise = (
        Tones(_put(old.tones.rows, places, rows)),
        old.log_noise + proposal.log_noise_step,
    )
    tonal = ~places.any(axis=0) @ old.spectra + spectra.sum(axis=0)
    log_prior = target.log_prior(tones, log_noise)
    log_likelihood = target.log_likelihood(tones, tonal, jnp.exp(log_noise))
    new = Replica(tones, log_noise, _put(old.spectra, places, spectra), log_prior, log_likelihood)
    log_ratio = (
        inverse_temperature * (new.log_likelihood - old.log_likelihood)
        + (new.log_prior - old.log_prior)
        + proposal.log_ratio
    )
    accept = jnp.log(random.for_acceptance) < log_ratio
    return jax.tree.map(partial(jnp.where, accept), new, old), accept


def _put(
    every: Float[Array, "note column"],
    places: Bool[Array, "changed note"],
    changed: Float[Array, "changed column"],
) -> Float[Array, "note column"]:
    """By selection, since a batched scatter is slow."""
    for place, row in zip(places, changed, strict=True):
        every = jnp.where(place[:, None], row, every)
    return every


def _pick(eligible: Bool[Array, " note"], uniform: Float[Array, ""]) -> Bool[Array, " note"]:
    """One of the eligible places as a mask, which is empty if there are none."""
    before = (eligible & np.tri(len(eligible), k=-1, dtype=bool)).sum(axis=1)
    return eligible & (before == (uniform * eligible.sum()).astype(int))
