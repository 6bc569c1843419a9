"""Revise a roll one key at a time. Given the other rows, a key's row is a hidden Markov chain."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.models.factorization.likelihoods import Likelihood, Spectrogram, product
from jaxtrans.models.factorization.parameters import RollProblem
from jaxtrans.priors import chains

Roll = Int[Array, "frame key"]
# From a key's number, its log initial and transition probabilities, and its log emissions.
ChoosePath = Callable[[Array, Array, Array, Array], Int[Array, " frame"]]


def log_density(problem: RollProblem, roll: Roll) -> Float[Array, ""]:
    """That of the program ``piano_roll``, up to a constant."""
    likelihood, keyboard, prior, given, magnitudes = problem
    fit = likelihood.log_prob(magnitudes, keyboard.sound(roll, given)).sum()
    return keyboard.likelihood_weight * fit + prior.log_prob(roll)


def sweep(
    problem: RollProblem, roll: Roll, visited: Bool[Array, " key"], choose: ChoosePath
) -> tuple[Roll, Float[Array, "frame key"]]:
    """Give each ``visited`` key a new row, with the other rows as they stand.

    Also returns the chance that each of them sounds in each frame, given the other rows.
    """
    likelihood, keyboard, prior, given, magnitudes = problem

    def revise(mean: Spectrogram, key: Array) -> tuple:
        by_state, chain = keyboard.by_state[key], [each[key] for each in prior]
        template = product(given.blend[:, key], keyboard.templates[key])
        rest = jnp.maximum(mean - by_state[roll[:, key], None] * template, given.noise)
        scores = jax.vmap(partial(state_scores, likelihood, by_state))(template, rest, magnitudes)
        emissions = keyboard.likelihood_weight * (scores - scores[:, :1])
        row = choose(key, chain[0], chain[1], emissions).astype(roll.dtype)
        sounding = 1 - chains.marginals(chain[0], chain[1], emissions)[:, 0]
        return rest + by_state[row, None] * template, (row, sounding)

    def visit(mean: Spectrogram, key: Array) -> tuple:
        unchanged = mean, (roll[:, key], jnp.zeros(len(mean), mean.dtype))
        return jax.lax.cond(visited[key], lambda: revise(mean, key), lambda: unchanged)

    by_key: tuple[Array, Array]
    _, by_key = jax.lax.scan(visit, keyboard.sound(roll, given), jnp.arange(len(visited)))
    return by_key[0].T, by_key[1].T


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
