"""What a run says of itself: R-hat, pointwise likelihoods, and starts that have no density."""

import warnings
from types import SimpleNamespace

import arviz
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from jaxtrans import JaxtransError, JaxtransWarning, infer
from jaxtrans.infer.convergence import rhat_by_name

KEY = jax.random.key(0)
Y = np.random.default_rng(0).normal(1, 1, 30).astype("f")


class Mean(eqx.Module):
    """Exact draws of a normal's mean, beside a fixed table and a label that differs by chain."""

    observed: jax.Array
    scale: float = 1.0

    fixed_sites = ("table",)
    monitored_sites = ("mean",)

    def init(self, key):
        return {"mean": 0.0, "table": jnp.arange(500.0), "label": jax.random.normal(key)}

    def step(self, key, state):
        count = self.observed.sum()
        noise = self.scale * jax.random.normal(key) / jnp.sqrt(count)
        return state | {"mean": (Y * self.observed).sum() / count + noise}, None

    def log_likelihood(self, state):
        each = jax.scipy.stats.norm.logpdf(Y, state["mean"], self.scale)
        return {"y": jnp.where(self.observed, each, 0.0)}


class Scaling(eqx.Module):
    """A multiplicative walk, which can never leave zero."""

    def program(self, observe=True):
        numpyro.sample("level", dist.Gamma(2.0, 1.0))
        numpyro.sample("shift", dist.Normal())

    def init(self, key):
        return {"level": 1.0, "shift": 0.0}

    def step(self, key, state):
        level = state["level"] * jnp.exp(0.1 * jax.random.normal(key))
        return state | {"level": level}, {"log_density": jnp.log(level) - level}


MEAN = Mean(jnp.arange(30) % 3 > 0)
STUCK = SimpleNamespace(init=jax.random.normal, step=lambda key, x: (x, None))


def test_rhat_is_that_of_arviz_and_is_not_misled_by_constants():
    rng = np.random.default_rng(0)
    noise, chain = rng.normal(size=(4, 101)), np.arange(4)[:, None]
    draws = {
        "shifted": noise + 0.4 * chain,
        "spread": noise * (1 + chain),
        "count": rng.poisson(0.3 + 0.2 * chain, noise.shape),
        "flag": noise > 1,
    }
    odd = {
        "constant": np.full((4, 101, 3), 7.0),
        "rounded": np.float32(1) + np.float32(1.2e-7) * (chain > 1) + 0 * noise,
        "wide": rng.normal(size=(4, 101, 900)),
        "failed": np.where(chain == 2, np.nan, noise),
    }
    rhat = rhat_by_name(draws | odd)
    for name, each in draws.items():
        np.testing.assert_allclose(rhat[name], arviz.rhat(each.astype(float)), rtol=2e-3)
    assert rhat["constant"] == rhat["rounded"] == 1
    assert rhat["wide"] < 1.02 and rhat["failed"] == np.inf


def test_chains_that_disagree_are_reported():
    with pytest.warns(JaxtransWarning, match="R-hat is .* for state") as caught:
        assert infer.sample(STUCK, KEY).converged is False
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        run = infer.sample(MEAN, KEY, sites="label")
        assert run.converged is True and list(run.rhat) == ["mean"] and list(run.draws) == ["label"]
        assert not infer.sample(STUCK, KEY, check=False).converged
        assert not infer.sample(MEAN, KEY, num_samples=3).converged


def test_a_run_under_jit_and_vmap_says_whether_it_converged():
    def run(memory):
        def step(key, x):
            return memory * x + (1 - memory) * jax.random.normal(key), None

        return infer.sample(SimpleNamespace(init=jax.random.normal, step=step), KEY)

    assert jax.jit(jax.vmap(run))(jnp.array([0.0, 1.0])).converged.tolist() == [True, False]
    assert jax.jit(lambda: infer.sample(MEAN, KEY).converged)()


