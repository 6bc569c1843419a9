"""The searches and the excitation map against the NumPyro program ``piano_roll``."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density

from jaxtrans.models.factorization import em, search
from jaxtrans.models.factorization.likelihoods import Gamma, Intensity, Variance
from jaxtrans.models.factorization.model import piano_roll
from jaxtrans.models.factorization.parameters import Keyboard, Scene
from jaxtrans.priors import roll as priors

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.parametrize("likelihood", [Intensity(), Variance()], ids=["intensity", "variance"]),
]
TRUTH = np.array([[2, 0], [2, 1], [1, 1], [0, 2]])
ROLLS = np.array(list(itertools.product(range(3), repeat=8))).reshape(-1, 4, 2)


def problem(likelihood):
    rng = np.random.default_rng(1)
    templates = rng.uniform(0.05, 0.3, (2, 2, 6)) + np.eye(2).repeat(3, axis=1)[:, None]
    keyboard = Keyboard(
        jnp.asarray(templates), jnp.array([[3.0, 12.0], [4.0, 15.0]]), jnp.array(1.5)
    )
    scene = Scene(jnp.full((4, 6), 0.5), jnp.asarray(rng.dirichlet([2, 2], (4, 2))))
    mean = keyboard.sound(TRUTH, scene) * rng.lognormal(0, 0.5, (4, 6))
    return keyboard, scene, mean ** (1 / likelihood.power)


def densities(likelihood, keyboard, prior, scene, magnitudes):
    arguments = likelihood, keyboard, prior, scene, magnitudes
    return np.asarray(
        jax.jit(jax.vmap(lambda r: log_density(piano_roll, arguments, {}, {"roll": r})[0]))(ROLLS)
    )


def test_greedy_search_matches_enumeration(likelihood):
    keyboard, scene, magnitudes = problem(likelihood)
    prior = priors.independent(jnp.array([0.2, 0.3]), 2, 2)
    best = ROLLS[densities(likelihood, keyboard, prior, scene, magnitudes).argmax()]
    for shortlist in (1, 2):
        found = search.greedy(
            likelihood,
            keyboard,
            prior.log_initial,
            scene,
            magnitudes,
            0 * TRUTH,
            moves=5,
            shortlist=shortlist,
        )
        np.testing.assert_array_equal(found, best)


def test_row_search_matches_enumeration_and_its_objective_is_the_programs(likelihood):
    keyboard, scene, magnitudes = problem(likelihood)
    prior = priors.decaying(
        jnp.array([0.1, 0.2]), keyboard.excitations, jnp.array([0.5, 0.8]), 2.0, 0.1
    )
    exact = densities(likelihood, keyboard, prior, scene, magnitudes)
    ours = jax.vmap(lambda r: search.objective(likelihood, keyboard, prior, scene, magnitudes, r))(
        ROLLS
    )
    assert np.ptp(ours - exact) < 1e-8

    roll = np.ones_like(TRUTH)
    for _ in range(3):
        roll, sounding = search.sweep_rows(likelihood, keyboard, prior, scene, magnitudes, roll)
    np.testing.assert_array_equal(roll, ROLLS[exact.argmax()])
    weights = np.exp(exact - exact.max()) * (ROLLS[:, :, 0] == np.asarray(roll[:, 0])).all(axis=1)
    np.testing.assert_allclose(
        sounding[:, 1], weights @ (ROLLS[:, :, 1] > 0) / weights.sum(), atol=1e-8
    )


def test_the_excitation_map_climbs_to_its_mode(likelihood):
    keyboard, scene, magnitudes = problem(likelihood)
    prior = priors.markov(jnp.array([0.1, 0.2]), 2, 2)
    belief = Gamma(jnp.array(2.0), jnp.full((2, 2), 0.5))

    @jax.jit
    def density(excitations):
        arguments = likelihood, keyboard._replace(excitations=excitations), prior, scene, magnitudes
        return (
            log_density(piano_roll, arguments, {}, {"roll": jnp.asarray(TRUTH)})[0]
            + likelihood.prior(*belief).log_prob(excitations).sum()
        )

    values = []
    for _ in range(100):
        values.append(density(keyboard.excitations))
        keyboard = em.excitation_map_step(likelihood, keyboard, belief, TRUTH, scene, magnitudes)
    assert np.all(np.diff(values) > -1e-10)
    np.testing.assert_allclose(jax.grad(density)(keyboard.excitations), 0, atol=1e-6)
