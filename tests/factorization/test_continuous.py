"""EM, variational Bayes and Gibbs against the NumPyro program ``factorization``."""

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
from jaxtrans.models.factorization.factors.conjugate import Factors
from jaxtrans.models.factorization.factors.variational import lower_bound
from jaxtrans.models.factorization.likelihoods import free_excitations
from jaxtrans.models.factorization.problems import factor_problem

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.parametrize("likelihood", ["intensity", "variance"]),
]
KEY = jax.random.key(0)


def prior_draw(model, data, key):
    sites = handlers.trace(handlers.seed(model.program, key)).get_trace(data, observe=False)
    observed = sites["spectrogram"]["value"].astype(float)
    magnitudes = jnp.linalg.norm(observed, axis=2) if observed.ndim == 3 else observed
    return Factors(*(sites[name]["value"] for name in Factors._fields)), magnitudes


def log_likelihood(model, data, factors, magnitudes):
    mean = (factors.excitations * factor_problem(model, data).priors.active) @ factors.templates
    return model.observation.log_prob(magnitudes, mean).sum()


def test_em_climbs_to_a_stationary_point_of_the_program(likelihood):
    model, data = tiny(likelihood)
    fit = infer.fit(factorization.em(model, data), KEY, 2000)
    assert np.all(np.diff(fit.objective[:15]) > 0)
    density, gradient = jax.jit(
        jax.value_and_grad(lambda sites: log_density(model.program, (data,), {}, sites)[0])
    )(fit.latents)
    assert abs(fit.objective[-1] - density) < 1e-4
    assert max(np.abs(gradient[name] * fit.latents[name]).max() for name in gradient) < 1e-6


def test_free_excitations_recover_an_exact_factorization(likelihood):
    model, data = tiny(likelihood)
    templates, truth = model.templates[:, 0], data.excitations[:3, :, 0]
    magnitudes = (truth @ templates) ** (1 / model.observation.power)
    found = free_excitations(model.observation, templates, 1 + 0 * truth, 0.0, magnitudes, 5000)
    np.testing.assert_allclose(found, truth, rtol=1e-3)


@pytest.mark.slow
def test_the_variational_bound_rises_to_a_maximum_under_the_evidence(likelihood):
    model, data = tiny(likelihood)
    fit = infer.fit(factorization.vb(model, data), KEY, 2000)
    assert np.all(np.diff(fit.objective[:15]) > 0)
    gradient = jax.jit(jax.grad(lambda q: lower_bound(factor_problem(model, data), q)))(fit.state)
    assert max(np.abs(each).max() for each in jax.tree.leaves(gradient)) < 1e-6

    def of_prior_draw(key):
        return log_likelihood(model, data, prior_draw(model, data, key)[0], data.magnitudes)

    fits = jax.jit(jax.vmap(of_prior_draw))(jax.random.split(KEY, 2000))
    constant = special.gammaln(data.magnitudes + 1).sum()
    log_evidence = special.logsumexp(fits, b=1 / len(fits))
    log_evidence -= constant if likelihood == "intensity" else 12 * np.log(np.pi)
    assert log_evidence - 15 < fit.objective[-1] < log_evidence


@pytest.mark.slow
def test_gibbs_leaves_the_joint_distribution_unchanged(likelihood):
    """Geweke's test: after any steps, (parameters, data) is still a draw from the program.

    The fit to the data is checked with the parameters. About one false alarm in 1,000 seeds.
    """
    model, data = tiny(likelihood)

    def summary(factors, magnitudes):
        fit = log_likelihood(model, data, factors, magnitudes)
        steps = factors.excitations[1:3, 0] / factors.excitations[:2, 0]
        return jnp.hstack([factors.templates[:3].ravel(), *factors.excitations[:, :3], steps, fit])

    @jax.jit
    @jax.vmap
    def before_and_after(key):
        first, second = jax.random.split(key)
        factors, magnitudes = prior_draw(model, data, first)
        sampler = factorization.gibbs(model, eqx.tree_at(lambda d: d.magnitudes, data, magnitudes))
        moved = infer.fit(sampler, second, 4, state=factors).state
        return summary(factors, magnitudes), summary(moved, magnitudes)

    before, after = map(np.asarray, before_and_after(jax.random.split(KEY, 6000)))
    assert np.corrcoef(before[:, 0], after[:, 0])[0, 1] < 0.7
    p_values = stats.ks_2samp(before[:3000], after[3000:]).pvalue
    assert p_values.min() > 1e-3 / len(p_values)
