"""Posterior draws of a section's notes, by chains that start from the MAP pass."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrans.core.note import Note
from jaxtrans.models.events import judge, metropolis, moves, sound, trials
from jaxtrans.models.events.metropolis import OFFSET, ONSET, SWAP, TOGGLE, Move, State, Target
from jaxtrans.models.events.priors import Opinion
from jaxtrans.models.events.sections import Section
from jaxtrans.models.events.sound import STEP_S, Notes
from jaxtrans.priors.notes import NotePrior

CHAINS = 4
_WARMUP_SWEEPS = 3
_SWEEPS_PER_DRAW = 2
_PRIOR = NotePrior()


def draw(
    section: Section, decision: moves.Decision, count: int, seed: int
) -> tuple[list[Notes], float]:
    """``count`` draws, taken from the chains in turn, and the share of moves accepted."""
    rng = np.random.default_rng([seed, section.chunk.first])
    state = State(decision.notes, sound.render(decision.notes, section.fit.stage))
    target = _target(section, decision, state)
    states = jax.tree.map(lambda each: jnp.stack([each] * CHAINS), state)
    draws, acceptance = [], []
    for sweep in range(1 - _WARMUP_SWEEPS, _SWEEPS_PER_DRAW * -(-count // CHAINS) + 1):
        schedule, length = _schedule(rng, section, decision)
        states, accepted = metropolis.sweep(
            _PRIOR, target, jax.random.key(rng.integers(2**31)), schedule, length, states
        )
        acceptance.append(float(accepted))
        if sweep > 0 and sweep % _SWEEPS_PER_DRAW == 0:
            draws += [Notes(*chain) for chain in zip(*jax.device_get(states.notes), strict=True)]
    return draws[:count], float(np.mean(acceptance))


def by_chain(samples: Sequence[Sequence[Note]]) -> dict[str, np.ndarray]:
    """Summaries of the draws, shaped chain by draw, for diagnostics."""
    chains = min(CHAINS, len(samples))
    sums = np.array([(len(draw), sum(note.duration_s for note in draw)) for draw in samples])
    count, seconds = sums[: len(sums) // chains * chains].reshape(-1, chains, 2).T
    return {"draws.count": count, "draws.sounding_s": seconds}


def _target(section: Section, decision: moves.Decision, state: State) -> Target:
    """The opinion is set so that, at the MAP, each doubtful note has its calibrated confidence."""
    notes = decision.notes
    length_s = notes.offset_s - notes.onset_s
    spreads_s = np.stack([0.005 + 0.015 * notes.held, np.clip(0.1 * length_s, 0.015, 0.1)])
    opinion = Opinion(
        np.zeros_like(length_s), np.stack([notes.onset_s, notes.offset_s]), spreads_s, moves.WEIGHT
    )
    target = Target(section.counts, section.fit.stage, opinion)
    gains = trials.in_batches(
        partial(metropolis.life_gains, _PRIOR, *jax.device_put((target, state))), section.own
    )
    chance = judge.confidence(decision.log_odds)
    occupancy = _PRIOR.occupancy(section.chunk.size * STEP_S, len(length_s))
    log_odds = np.zeros_like(length_s)
    log_odds[section.own] = moves.prior_odds(
        np.log(chance / (1 - chance)), np.asarray(gains)
    ) - np.log(occupancy / (1 - occupancy))
    return jax.device_put(target._replace(opinion=opinion._replace(log_odds=log_odds)))


def _schedule(
    rng: np.random.Generator, section: Section, decision: moves.Decision
) -> tuple[Move, int]:
    """A random share of all moves, shuffled. Toggling every time could make a chain periodic."""
    own, rivals, likely = section.own, section.rivals, judge.confidence(decision.log_odds) > 0.2
    paired = np.isin(rivals, own)
    groups = [(TOGGLE, own, own), (SWAP, own[paired], rivals[paired])]
    groups += [(kind, own[likely], own[likely]) for kind in (ONSET, OFFSET)]
    table = np.concatenate([[np.full(len(a), kind), a, b] for kind, a, b in groups], axis=1)
    table = rng.permutation(table, axis=1)[:, : rng.binomial(table.shape[1], 0.7)]
    capacity = 4 * len(decision.notes.key)
    return Move(
        *np.pad(table, ((0, 0), (0, capacity - table.shape[1]))).astype(np.int32)
    ), table.shape[1]
