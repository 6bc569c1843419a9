"""The loops and the NumPyro adapter, on small algorithms such as a user would write."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import arviz
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import MCMC

from jaxtrans import JaxtransError, infer

KEY = jax.random.key(0)


class Point(NamedTuple):
    x: jax.Array
    wide: jax.Array


class Autoregression(eqx.Module):
    """Leaves a unit normal about ``mean`` invariant."""

    mean: jax.Array

    def init(self, key):
        return Point(jax.random.normal(key), jnp.zeros(40))

    def step(self, key, state, shared_key=None, warmup_fraction=1.0):
        x = self.mean + 0.6 * (state.x - self.mean) + 0.8 * jax.random.normal(key)
        move = jax.random.randint(key if shared_key is None else shared_key, (), 0, 1000)
        info = {"log_density": -((x - self.mean) ** 2) / 2, "move": move, "done": warmup_fraction}
        return Point(x, x + jnp.zeros(40)), info


@dataclass
class Halving:
    """Neither a pytree nor hashable, with a bare array for a state."""

    target: float

    def init(self, key):
        return jax.random.normal(key)

    def step(self, key, state):
        state = (state + self.target) / 2
        return state, -((state - self.target) ** 2)


CHAIN = Autoregression(jnp.array(3.0))


def test_chains_reach_their_target_and_share_their_moves():
    run = infer.sample(CHAIN, KEY)
    assert run.draws["x"].shape == (4, 500)
    assert abs(run.draws["x"].mean() - 3) < 0.2  # over four standard errors
    assert abs(run.draws["x"].std() - 1) < 0.1
    assert len(set(run.draws["x"][:, -1].tolist())) == 4
    assert (run.info["move"] == run.info["move"][0]).all() and run.info["move"].std() > 0
    assert (run.info["done"] == 1).all()
    exported = run.to_arviz()
    assert arviz.rhat(exported)["x"] < 1.05 and exported.sample_stats["lp"].shape == (4, 500)


def test_chains_are_spread_over_devices_and_draw_what_they_would_on_one(tmp_path):
    code = (
        "from test_loops import CHAIN, KEY, infer, np;"
        "x = infer.sample(CHAIN, KEY).draws['x'];"
        "assert [shard.data.shape for shard in x.addressable_shards] == [(2, 500)] * 2;"
        f"np.save({str(tmp_path / 'x.npy')!r}, x)"
    )
    two = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parent, env=two)
    expected = infer.sample(CHAIN, KEY).draws["x"]
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), expected, atol=1e-5)


def test_thinning_sites_and_a_progress_bar_change_no_draw(capsys):
    every = infer.sample(CHAIN, KEY, num_chains=3, num_warmup=5, num_samples=12)
    options = {"num_warmup": 5, "num_samples": 4, "thinning": 3, "sites": "x", "progress": True}
    some = infer.sample(CHAIN, KEY, num_chains=1, **options)
    assert list(some.draws) == ["x"]
    np.testing.assert_allclose(some.draws["x"], every.draws["x"][:1, 2::3], atol=1e-5)
    assert "Sampling" in capsys.readouterr().err


def test_runs_resume_and_start_where_they_are_told():
    first = infer.fit(Halving(2.0), KEY, 3, init_latents={"state": 10})
    assert first.latents["state"] == 3
    assert infer.fit(Halving(2.0), KEY, 1, state=first.state).state == 2.5
    run = infer.sample(Halving(2.0), KEY, num_chains=2, num_warmup=0, num_samples=1)
    more = infer.sample(Halving(2.0), KEY, num_samples=1, state=run.state)
    np.testing.assert_allclose(more.draws["state"], (run.draws["state"] + 2) / 2)


def test_the_best_restart_is_kept():
    fit = infer.fit(Halving(2.0), KEY, 2, num_restarts=5)
    assert fit.restarts.objective.shape == (5, 2)
    assert fit.objective[-1] == fit.restarts.objective[:, -1].max()
    np.testing.assert_allclose(fit.objective[-1], -((fit.latents["state"] - 2) ** 2), rtol=1e-5)


def test_a_fit_is_pure_even_when_a_bar_is_asked_for():
    def end(target):
        return infer.fit(Halving(target), KEY, 2, progress=True).latents["state"]

    assert jax.grad(end)(1.0) == 0.75
    ends = jax.jit(jax.vmap(end))(jnp.array([0.0, 4.0]))
    np.testing.assert_allclose(ends[1] - ends[0], 3, rtol=1e-6)


def test_an_object_that_changes_is_compiled_again():
    algorithm = Halving(2.0)
    infer.fit(algorithm, KEY)
    algorithm.target = 5.0
    np.testing.assert_allclose(infer.fit(algorithm, KEY).state, 5)


def test_new_data_of_the_same_shape_are_not_compiled_again():
    traces = []

    class Counted(Autoregression):
        def init(self, key):
            traces.append(key)
            return super().init(key)

    for mean in (0.0, 1.0):
        infer.fit(Counted(jnp.array(mean)), KEY)
    assert len(traces) == 1


def test_a_state_may_be_a_dict_and_an_info_none():
    counter = SimpleNamespace(
        init=lambda key: {"n": 0}, step=lambda _, s: ({"n": s["n"] + 1}, None)
    )
    fit = infer.fit(counter, jax.random.PRNGKey(0), 7, num_restarts=2)
    assert fit.latents == {"n": 7} and fit.objective is None
    run = infer.sample(counter, KEY, num_warmup=2, num_samples=5)
    assert run.to_arviz().posterior["n"][0].values.tolist() == [3, 4, 5, 6, 7]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": ["y"]}, "no site 'y'"),
        ({"num_samples": 0}, "num_samples"),
        ({"init_latents": {"x": np.zeros(2)}}, "first x must have shape"),
        ({"key": 0}, "jax.random.key"),
        ({"algorithm": Autoregression}, "init"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(JaxtransError, match=message):
        infer.sample(**{"algorithm": CHAIN, "key": KEY} | options)


@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_numpyro_runs_a_sampler(method, capsys):
    options = {"num_chains": 2, "chain_method": method, "progress_bar": False}
    mcmc = MCMC(infer.Kernel(CHAIN), num_warmup=0, num_samples=50, **options)
    mcmc.run(KEY, init_params={"x": jnp.array([1e3, -1e3])}, extra_fields=["info.log_density"])
    draws = mcmc.get_samples(group_by_chain=True)
    assert draws["wide"].shape == (2, 50, 40)
    np.testing.assert_allclose(draws["x"][:, 0], [600, -600], atol=10)
    mcmc.print_summary()
    assert len(capsys.readouterr().out.splitlines()) < 6
    assert arviz.from_numpyro(mcmc).posterior["x"].shape == (2, 50)
