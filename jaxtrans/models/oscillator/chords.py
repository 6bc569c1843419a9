"""Searching for the rows of a piano roll that explain a stretch of audio (Section IV-A).

Given its row, a generator's sound is Gaussian, and generators add. So the evidence for any choice
of rows is one dense Gaussian density. For a chord, each pitch has the one row that sounds
throughout.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.kernels import precise
from jaxtrans.priors.generators import Bank
from jaxtrans.priors.oscillators import Gaussian
from jaxtrans.priors.scoring import Scoring

_MOST_ENTRIES = 2**28


class Found(NamedTuple):
    chosen: Bool[Array, " row"]
    score: Float[Array, ""]


class Problem(NamedTuple):
    """A generator plays at most one of its rows. ``log_odds`` are against its playing none."""

    audio: Float[Array, " sample"]
    sounds: Gaussian  # of each row
    generator: Int[Array, " row"]
    log_odds: Float[Array, " row"]
    noise: Float[Array, ""]
    scoring: Scoring

    def total(self, chosen: Bool[Array, " row"]) -> Gaussian:
        mean, covariance = (jnp.tensordot(chosen, each, 1) for each in self.sounds)
        return Gaussian(mean, covariance + self.noise * jnp.eye(len(mean)))

    def fit(self, sound: Gaussian) -> Float[Array, ""]:
        root = jax.lax.linalg.cholesky(sound.covariance, symmetrize_input=False)
        errors = solve_triangular(root, self.audio - sound.mean, lower=True)
        score = self.scoring(errors @ errors, 2 * jnp.log(jnp.diag(root)).sum(), len(errors))
        return jnp.where(jnp.isnan(score), -jnp.inf, score)

    def score(self, chosen: Bool[Array, " row"]) -> Float[Array, ""]:
        return self.fit(self.total(chosen)) + jnp.where(chosen, self.log_odds, 0).sum()

    def flip(self, chosen: Bool[Array, " row"], row: Int[Array, ""]) -> Bool[Array, " row"]:
        return (chosen & (self.generator != self.generator[row])).at[row].set(~chosen[row])


def chord_problem(bank: Bank, audio: Float[Array, " sample"]) -> Problem:
    """Notes that all start at the first sample."""
    if len(bank.angle) * len(audio) ** 2 > _MOST_ENTRIES:
        raise JaxtransError(
            f"{len(audio)} samples are too many for one chord, which needs a dense covariance "
            "for each pitch; transcribe them in windows"
        )
    return _chord_problem(bank, audio)


@precise()
def _chord_problem(bank: Bank, audio: Array) -> Problem:
    def covariance(pitch: Array) -> Array:
        return bank.generator(pitch).stretch(len(audio), 0, bank.onset_variance[pitch]).sound_noise

    pitches = jnp.arange(len(bank.angle))
    sounds = Gaussian(jnp.zeros((len(pitches), len(audio))), jax.vmap(covariance)(pitches))
    start, stop = bank.switch
    log_odds = logit(start) + (len(audio) - 1) * (jnp.log1p(-stop) - jnp.log1p(-start))
    return Problem(audio, sounds, pitches, jnp.full(len(pitches), log_odds), bank.noise, Scoring())


@precise()
def improve(problem: Problem, chosen: Bool[Array, " row"]) -> tuple[Found, Float[Array, " row"]]:
    """Take the best flip until none helps. Also gives the score of each last neighbour."""

    def climb(carry: tuple[Found, Array, Array]) -> tuple[Found, Array, Array]:
        found = carry[0]
        neighbours = jax.vmap(problem.flip, (None, 0))(found.chosen, jnp.arange(len(chosen)))
        scores = jax.vmap(problem.score)(neighbours)
        better = scores.max() > found.score
        return (
            _pick(better, Found(neighbours[scores.argmax()], scores.max()), found),
            scores,
            better,
        )

    first = Found(chosen, problem.score(chosen)), jnp.zeros_like(problem.log_odds), jnp.array(True)
    return jax.lax.while_loop(lambda carry: carry[2], climb, first)[:2]


@precise()
def wander(
    rng_key: Array, problem: Problem, chosen: Bool[Array, " row"], heats: Float[Array, " step"]
) -> tuple[Found, Bool[Array, "step row"]]:
    """Metropolis search (Section VI-A): the best choice met, and the whole chain.

    A move flips one row, or exchanges a chosen row for another, which a single flip cannot do
    without passing through a much worse chord. At a heat of one it samples the posterior.
    """

    def step(now: Found, given: tuple[Array, Array]) -> tuple[Found, Found]:
        key, heat = given
        kind_key, row_key, leave_key, accept_key = jax.random.split(key, 4)
        row = jax.random.randint(row_key, (), 0, len(chosen))
        leaving = jax.random.categorical(leave_key, jnp.where(now.chosen, 0, -jnp.inf))
        flipped = problem.flip(now.chosen, row)
        exchanged = flipped.at[leaving].set(False)
        # Both kinds are symmetric if a move that displaces a sibling row is only ever a flip.
        exchanged = jnp.where(flipped.sum() > now.chosen.sum(), exchanged, now.chosen)
        proposed = jnp.where(jax.random.bernoulli(kind_key), flipped, exchanged & now.chosen.any())
        score = problem.score(proposed)
        accept = heat * jnp.log(jax.random.uniform(accept_key)) < score - now.score
        now = _pick(accept, Found(proposed, score), now)
        return now, now

    first = Found(chosen, problem.score(chosen))
    _, chain = jax.lax.scan(step, first, (jax.random.split(rng_key, len(heats)), heats))
    best = Found(chain.chosen[chain.score.argmax()], chain.score.max())
    return _pick(best.score > first.score, best, first), chain.chosen


def _pick(first: Bool[Array, ""], this: Found, that: Found) -> Found:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), this, that)
