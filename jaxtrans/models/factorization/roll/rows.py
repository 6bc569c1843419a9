"""Revise a roll one key at a time. Given the other rows, a key's row is a hidden Markov chain."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.models.factorization.likelihoods import Likelihood, product
from jaxtrans.models.factorization.problems import PianoRoll, RollProblem, chord_scores
from jaxtrans.priors import chains

# From a key's number, its log initial and transition probabilities, its log emissions,
# and which frames are not padding.
ChoosePath = Callable[[Array, Array, Array, Array, Array], Int[Array, " frame"]]


def log_density(problem: RollProblem, roll: PianoRoll) -> Float[Array, ""]:
    """That of the program ``piano_roll``, up to a constant."""
    likelihood, keyboard, prior, given, magnitudes, chord_prior = problem
    fit = likelihood.log_prob(magnitudes, keyboard.sound(roll, given)).sum(where=given.counted > 0)
    chords = 0 if chord_prior is None else jnp.sum(given.own * chord_scores(chord_prior, roll))
    return keyboard.likelihood_weight * fit + prior.log_prob(roll, given.own) + chords


def sweep(
    problem: RollProblem, roll: PianoRoll, visited: Bool[Array, " key"], choose: ChoosePath
) -> tuple[PianoRoll, Float[Array, "frame key"]]:
    """Give each ``visited`` key a new row, with the other rows as they stand.

    Also returns the chance that each of them sounds in each frame, given the other rows.
    """
    likelihood, keyboard, prior, given, magnitudes, chord_prior = problem
    order = jnp.argsort(~visited, stable=True)

    def revise(turn: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        (mean, roll, sounding), key = state, order[turn]
        by_state, (initial, transition) = keyboard.by_state[key], (each[key] for each in prior)
        template = product(given.blend[:, key], keyboard.templates[key])
        rest = jnp.maximum(mean - by_state[roll[:, key], None] * template, given.noise)
        by_frame = template, rest, magnitudes, given.counted
        scores = jax.vmap(partial(state_scores, likelihood, by_state))(*by_frame)
        emissions = keyboard.likelihood_weight * (scores - scores[:, :1])
        if chord_prior is not None:
            off, on = (chord_scores(chord_prior, roll.at[:, key].set(each)) for each in (0, 1))
            emissions = emissions.at[:, 1:].add((given.own * (on - off))[:, None])
        row = choose(key, initial, transition, emissions, given.own).astype(roll.dtype)
        chance = given.own * (1 - chains.marginals(initial, transition, emissions)[:, 0])
        mean = rest + by_state[row, None] * template
        return mean, roll.at[:, key].set(row), sounding.at[:, key].set(chance)

    # A loop over the visited keys alone, since ``vmap`` would run both sides of a ``cond``.
    mean = keyboard.sound(roll, given)
    first = mean, jnp.asarray(roll), jnp.zeros(roll.shape, mean.dtype)
    return jax.lax.fori_loop(0, visited.sum(), revise, first)[1:]


def state_scores(
    likelihood: Likelihood,
    by_state: Float[Array, " state"],
    template: Float[Array, " bin"],
    rest: Float[Array, " bin"],
    magnitudes: Float[Array, " bin"],
    counted: Float[Array, " #bin"],
) -> Float[Array, " state"]:
    """A frame's log likelihood for each state of one key, the other sources summing to ``rest``."""
    means = rest[None] + jnp.outer(by_state, template)
    cells = likelihood.log_prob(magnitudes[None], means)
    if len(counted) == 1:
        return jnp.where(counted > 0, cells.sum(axis=1), 0)
    return jnp.where(counted > 0, cells, 0).sum(axis=1)