def test_loo_and_compare_count_only_the_observed_points():
    run = infer.sample(MEAN, KEY, num_warmup=3, thinning=2)
    last = MEAN.log_likelihood(run.draw(2, 7))["y"]
    np.testing.assert_allclose(run.log_likelihood["y"][2, 7], last, rtol=1e-5)
    loo = arviz.loo(run.to_arviz(), pointwise=True)
    assert loo.loo_i["y_point"].values.tolist() == np.flatnonzero(MEAN.observed).tolist()
    y = Y[np.asarray(MEAN.observed)]
    exact = jax.scipy.stats.norm.logpdf(y, (y.sum() - y) / 19, np.sqrt(1 + 1 / 19))
    np.testing.assert_allclose(loo.loo_i, exact, atol=0.05)
    wide = infer.sample(Mean(MEAN.observed, 4.0), KEY, sites="mean")
    assert arviz.compare({"wide": wide.to_arviz(), "right": run.to_arviz()}).index[0] == "right"
    assert not infer.sample(MEAN, KEY, log_likelihood=False).log_likelihood


def test_a_fixed_site_is_stored_once_and_keeps_its_shape():
    run = infer.sample(MEAN, KEY)
    assert run.draws["table"].shape == (4, 500, 500) and run.draws["table"].strides[:2] == (0, 0)
    assert run.pooled()["table"].strides[0] == 0 and run.draw()["table"][9] == 9
    tables = np.arange(2)[:, None] * np.ones(500)
    run = infer.sample(MEAN, KEY, num_chains=2, init_latents={"table": tables})
    assert run.draws["table"][:, 77, 3].tolist() == [0, 1] and run.draws["table"].strides[1] == 0


def test_starts_may_differ_by_chain_and_by_restart():
    for starts in ({"state": [3.0, 5.0]}, [{"state": 3.0}, {"state": 5.0}]):
        run = infer.sample(STUCK, KEY, num_chains=2, num_samples=1, init_latents=starts)
        fit = infer.fit(STUCK, KEY, num_restarts=2, init_latents=starts)
        assert run.state.tolist() == fit.restarts.state.tolist() == [3, 5]
        with pytest.raises(JaxtransError, match="chain"):
            infer.sample(STUCK, KEY, init_latents=starts)


@pytest.mark.parametrize("level", [-1.0, np.nan, 0.0, [1.0, 1.0, 0.0, 1.0]])
def test_a_start_with_no_density_is_refused_by_name(level):
    with pytest.raises(JaxtransError, match="first level") as caught:
        infer.sample(Scaling(), KEY, init_latents={"shift": 2.0, "level": np.array(level)})
    assert "shift" not in str(caught.value)


def test_a_start_may_hold_derived_values_that_the_algorithm_ignores():
    algorithm = SimpleNamespace(**vars(STUCK), ignored_sites=("confidence",))
    assert infer.fit(algorithm, KEY, init_latents={"state": 2.0, "confidence": 0.5}).state == 2


def test_an_algorithm_may_have_its_own_warmup_and_thinning():
    counter = SimpleNamespace(init=lambda key: 0, step=lambda _, n: (n + 1, None))
    counter.default_warmup, counter.default_thinning = 7, 3
    assert infer.sample(counter, KEY, num_samples=2).draws["state"][0].tolist() == [10, 13]
    assert infer.sample(counter, KEY, num_samples=2, num_warmup=0, thinning=1).state[0] == 2


def test_stack_pads_what_can_be_padded_and_names_what_cannot():
    class Clip(eqx.Module):
        x: np.ndarray

        def padded(self, batch):
            return Clip(np.pad(self.x, (0, max(len(each.x) for each in batch) - len(self.x))))

    assert infer.stack([Clip(np.ones(1)), Clip(np.ones(2))]).x.tolist() == [[1, 0], [1, 1]]
    for batch, message in [
        ([], "one or more"),
        ([Clip(np.ones(1)), {"x": 1}], "one type"),
        ([{"x": 1}, {"y": 1}], "clips 0 and 1 differ"),
        ([{"x": np.ones(1)}, {"x": np.ones(2)}], "x cannot be stacked"),
    ]:
        with pytest.raises(JaxtransError, match=message):
            infer.stack(batch)
