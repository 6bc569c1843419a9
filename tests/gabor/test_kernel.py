"""``jaxtrans.ReversibleJump`` among NumPyro's tools."""

import jax
import numpy as np
import numpyro
import pytest
from numpyro.infer import MCMC, Predictive
from scipy import stats
from sounds import RATE, tone

import jaxtrans
from jaxtrans import JaxtransError, Note, ReversibleJump, Transcription, gabor
from jaxtrans.models.gabor.kernel import draw_poisson_means


@pytest.fixture(scope="module")
def program():
    wrong = Transcription([Note(0, 0.3, 60)])
    return jaxtrans.program(tone(72, 0.3), RATE, model="gabor", notes=wrong)


@pytest.mark.slow
def test_it_undoes_an_octave_error_and_has_numpyros_manners(program, capsys):
    arviz = pytest.importorskip("arviz")
    kernel = ReversibleJump(lambda: program(), places=2, partials=16)
    settings = {"num_chains": 2, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=30, num_samples=10, **settings)
    mcmc.run(jax.random.key(0), init_params={"pitch": np.array([[60.0], [84.0]])})
    draws = mcmc.get_samples()
    np.testing.assert_array_equal(draws["count"], 1)
    np.testing.assert_allclose(draws["pitch"][:, 0], 72, atol=0.1)
    assert draws["detuning"].shape == (20, 2, 16)
    assert np.var(draws["sounds"][-1].sum(axis=0) - program.data["audio"]) < 0.05
    assert {"note_rate", "partial_rate", "snr", "noise", "stiffness", "partials"} < draws.keys()

    mcmc.print_summary()
    assert len(capsys.readouterr().out.splitlines()) < 40
    assert arviz.from_numpyro(mcmc).posterior["count"].shape == (2, 10)
    audio = Predictive(program, draws)(jax.random.key(1), observe=False)["audio"]
    loudest_hz = np.abs(np.fft.rfft(audio)).argmax(axis=1) * 11_025 / audio.shape[1]
    assert np.median(loudest_hz) == pytest.approx(523.25, rel=0.02)


@pytest.mark.slow
def test_it_starts_from_a_programs_guess(program):
    first = ReversibleJump(program, places=2, partials=4).init(jax.random.key(0), 0, program.guess)
    assert first.z["count"] == 1
    assert first.z["pitch"][0] == pytest.approx(60, abs=0.1)


def test_poisson_means_drawn_from_their_counts_have_their_priors():
    model, rng = (
        gabor.Model(note_rate=(3.0, 0.5), partial_rate=(2.0, 0.2)),
        np.random.default_rng(0),
    )
    counts = {
        "count": rng.poisson(rng.gamma(3, 1 / 0.5, 2000)),
        "partials": rng.poisson(rng.gamma(2, 1 / 0.2, (2000, 1))),
    }
    keys = jax.random.split(jax.random.key(0), 2000)
    means = jax.jit(jax.vmap(draw_poisson_means, (0, None, 0)))(keys, model, counts)
    for name, draws in means.items():
        shape, rate = getattr(model, name)
        assert stats.kstest(draws.ravel(), stats.gamma(shape, scale=1 / rate).cdf).pvalue > 1e-4


def test_other_programs_are_refused():
    def other():
        numpyro.deterministic("count", 1)

    for program in (other, jaxtrans.Program(other, {}, {}), lambda data: None):
        with pytest.raises(JaxtransError, match="only programs of the gabor model"):
            ReversibleJump(program)
