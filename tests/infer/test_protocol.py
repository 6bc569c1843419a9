"""Every family's algorithms, held to the protocol. Each tests/FAMILY/cases.py lists tiny ones."""

import re
from importlib import import_module
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import MCMC, Predictive
from numpyro.infer.util import log_density

from jaxtrans import Transcription, infer
from jaxtrans.infer.protocol import latents_of

KEY, STEPS = jax.random.key(0), 3
CASES = {
    f"{path.parent.name}.{name}": build
    for path in sorted(Path(__file__).parents[1].glob("*/cases.py"))
    for name, build in import_module(f"{path.parent.name}.cases").CASES.items()
}
FITS = [name for name in CASES if name.endswith((".em", ".vb"))]
SAMPLERS = [name for name in CASES if name not in FITS]


def run(algorithm, key):
    """The sites and the reported density after each step. Fits and samplers share the loop."""
    result = infer.sample(algorithm, key, num_chains=1, num_warmup=0, num_samples=STEPS)
    info = result.info if isinstance(result.info, dict) else result.info._asdict()
    return result.pooled(), info.get("objective", info.get("log_density"))[0]


def family(case):
    """Its cases.py, whose ``shortened`` and ``masked`` make other data from a case's."""
    return import_module(f"{case.partition('.')[0]}.cases")


def on_data(case, data):
    if hasattr(family(case), "rebuilt"):
        return family(case).rebuilt(CASES[case](), data)
    return eqx.tree_at(lambda algorithm: algorithm.data, CASES[case](), data)


def observed_points(algorithm):
    points = algorithm.log_likelihood(algorithm.init(KEY))
    return sum((each != 0).sum() for each in points.values())


def program_of(algorithm):
    own = getattr(algorithm, "program", None)
    return own or (lambda observe=True: algorithm.model.program(algorithm.data, observe))


def split_floats(tree):
    """Its real numbers as arrays, and the rest."""
    reals, rest = eqx.partition(tree, eqx.is_inexact_array_like)
    return jax.tree.map(jnp.asarray, reals), rest


@pytest.mark.parametrize("case", CASES)
def test_it_reports_the_programs_density_and_its_latents_give_notes(case):
    algorithm = CASES[case]()
    draws, reported = run(algorithm, KEY)
    assert np.isfinite(reported).all() and np.ptp(reported) > 0
    if case in FITS:
        assert np.all(np.diff(reported) > -1e-5 * np.abs(reported).max())
    if not case.endswith(".vb"):  # its objective is a bound, which its own tests check
        density = jax.jit(jax.vmap(lambda at: log_density(program_of(algorithm), (), {}, at)[0]))
        exact = np.asarray(density(draws))
        assert np.ptp(exact - reported) < 0.02 * np.ptp(exact) + 1e-5 * np.abs(exact).max()
    last = jax.tree.map(lambda each: each[-1], draws)
    assert isinstance(algorithm.model.notes(last, algorithm.data), Transcription)


@pytest.mark.parametrize("case", CASES)
def test_its_methods_can_be_given_to_jit_as_they_are(case):
    algorithm = CASES[case]()
    state = jax.jit(algorithm.init).eval_shape(KEY)
    after, _ = jax.jit(algorithm.step).eval_shape(KEY, state)
    assert jax.tree.map(np.shape, after) == jax.tree.map(np.shape, state)


