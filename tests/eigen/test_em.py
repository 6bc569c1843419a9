import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers

from jaxtrans.models.eigen import em
from jaxtrans.models.eigen.model import ensemble

pytestmark = pytest.mark.usefixtures("float64")
rng = np.random.default_rng(0)
S, P, Z, K, J, F, T = 2, 3, 2, 2, 3, 5, 4
COUNTS = rng.gamma(2, 1e7, (T, F))  # so large that the model's floor is nothing
BASIS = rng.dirichlet(np.ones(F), (J, K, P, Z))
FACTORS = [rng.dirichlet(np.ones(shape[-1]), shape[:-1]) for shape in
           [(S, J), (S, J, K), (T, S, P, Z), (T, P, S), (T, P)]]  # fmt: skip


def packed(family, within, component, part, pitch):
    activations = np.einsum("tspz,tps,tp,t->tspz", component, part, pitch, COUNTS.sum(axis=1))
    weights = (family[..., None] * within).reshape(S, -1)
    return em.Fit(BASIS.reshape(-1, P, Z, F), weights, activations)


def test_the_contracted_updates_equal_equations_9_to_15():
    joint = np.einsum("jkpzf,sj,sjk,tspz,tps,tp->spzkjtf", BASIS, *FACTORS)
    weighted = joint / joint.sum(axis=(0, 1, 2, 3, 4)) * COUNTS
    sums = [np.einsum(f"spzkjtf->{kept}", weighted) for kept in ("sj", "sjk", "tspz", "tps", "tp")]
    naive = packed(*(each / each.sum(axis=-1, keepdims=True) for each in sums))
    fitted, _ = em.step(packed(*FACTORS), COUNTS, "weights")
    np.testing.assert_allclose(fitted.weights, naive.weights, rtol=1e-7)
    np.testing.assert_allclose(fitted.activations, naive.activations, rtol=1e-7)


def test_the_likelihood_is_the_programs():
    sites = dict(zip(("family", "within", "component", "part", "pitch"), FACTORS, strict=True))
    sites["within"] = sites["within"].reshape(S, -1) / J
    fit, membership = packed(*FACTORS), np.repeat(np.eye(J), K, axis=1)
    program = handlers.trace(handlers.substitute(ensemble, sites))
    trace = program.get_trace(fit.basis, membership, S, COUNTS.sum(axis=1), COUNTS)
    np.testing.assert_allclose(trace["counts"]["fn"].log_factor.sum(), em.step(fit, COUNTS, "")[1])


@pytest.mark.parametrize("free", ["weights", "basis", ""])
def test_the_likelihood_never_falls_even_with_keys_out_of_range(free):
    fit = packed(*FACTORS)
    fit = fit._replace(basis=jnp.asarray(fit.basis).at[:3, 0].set(0))
    _, likelihoods = jax.lax.scan(lambda fit, _: em.step(fit, COUNTS, free), fit, length=30)
    assert np.all(np.diff(likelihoods) > 0)
