"""Revise a roll one key at a time. Given the other rows, a key's row is a hidden Markov chain."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.models.factorization.likelihoods import Likelihood, product
from jaxtrans.models.factorization.problems import PianoRoll, RollProblem
from jaxtrans.priors import chains

# From a key's number, its log initial and transition probabilities, and its log emissions.
ChoosePath = Callable[[Array, Array, Array, Array], Int[Array, " frame"]]


def log_density(problem: RollProblem, roll: PianoRoll) -> Float[Array, ""]:
    """That of the program ``piano_roll``, up to a constant."""
    likelihood, keyboard, prior, given, magnitudes = problem
    fit = likelihood.log_prob(magnitudes, keyboard.sound(roll, given)).sum()
    return keyboard.likelihood_weight * fit + prior.log_prob(roll)


def sweep(
    problem: RollProblem, roll: PianoRoll, visited: Bool[Array, " key"], choose: ChoosePath
) -> tuple[PianoRoll, Float[Array, "frame key"]]:
    """Give each ``visited`` key a new row, with the other rows as they stand.

    Also returns the chance that each of them sounds in each frame, given the other rows.
    """
    likelihood, keyboard, prior, given, magnitudes = problem
    order = jnp.argsort(~visited, stable=True)

    def revise(turn: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        (mean, roll, sounding), key = state, order[turn]
        by_state, (initial, transition) = keyboard.by_state[key], (each[key] for each in prior)
        template = product(given.blend[:, key], keyboard.templates[key])
        rest = jnp.maximum(mean - by_state[roll[:, key], None] * template, given.noise)
        scores = jax.vmap(partial(state_scores, likelihood, by_state))(template, rest, magnitudes)
        emissions = keyboard.likelihood_weight * (scores - scores[:, :1])
        row = choose(key, initial, transition, emissions).astype(roll.dtype)
        chance = 1 - chains.marginals(initial, transition, emissions)[:, 0]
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
) -> Float[Array, " state"]:
    """A frame's log likelihood for each state of one key, the other sources summing to ``rest``."""
    means = rest[None] + jnp.outer(by_state, template)
    return likelihood.log_prob(magnitudes[None], means).sum(axis=1)
