"""Searching for the rows of a piano roll that explain a stretch of audio (Section IV-A).

Given its row, a generator's sound is Gaussian, and generators add. So the evidence for any choice
of rows is one dense Gaussian density. For a chord, each pitch has the one row that sounds
throughout.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.oscillator.data import Data
from jaxtrans.models.oscillator.parameters import OscillatorParameters
from jaxtrans.priors.oscillators import Gaussian
from jaxtrans.priors.scoring import Scoring

_MOST_ENTRIES = 2**28
_FIRST_TEMPERATURE = 10.0  # of the annealing: hot enough to give up a well-fitting note


class Found(NamedTuple):
    chosen: Bool[Array, " row"]
    score: Float[Array, ""]


class Problem(NamedTuple):
    """A generator plays at most one of its rows. ``log_odds`` are against its playing none.

    Several windows of audio are independent draws of the same sound.
    """

    audio: Float[Array, "*window sample"]
    sounds: Gaussian  # of each row
    generator: Int[Array, " row"]
    log_odds: Float[Array, " row"]
    noise: Float[Array, ""]
    scoring: Scoring
    observed: Bool[Array, "*window sample"] | None = None

    def total(self, chosen: Bool[Array, " row"]) -> Gaussian:
        mean, covariance = (jnp.tensordot(chosen, each, 1) for each in self.sounds)
        return Gaussian(mean, covariance + self.noise * jnp.eye(len(mean)))

    def fit(self, sound: Gaussian) -> Float[Array, ""]:
        def of(audio: Array, observed: Array | None) -> Array:
            root, errors = whiten(sound, audio, observed)
            count = len(root) if observed is None else observed.sum()
            return self.scoring((errors**2).sum(axis=0), 2 * jnp.log(jnp.diag(root)).sum(), count)

        apart = self.observed is not None and self.audio.ndim > 1  # each has its own covariance
        score = (jax.vmap(of) if apart else of)(self.audio, self.observed).sum()
        return jnp.where(jnp.isnan(score), -jnp.inf, score)

    def score(self, chosen: Bool[Array, " row"]) -> Float[Array, ""]:
        return self.fit(self.total(chosen)) + jnp.where(chosen, self.log_odds, 0).sum()

    def flip(self, chosen: Bool[Array, " row"], row: Int[Array, ""]) -> Bool[Array, " row"]:
        return (chosen & (self.generator != self.generator[row])).at[row].set(~chosen[row])


def whiten(
    sound: Gaussian, audio: Float[Array, "*window sample"], observed: Bool[Array, " sample"] | None
) -> tuple[Float[Array, "sample sample"], Float[Array, "sample *window"]]:
    """The Cholesky factor and the errors. An unobserved sample has unit variance and no error."""
    errors, covariance = audio - sound.mean, sound.covariance
    if observed is not None:
        errors = errors * observed
        covariance = jnp.where(jnp.outer(observed, observed), covariance, jnp.eye(len(observed)))
    root = jax.lax.linalg.cholesky(covariance, symmetrize_input=False)
    return root, solve_triangular(root, errors.T, lower=True)


class Chord(NamedTuple):
    """The result of ``chord_search``: which of the model's ``pitches`` are ``sounding``.

    ``log_odds`` are for each pitch against its absence, with the others as they are. ``score`` is
    the log joint density, less the log prior of silence.

    Example:
        >>> model = oscillator.Model(lowest_pitch=58, highest_pitch=62)
        >>> chord = oscillator.chord_search(model, oscillator.Data(np.cos(0.2 * np.arange(256))))
        >>> log_odds = chord.log_odds[chord.sounding]
    """

    pitches: Int[Array, " pitch"]
    sounding: Bool[Array, " pitch"]
    log_odds: Float[Array, " pitch"]
    score: Float[Array, ""]


@precise()
def chord_search(model: OscillatorParameters, data: Data, key: Array | None = None) -> Chord:
    """The best chord that sounds throughout the data, under ``model.piano_roll``.

    Iterative improvement climbs from silence, and then again without each note that it found. With
    a ``key``, Metropolis search follows. Audio longer than ``model.polyphony.window`` is scored as
    independent windows.

    Example:
        >>> model = oscillator.Model(lowest_pitch=58, highest_pitch=62)
        >>> chord = oscillator.chord_search(model, oscillator.Data(np.cos(0.2 * np.arange(256))))
        >>> pitches = chord.pitches[chord.sounding]
    """
    problem = chord_problem(model, data)
    found, _ = improve(problem, jnp.zeros(len(problem.generator), bool))
    found = jax.lax.fori_loop(0, len(found.chosen), partial(_try_without, problem), found)
    if key is not None:
        temperatures = jnp.geomspace(_FIRST_TEMPERATURE, 1, model.polyphony.metropolis_steps)
        found, _ = metropolis(key, problem, found.chosen, temperatures)
    found, neighbours = improve(problem, found.chosen)
    log_odds = jnp.where(found.chosen, 1, -1) * (found.score - neighbours)
    return Chord(jnp.asarray(model.keys), found.chosen, log_odds, found.score)


def _try_without(problem: Problem, row: Array, found: Found) -> Found:
    """Climb again with a chosen row barred. An early choice is often a common subharmonic."""

    def climb() -> Found:
        barred = problem._replace(log_odds=problem.log_odds.at[row].set(-jnp.inf))
        other, _ = improve(barred, found.chosen.at[row].set(False))
        return _pick(other.score > found.score, other, found)

    return jax.lax.cond(found.chosen[row], climb, lambda: found)


def chord_problem(model: OscillatorParameters, data: Data) -> Problem:
    """Notes that all start at the first sample."""
    bank = model.polyphonic_bank(model.keys, data.rate_hz, data.tuning_cents)
    window = min(model.polyphony.window, len(data.audio))
    if len(bank.angle) * window**2 > _MOST_ENTRIES:
        raise JaxtransError(
            f"{window} samples are too many for one chord, which needs a dense covariance "
            "for each pitch; lower polyphony.window"
        )

    def covariance(pitch: Array) -> Array:
        return bank.generator(pitch).stretch(window, 0, bank.onset_variance[pitch]).sound_noise

    audio, pitches = data.blocks(window), jnp.arange(len(bank.angle))
    sounds = Gaussian(jnp.zeros((len(pitches), window)), jax.vmap(covariance)(pitches))
    start, stop = bank.switch
    mask = data.mask(window)
    length, heard = (window * mask.inside.sum(), mask.observed.sum()) if mask else 2 * [audio.size]
    log_odds = logit(start) + (length - 1) * (jnp.log1p(-stop) - jnp.log1p(-start))
    log_odds += bank.switch_bonus - heard * bank.sounding_cost
    each = jnp.full(len(pitches), log_odds)
    return Problem(
        audio,
        sounds,
        pitches,
        each,
        bank.noise,
        model.roll_settings.scoring,
        mask and mask.observed,
    )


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
def metropolis(
    rng_key: Array,
    problem: Problem,
    chosen: Bool[Array, " row"],
    temperatures: Float[Array, " step"],
) -> tuple[Found, Bool[Array, "step row"]]:
    """Metropolis search (Section VI-A): the best choice met, and the whole chain.

    A move flips one row, or exchanges a chosen row for another, which a single flip cannot do
    without passing through a much worse chord. At a temperature of one it samples the posterior.
    """

    def step(now: Found, given: tuple[Array, Array]) -> tuple[Found, Found]:
        key, temperature = given
        kind_key, row_key, leave_key, accept_key = jax.random.split(key, 4)
        row = jax.random.randint(row_key, (), 0, len(chosen))
        leaving = jax.random.categorical(leave_key, jnp.where(now.chosen, 0, -jnp.inf))
        flipped = problem.flip(now.chosen, row)
        exchanged = flipped.at[leaving].set(False)
        # Both kinds are symmetric if a move that displaces a sibling row is only ever a flip.
        exchanged = jnp.where(flipped.sum() > now.chosen.sum(), exchanged, now.chosen)
        proposed = jnp.where(jax.random.bernoulli(kind_key), flipped, exchanged & now.chosen.any())
        score = problem.score(proposed)
        accept = temperature * jnp.log(jax.random.uniform(accept_key)) < score - now.score
        now = _pick(accept, Found(proposed, score), now)
        return now, now

    first = Found(chosen, problem.score(chosen))
    _, chain = jax.lax.scan(
        step, first, (jax.random.split(rng_key, len(temperatures)), temperatures)
    )
    best = Found(chain.chosen[chain.score.argmax()], chain.score.max())
    return _pick(best.score > first.score, best, first), chain.chosen


def _pick(first: Bool[Array, ""], this: Found, that: Found) -> Found:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), this, that)
