"""The densities against dense algebra and against their own draws, and the refusal of bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Predictive, init_to_median
from scipy import linalg, stats

from jaxtrans import JaxtransError, gabor
from jaxtrans.distributions import GaborHarmonics
from jaxtrans.models.gabor.likelihood.bands import bands_of, coefficient_bands, periodogram
from jaxtrans.models.gabor.likelihood.lines import lines
from jaxtrans.models.gabor.priors import PitchPrior
from jaxtrans.models.gabor.sampling.sampler import swap
from jaxtrans.models.gabor.sampling.sweep import Replica

GAUSSIAN = {"concentration": 1.0, "growth": 1.0, "tail": 1e8, "peak_scatter": 0.0}
AUDIO = np.random.default_rng(0).normal(size=601)
NUMBER = np.arange(1.0, 7)


@pytest.mark.parametrize("length", [600, 601])
def test_without_misfit_the_audio_is_a_circulant_gaussian(float64, length):
    @jax.jit
    def both(audio):
        tone = GaborHarmonics(
            500 * NUMBER, 1 / NUMBER, 30.0, 0.5, length, vibrato_hz=40.0, **GAUSSIAN
        )
        return tone.log_prob(audio), lines(tone.partials, tone.skirts, bands_of(length))

    log_prob, tonal = both(AUDIO[:length])
    covariance = linalg.circulant(np.fft.irfft(0.5 + tonal[coefficient_bands(length)[0]], length))
    expected = stats.multivariate_normal.logpdf(AUDIO[:length], cov=covariance)
    assert log_prob == pytest.approx(expected, abs=1e-2)
    assert covariance[0, 0] == pytest.approx(0.5 + np.sum(1 / NUMBER), rel=0.01)


def test_draws_follow_the_density():
    """The score has mean zero, and the weights between two densities have mean one."""

    def tone(shift):
        scatter = {"tail": 2 + shift[1], "peak_scatter": 1 + shift[2], "growth": 0.3 + shift[3]}
        return GaborHarmonics(500 * NUMBER + 50 * shift[0], 1 / NUMBER, 90.0, 0.5, 64, **scatter)

    @jax.jit
    def measure(key):
        draws = tone(jnp.zeros(4)).sample(key, (4000,))
        scores = jax.jacfwd(lambda shift: tone(shift).log_prob(draws))(jnp.zeros(4))
        return scores, jnp.exp(
            tone(jnp.full(4, 0.1)).log_prob(draws) - tone(jnp.zeros(4)).log_prob(draws)
        )

    scores, weights = measure(jax.random.key(0))
    assert np.all(stats.ttest_1samp(np.column_stack([scores, weights - 1]), 0).pvalue > 1e-4)


@pytest.mark.slow
def test_nuts_recovers_a_fundamental_and_a_line_width():
    def story(audio=None):
        f0_hz = numpyro.sample("f0_hz", dist.Normal(220, 2))
        width_hz = numpyro.sample("width_hz", dist.LogNormal(1, 1))
        tone = GaborHarmonics(f0_hz * NUMBER, 1 / NUMBER**2, width_hz, 1e-3, 6000)
        return numpyro.sample("audio", tone, obs=audio)

    truth = {"f0_hz": 221.5, "width_hz": 6.0}
    audio = jax.jit(numpyro.handlers.seed(numpyro.handlers.condition(story, truth), 0))()
    kernel = NUTS(story, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=100, num_samples=200, progress_bar=False)
    mcmc.run(jax.random.key(1), audio)
    for name, draws in mcmc.get_samples().items():
        assert abs(draws.mean() - truth[name]) < 4 * draws.std() < 2.5


def test_the_atom_evidence_equals_the_dense_formula(float64):
    hz, snr = np.array([700.0, 1450, 2100]), np.array([2.0, 0.5, 0.0])
    time = np.arange(48)[:, None, None]  # Eq. 5, with phases from the start of the audio
    window = np.sqrt(snr) * np.cos(np.pi / 2 * (time / 16 - np.arange(4)[:, None]).clip(-1, 1)) ** 2
    angle = 2 * np.pi * hz / gabor.RATE_HZ * time
    atoms = np.hstack([window * np.cos(angle), window * np.sin(angle)]).reshape(48, -1)
    expected = stats.multivariate_t.logpdf(
        AUDIO[:48], shape=(np.eye(48) + atoms @ atoms.T) / 4, df=4
    )
    found = gabor.log_atom_evidence(AUDIO[:48], hz, snr, hop=16, noise_prior=(2.0, 0.5))
    assert found == pytest.approx(expected)


def test_the_pitch_prior_matches_rejection_sampling():
    prior, rng = PitchPrior(60.0, 66.0, 0.8, 1.5, 0.2), np.random.default_rng(1)
    uniform, alive = rng.uniform(60, 66, (200_000, 3)), np.ones(3, bool)
    weights = np.exp(jax.jit(prior.log_kernel)(uniform, alive))
    normaliser = np.exp(jax.jit(lambda: prior.log_normalisers(3))()[3])
    assert normaliser == pytest.approx(6**3 * weights.mean(), rel=0.03)

    keys = jax.random.split(jax.random.key(0), 2000)
    draws = jax.jit(jax.vmap(lambda key: prior.draw(key, alive)))(keys)
    kept = uniform[rng.random(len(uniform)) < weights]
    for statistic in (lambda x: x[:, 0], lambda x: np.ptp(x, axis=1)):
        assert stats.ks_2samp(statistic(np.asarray(draws)), statistic(kept)).pvalue > 1e-4


def test_predictive_draws_the_number_of_notes_from_its_prior():
    model, data = gabor.Model(places=3, most_partials=2), gabor.Data(AUDIO[:16])
    predictive = Predictive(model.program, num_samples=2000, return_sites=["count"], parallel=True)
    counts = jax.jit(lambda key: predictive(key, data, observe=False))(jax.random.key(0))["count"]
    chances = stats.nbinom.pmf(np.arange(4), 1, 1 / 3)
    assert stats.chisquare(np.bincount(counts), 2000 * chances / chances.sum()).pvalue > 1e-4


def test_swaps_keep_each_replicas_own_distribution():
    """The states are the two values of a likelihood, one and e³."""
    rng, ladder = np.random.default_rng(2), jnp.array([1.0, 0.5, 0.0])
    chances = 1 / (1 + np.exp(-3 * np.asarray(ladder)))
    first = 3.0 * (rng.random((4000, 3)) < chances)
    replicas = Replica(*[first] * 5)
    for parity in (0, 1):
        swapping = jax.jit(jax.vmap(swap, (0, None, None, 0)))
        replicas, swapped = swapping(replicas, ladder, parity, rng.random((4000, 3)))
        assert swapped[:, parity].mean() > 0.5
        np.testing.assert_allclose(replicas.log_likelihood.mean(axis=0) / 3, chances, atol=0.03)


def test_the_evidence_prefers_the_true_chord_and_has_a_slope_towards_it():
    time = np.arange(6000)[:, None] / gabor.RATE_HZ
    audio = sum(np.sin(2 * np.pi * hz * NUMBER * time) @ (1 / NUMBER) for hz in (220, 329.63))
    model, data = gabor.Model(), gabor.Data(audio + np.resize(AUDIO, 6000) / 30)
    evidence = jax.jit(jax.value_and_grad(lambda pitch: gabor.log_evidence(model, data, pitch)))
    true, flat, wrong = (evidence(jnp.array(p)) for p in ([57.0, 64], [57, 63.9], [57.0, 52]))
    assert true[0] > max(flat[0], wrong[0])
    assert flat[1][1] > 0


def test_data_are_the_same_on_the_host_and_under_jit():
    host, traced = gabor.Data(AUDIO), jax.jit(gabor.Data)(AUDIO)
    np.testing.assert_allclose(traced.colour, host.colour, rtol=1e-3)
    assert np.average(periodogram(AUDIO), weights=bands_of(601).size) == pytest.approx(
        np.mean(AUDIO**2)
    )


@pytest.mark.parametrize(
    ("field", "build"),
    [
        ("note_rate", lambda: gabor.Model(note_rate=(1, -1))),
        ("slope", lambda: gabor.Model(slope=(1, 0))),
        ("even", lambda: gabor.Model(even=(0, 0, -1))),
        ("tail", lambda: gabor.Model(tail=np.nan)),
        ("log_noise", lambda: gabor.Model(log_noise=(0, 0))),
        ("fewest_notes", lambda: gabor.Model(fewest_notes=3, most_notes=2)),
        ("most_notes", lambda: gabor.Model(most_notes=2.5)),
        ("highest_pitch", lambda: gabor.Model(lowest_pitch=80, highest_pitch=60)),
        ("prior", lambda: gabor.Model().with_prior("harp")),
        ("audio", lambda: gabor.Data(np.zeros((2, 600)))),
        ("audio", lambda: gabor.Data(np.full(600, np.nan))),
        ("audio", lambda: gabor.Data(AUDIO[:3])),
        ("colour", lambda: gabor.Data(AUDIO, colour=np.ones(3))),
        ("data", lambda: gabor.reversible_jump(gabor.Model(), AUDIO)),
        ("pitch", lambda: gabor.log_evidence(gabor.Model(), gabor.Data(AUDIO), [np.nan])),
        ("power", lambda: GaborHarmonics(440.0, -1.0, 1.0, 1.0, 600)),
        ("audio", lambda: gabor.log_atom_evidence(AUDIO, [440.0], [1.0])),
    ],
)
def test_bad_input_is_refused_by_name(field, build):
    with pytest.raises(JaxtransError, match=field):
        build()
