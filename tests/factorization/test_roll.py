"""The searches, the sampler and the excitation map against the NumPyro program ``piano_roll``."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from factorization.cases import tiny
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import special, stats

from jaxtrans import factorization, infer
from jaxtrans.models.factorization.roll import rows
from jaxtrans.models.factorization.roll.search import best_rows, greedy, roll_problem

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.parametrize("likelihood", ["intensity", "variance"]),
]
KEY = jax.random.key(0)
TRUTH = np.array([[2, 0], [2, 1], [1, 1], [0, 2]])
ROLLS = np.array(list(itertools.product(range(3), repeat=8))).reshape(-1, 4, 2)


def problem(likelihood, **fields):
    """Two keys with two templates each, and a noisy spectrogram of ``TRUTH``."""
    rng = np.random.default_rng(1)
    templates = rng.uniform(0.05, 0.3, (2, 2, 6)) + np.eye(2).repeat(3, axis=1)[:, None]
    model = tiny(likelihood, **{"likelihood_weight": 1.5} | fields)[0].replace(templates=templates)
    blend = rng.dirichlet([2, 2], (4, 2))
    data = factorization.Data(np.ones((4, 6)), noise=np.full((4, 8), 0.4), blend=blend)
    _, keyboard, _, given, *_ = roll_problem(model, data)
    mean = keyboard.sound(TRUTH, given) * rng.lognormal(0, 0.5, (4, 6))
    return model, data.replace(magnitudes=mean ** (1 / model.observation.power))


def discord(sounding):
    return -0.8 * sounding[0] * sounding[1]


def density(model, data, roll):
    return log_density(model.roll_program, (data,), {}, {"roll": roll})[0]


def densities(model, data):
    return np.asarray(jax.jit(jax.vmap(lambda roll: density(model, data, roll)))(ROLLS))


def test_greedy_search_matches_enumeration(likelihood):
    model, data = problem(likelihood, prior="independent")
    found = jax.jit(lambda: greedy(roll_problem(model, data), jnp.asarray(0 * TRUTH), 5, 1))()
    np.testing.assert_array_equal(found, ROLLS[densities(model, data).argmax()])


def test_row_search_matches_enumeration_and_its_objective_is_the_programs(likelihood):
    model, data = problem(likelihood, prior="decay", chord_prior=discord)
    exact = densities(model, data)
    ours = jax.jit(jax.vmap(lambda roll: rows.log_density(roll_problem(model, data), roll)))(ROLLS)
    assert np.ptp(ours - exact) < 1e-8

    roll, sweep = np.ones_like(TRUTH), jax.jit(lambda r: best_rows(roll_problem(model, data), r))
    for _ in range(3):
        roll, sounding = sweep(roll)
    np.testing.assert_array_equal(roll, ROLLS[exact.argmax()])
    weights = np.exp(exact - exact.max()) * (ROLLS[:, :, 0] == np.asarray(roll[:, 0])).all(axis=1)
    np.testing.assert_allclose(
        sounding[:, 1], weights @ (ROLLS[:, :, 1] > 0) / weights.sum(), atol=1e-8
    )


def test_rolls_are_drawn_as_often_as_enumeration_says(likelihood):
    """Rare rolls are pooled. About one false alarm in 1,000 seeds."""
    model, data = problem(likelihood, prior="decay", likelihood_weight=0.6, chord_prior=discord)
    sizes = {"num_chains": 4000, "num_warmup": 12, "num_samples": 1}
    sampler = factorization.roll_gibbs(model, data)
    drawn = infer.sample(sampler, KEY, init_latents={"roll": 0 * TRUTH}, **sizes).draws["roll"]
    seen = np.bincount(np.reshape(drawn, (-1, 8)) @ 3 ** np.arange(8)[::-1], minlength=len(ROLLS))
    expected = 4000 * special.softmax(densities(model, data))
    common = expected > 5
    pooled = [np.append(each[common], each[~common].sum()) for each in (seen, expected)]
    assert common.sum() > 10
    assert stats.chisquare(*pooled).pvalue > 1e-3


@pytest.mark.slow
def test_the_roll_sampler_leaves_the_joint_distribution_unchanged(likelihood):
    """Geweke's test, which also holds the drawn spectrograms to the weighted likelihood."""
    model, data = problem(likelihood, prior="decay", likelihood_weight=0.4)

    @jax.jit
    @jax.vmap
    def change(key):
        first, second = jax.random.split(key)
        sites = handlers.trace(handlers.seed(model.roll_program, first)).get_trace(data, False)
        heard = eqx.tree_at(lambda d: d.magnitudes, data, sites["magnitudes"]["value"])
        before = sites["roll"]["value"]
        after = infer.fit(factorization.roll_gibbs(model, heard), second, 3, state=before).state

        def summary(roll):
            fit = rows.log_density(roll_problem(model, heard), roll)
            return jnp.hstack([*(roll > 0), *roll, (jnp.diff(roll, axis=0) != 0).sum(), fit])

        return summary(after) - summary(before)

    changes = np.asarray(change(jax.random.split(KEY, 6000)))
    assert (changes.std(axis=0) > 0.1).all()
    assert stats.ttest_1samp(changes, 0).pvalue.min() > 1e-3 / changes.shape[1]


def test_joint_em_climbs_to_a_mode_of_its_program_and_keeps_its_labels(likelihood):
    model, data = problem(likelihood)
    labels = np.full((4, 2), -1)
    labels[0] = 1, 2
    observed = np.random.default_rng(0).random((4, 6)) < 0.8
    algorithm = factorization.joint_em(model, data.replace(observed=observed), labels, 3.0)
    fit = infer.fit(algorithm, KEY, 400)
    assert np.all(np.diff(fit.objective) > -1e-9) and fit.objective[-1] > fit.objective[0] + 0.01
    roll = fit.latents.pop("roll")
    assert roll[0].tolist() == [1, 2]

    def exact(sites):
        return log_density(algorithm.program, (), {}, sites | {"roll": roll})[0]

    gradient = jax.jit(jax.grad(exact))(fit.latents)
    assert max(np.abs(gradient[name] * fit.latents[name]).max() for name in gradient) < 1e-6