@pytest.mark.parametrize("case", CASES)
def test_it_lowers_for_accelerators_with_its_model_and_data_traced(case):
    reals, rest = split_floats(CASES[case]())
    leaves, structure = jax.tree.flatten(reals)
    function = jax.jit(lambda x: run(eqx.combine(jax.tree.unflatten(structure, x), rest), KEY))
    text = jax.export.export(function, platforms=("cuda", "tpu"))(leaves).mlir_module()
    assert "callback" not in text and not re.search(r"[<x]f64>", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("HIGHEST" in line for line in products if "xf32>" in line)


@pytest.mark.parametrize("case", CASES)
def test_its_methods_ask_for_the_highest_precision_under_a_users_own_jit(case):
    algorithm = CASES[case]()
    both = jax.jit(lambda key: algorithm.step(key, algorithm.init(key)))
    products = re.findall(r"stablehlo\.dot_general.*", both.lower(KEY).as_text())
    assert all("HIGHEST" in line for line in products if "xf32>" in line)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_masked_values_have_no_effect(case):
    masked = (family(case).masked(CASES[case]().data, fill) for fill in (0.0, 1e3, np.nan))
    quiet, *others = (run(on_data(case, data), KEY)[1] for data in masked)
    assert np.isfinite(quiet).all()
    np.testing.assert_allclose(others, [quiet, quiet], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("case", FITS)
def test_a_ragged_batch_is_fitted_as_in_a_loop(case):
    clips = [family(case).shortened(data := CASES[case]().data), data]

    def objective(data):
        return infer.fit(on_data(case, data), KEY, STEPS).objective

    batch = jax.jit(jax.vmap(objective))(infer.stack(clips))
    np.testing.assert_allclose(batch, list(map(objective, clips)), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("case", SAMPLERS)
def test_a_ragged_batch_is_sampled_with_no_likelihood_for_its_padding(case):
    """Random numbers depend on their arrays' shapes, so a padded clip's draws are not its own."""
    clips = [family(case).shortened(data := CASES[case]().data), data]

    def summary(data):
        algorithm = on_data(case, data)
        return run(algorithm, KEY)[1], observed_points(algorithm)

    densities, points = jax.jit(jax.vmap(summary))(infer.stack(clips))
    assert np.isfinite(densities).all() and points[0] <= points[1]
    np.testing.assert_allclose(densities[1], run(CASES[case](), KEY)[1], rtol=2e-3)
    assert points[0] == jax.jit(lambda: observed_points(on_data(case, clips[0])))()


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_vmap_over_data_and_keys_equals_a_loop(case):
    algorithm, keys = CASES[case](), jax.random.split(KEY)
    reals, rest = split_floats(algorithm.data)
    leaves, structure = jax.tree.flatten(reals)
    datasets = [reals, jax.tree.unflatten(structure, [0.5 * leaves[0], *leaves[1:]])]

    def one(reals, key):
        return run(eqx.tree_at(lambda a: a.data, algorithm, eqx.combine(reals, rest)), key)[1]

    stacked = jax.tree.map(lambda *each: jnp.stack(each), *datasets)
    looped = list(map(one, datasets, keys))
    np.testing.assert_allclose(jax.jit(jax.vmap(one))(stacked, keys), looped, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("case", FITS)
def test_a_fit_has_a_finite_gradient_in_its_model_and_data(case):
    reals, rest = split_floats(CASES[case]())

    def objective(reals):
        return infer.fit(eqx.combine(reals, rest), KEY, STEPS).objective[-1]

    gradient = jax.jit(jax.grad(objective))(reals)
    for path, leaf in jax.tree.leaves_with_path(gradient):
        assert np.isfinite(leaf).all(), jax.tree_util.keystr(path)
    assert any(np.any(leaf) for leaf in jax.tree.leaves(gradient.model))


@pytest.mark.slow
@pytest.mark.parametrize("case", SAMPLERS)
def test_numpyro_runs_it_and_predicts_from_its_draws(case, capsys):
    import arviz

    algorithm = CASES[case]()
    options = {"num_chains": 2, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(infer.Kernel(algorithm), num_warmup=1, num_samples=4, **options)
    mcmc.run(KEY)
    sites = jax.eval_shape(lambda: latents_of(algorithm, algorithm.init(KEY)))
    assert sites.keys() <= set(arviz.from_numpyro(mcmc).posterior)
    mcmc.print_summary()
    assert len(capsys.readouterr().out.splitlines()) < 60
    predicted = Predictive(program_of(algorithm), mcmc.get_samples())(KEY, observe=False)
    assert predicted and all(len(x) == 8 and np.isfinite(x).all() for x in predicted.values())
