"""Searches for the likeliest roll of ``piano_roll``. Changing one key is a rank-one update."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtrans.core.kernels import precise
from jaxtrans.models.factorization.likelihoods import Likelihood, Spectrogram, product
from jaxtrans.models.factorization.parameters import Keyboard, Scene
from jaxtrans.priors import chains
from jaxtrans.priors.roll import RollPrior

Roll = Int[Array, "frame key"]


def objective(
    likelihood: Likelihood,
    keyboard: Keyboard,
    prior: RollPrior,
    scene: Scene,
    magnitudes: Spectrogram,
    roll: Roll,
) -> Float[Array, ""]:
    """The program's log density, up to a constant."""
    fit = likelihood.log_prob(magnitudes, keyboard.sound(roll, scene)).sum()
    return keyboard.weight * fit + prior.log_prob(roll)


@precise("likelihood", "moves", "shortlist")
def greedy(
    likelihood: Likelihood,
    keyboard: Keyboard,
    log_prior: Float[Array, "key state"],
    scene: Scene,
    magnitudes: Spectrogram,
    roll: Roll,
    *,
    moves: int,
    shortlist: int,
) -> Roll:
    """The paper's search, for independent frames: make the best change of one key, ``moves`` times.

    Each move scores every state of the ``shortlist`` keys that a quadratic guess likes best. With
    all the keys listed, it is the paper's exactly.
    """
    keys = jnp.arange(roll.shape[1])

    def move(states: Array, scene: Scene, magnitudes: Array) -> Array:
        def per_key(values: Float[Array, " source"]) -> Float[Array, "key 1"]:
            return jnp.sum(values.reshape(scene.blend.shape) * scene.blend, axis=1, keepdims=True)

        now, mean = keyboard.excite(states), keyboard.sound(states, scene)
        prior_gain = log_prior - log_prior[keys, states][:, None]
        change = keyboard.by_state - now[:, None]
        rising, falling = likelihood.slopes(magnitudes, mean)
        slope = per_key(product(keyboard.sources, rising - falling))
        curvature = per_key(product(keyboard.sources**2, falling / mean))
        guess = keyboard.weight * change * (slope - curvature * change / 2) + prior_gain
        listed = jax.lax.top_k(jnp.where(change == 0, -jnp.inf, guess).max(axis=1), shortlist)[1]

        templates = jnp.sum(scene.blend[listed, :, None] * keyboard.templates[listed], axis=1)
        rest = jnp.maximum(mean[None] - now[listed, None] * templates, scene.noise[None])
        scores = jax.vmap(partial(_state_scores, likelihood), (0, 0, 0, None))(
            keyboard.by_state[listed], templates, rest, magnitudes
        )
        gains = keyboard.weight * (scores - jnp.take_along_axis(scores, states[listed, None], 1))
        gains += prior_gain[listed]
        row, state = jnp.unravel_index(gains.argmax(), gains.shape)
        return jnp.where((keys == listed[row]) & (gains.max() > 0), state, states)

    return jax.lax.fori_loop(
        0, moves, lambda _, roll: jax.vmap(move)(roll, scene, magnitudes), roll
    )


@precise("likelihood")
def sweep_rows(
    likelihood: Likelihood,
    keyboard: Keyboard,
    prior: RollPrior,
    scene: Scene,
    magnitudes: Spectrogram,
    roll: Roll,
) -> tuple[Roll, Float[Array, "frame key"]]:
    """Give each key that sounds anywhere its best whole row, with the other rows as they stand.

    Under a Markov prior a search within one frame cannot start or remove a whole note; this can.
    Also returns the chance that each key sounds in each frame, given the other rows.
    """

    def revise(
        mean: Spectrogram,
        row: Array,
        by_state: Array,
        blend: Array,
        timbres: Array,
        chain: RollPrior,
    ) -> tuple:
        template = product(blend, timbres)
        rest = jnp.maximum(mean - by_state[row, None] * template, scene.noise)
        scores = jax.vmap(partial(_state_scores, likelihood, by_state))(template, rest, magnitudes)
        emissions = keyboard.weight * (scores - scores[:, :1])
        row = chains.viterbi(*chain, emissions).astype(row.dtype)
        return rest + by_state[row, None] * template, (
            row,
            1 - chains.marginals(*chain, emissions)[:, 0],
        )

    def visit(mean: Spectrogram, key: tuple) -> tuple:
        unchanged = mean, (key[0], jnp.zeros(len(mean)))
        return jax.lax.cond(key[0].any(), lambda: revise(mean, *key), lambda: unchanged)

    each = roll.T, keyboard.by_state, scene.blend.swapaxes(0, 1), keyboard.templates, prior
    revised: tuple[Array, Array] = jax.lax.scan(visit, keyboard.sound(roll, scene), each)[1]
    return revised[0].T, revised[1].T


def _state_scores(
    likelihood: Likelihood,
    by_state: Float[Array, " state"],
    template: Float[Array, " bin"],
    rest: Float[Array, " bin"],
    magnitudes: Float[Array, " bin"],
) -> Float[Array, " state"]:
    """A frame's log likelihood for each state of one key, the other sources summing to ``rest``."""
    return likelihood.log_prob(magnitudes[None], rest[None] + jnp.outer(by_state, template)).sum(
        axis=1
    )
