"""EM, variational Bayes and Gibbs against the NumPyro program ``factorization``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import special, stats

from jaxtrans.models.factorization import conjugate, em, gibbs, variational
from jaxtrans.models.factorization.conjugate import Factors
from jaxtrans.models.factorization.likelihoods import Intensity, Variance
from jaxtrans.models.factorization.model import factorization
from jaxtrans.models.factorization.parameters import Hyperparameters

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.parametrize("likelihood", [Intensity(), Variance()], ids=["intensity", "variance"]),
]


def problem():
    rng = np.random.default_rng(0)
    hyper = Hyperparameters(
        templates=rng.uniform(0.5, 2, (2, 3)),
        template_shape=np.full((2, 3), 5.0),
        excitations=rng.uniform(1, 3, (4, 2)),
        excitation_shape=4.0,
        active=np.array([[1.0, 1], [1, 1], [1, 1], [0, 1]]),
        linked=np.array([[0, 0], [1, 0], [1, 1], [0, 0]], bool),
        decay=np.array([0.6, 0.9]),
        coupling=6.0,
    )
    return jax.tree.map(jnp.asarray, hyper), jnp.asarray(rng.integers(1, 6, (4, 3)), float)


def program_density(likelihood, hyper, magnitudes):
    return jax.jit(
        lambda f: log_density(factorization, (likelihood, hyper, magnitudes), {}, f._asdict())[0]
    )


def prior_draws(likelihood, hyper, count, seed):
    draws = Predictive(factorization, num_samples=count, parallel=True)(
        jax.random.key(seed), likelihood, hyper
    )
    observed = draws.pop("spectrogram").astype(float)
    return Factors(**draws), jnp.linalg.norm(observed, axis=3) if observed.ndim == 4 else observed


def test_the_objective_is_the_programs_density(likelihood):
    hyper, magnitudes = problem()
    draws, _ = prior_draws(likelihood, hyper, 4000, 0)
    ours = jax.jit(jax.vmap(lambda f: em.objective(likelihood, hyper, magnitudes, f)))(draws)
    assert np.ptp(ours - jax.vmap(program_density(likelihood, hyper, magnitudes))(draws)) < 1e-8


def test_em_climbs_to_a_stationary_point_of_the_program(likelihood):
    hyper, magnitudes = problem()
    density = program_density(likelihood, hyper, magnitudes)
    values = [density(em.fit(likelihood, hyper, magnitudes, n)) for n in range(15)]
    assert np.all(np.diff(values) > 0)
    gradient = jax.grad(density)(em.fit(likelihood, hyper, magnitudes, 2000))
    assert max(np.abs(each).max() for each in gradient) < 1e-6


def test_free_excitations_recover_an_exact_factorization(likelihood):
    hyper, _ = problem()
    magnitudes = (hyper.excitations @ hyper.templates) ** (1 / likelihood.power)
    found = em.free_excitations(
        likelihood, hyper.templates, jnp.ones((4, 2)), 0.0, magnitudes, iterations=5000
    )
    np.testing.assert_allclose(found, hyper.excitations, rtol=1e-3)


def test_the_variational_bound_rises_to_a_maximum_under_the_evidence(likelihood):
    hyper, magnitudes = problem()
    bound = jax.jit(lambda q: variational.lower_bound(likelihood, hyper, magnitudes, q))
    values = [bound(variational.fit(likelihood, hyper, magnitudes, n)) for n in range(1, 15)]
    assert np.all(np.diff(values) > 0)
    best = variational.fit(likelihood, hyper, magnitudes, 2000)
    assert max(np.abs(each).max() for each in jax.tree.leaves(jax.grad(bound)(best))) < 1e-6

    draws, _ = prior_draws(likelihood, hyper, 4000, 0)
    means = (draws.excitations * hyper.active) @ draws.templates
    log_evidence = special.logsumexp(
        likelihood.log_prob(magnitudes, means).sum(axis=(1, 2)), b=1 / 4000
    )
    assert log_evidence - 6 < bound(best) < log_evidence


def test_gibbs_leaves_the_joint_distribution_unchanged(likelihood):
    """Geweke's idea: after any steps, (parameters, data) is still a draw from the program.

    The fit to the data is checked with the parameters. About one false alarm in 1,000 seeds.
    """
    hyper, _ = problem()

    def summary(factors, magnitudes):
        fit = likelihood.log_prob(
            magnitudes, (factors.excitations * hyper.active) @ factors.templates
        )
        return np.concatenate(
            [np.reshape(each, (4000, -1)) for each in (*factors, fit.sum(axis=(1, 2)))], axis=1
        )

    def advance(key, first, magnitudes):
        draws = gibbs.sample(
            likelihood, hyper, magnitudes, key, first, num_chains=1, num_warmup=4, num_samples=1
        )
        return jax.tree.map(lambda each: each[0, 0], draws)

    start, magnitudes = prior_draws(likelihood, hyper, 4000, 1)
    moved = jax.vmap(advance)(jax.random.split(jax.random.key(2), 4000), start, magnitudes)
    assert np.corrcoef(start.templates[:, 0, 0], moved.templates[:, 0, 0])[0, 1] < 0.7
    p_values = stats.ks_2samp(
        summary(moved, magnitudes), summary(*prior_draws(likelihood, hyper, 4000, 3))
    ).pvalue
    assert p_values.min() > 1e-3 / len(p_values)


def test_gibbs_chains_are_separate(likelihood):
    hyper, magnitudes = problem()
    first = conjugate.start(likelihood, hyper)
    draws = gibbs.sample(
        likelihood,
        hyper,
        magnitudes,
        jax.random.key(0),
        first,
        num_chains=3,
        num_warmup=1,
        num_samples=2,
    )
    assert draws.templates.shape == (3, 2, 2, 3)
    assert len(np.unique(draws.templates[:, :, 0, 0])) == 6
