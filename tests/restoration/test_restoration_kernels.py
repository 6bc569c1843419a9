"""Each kernel against its NumPyro program."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import fft, linalg, stats

from jaxtrans.audio.stft import istft, power, stft
from jaxtrans.models.restoration import clipping, variances
from jaxtrans.models.restoration.bank import OscillatorBank, precision_row, surprise
from jaxtrans.models.restoration.clicks import burst_evidence, burst_posterior
from jaxtrans.models.restoration.gaps import Gap

SIZE, PLACE = 48, slice(20, 27)
SAMPLES = np.sin(0.7 * np.arange(SIZE)) + 0.1 * np.random.default_rng(0).normal(size=SIZE)
SPECTRUM = OscillatorBank().spectrum(SAMPLES, [24, 48])


def posterior(observed, noise_variance):
    """The program is Gaussian in the sound, so one Newton step gives its whole posterior."""

    def density(sound):
        arguments = SPECTRUM, SAMPLES, observed, noise_variance
        return log_density(OscillatorBank.program, arguments, {}, {"sound": sound})[0]

    slope, curvature = jax.jit(lambda x: (jax.grad(density)(x), jax.hessian(density)(x)))(SAMPLES)
    covariance = np.linalg.inv(-curvature)
    return (SAMPLES + covariance @ slope)[PLACE], covariance[PLACE, PLACE]


def test_a_gap_has_the_programs_mean_variance_and_draws(float64):
    observed = np.ones(SIZE, bool)
    observed[PLACE] = False
    mean, covariance = posterior(observed, np.full(SIZE, 1e-12))
    gap, rng = Gap(SPECTRUM, PLACE), np.random.default_rng(1)
    np.testing.assert_allclose(gap.mean(SAMPLES), mean, atol=1e-6)
    np.testing.assert_allclose(gap.variance(), np.diag(covariance), rtol=1e-5)
    sums = [np.trace(covariance, lag) for lag in range(7)]
    np.testing.assert_allclose(gap.lagged_covariance(), sums, atol=1e-5 * sums[0])
    draws = np.array([gap.deviation(rng) for _ in range(1500)])
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.15 * covariance.max())


def test_a_click_has_the_programs_posterior(float64):
    noise = np.full(SIZE, 1e-12)
    noise[PLACE] = np.geomspace(1, 0.01, 7)
    mean, covariance = posterior(np.ones(SIZE, bool), noise)
    precision = linalg.toeplitz(precision_row(SPECTRUM)[:7])
    burst, spread = burst_posterior(precision, surprise(SPECTRUM, SAMPLES)[PLACE], noise[PLACE])
    np.testing.assert_allclose(SAMPLES[PLACE] - burst, mean, atol=1e-6)
    np.testing.assert_allclose(spread, covariance, atol=1e-8)


def test_a_bursts_evidence_is_the_ratio_of_marginal_likelihoods():
    found = burst_evidence(precision_row(SPECTRUM)[:5], surprise(SPECTRUM, SAMPLES), 0.3)
    prior = linalg.circulant(fft.irfft(SPECTRUM))
    for start, length in [(0, 1), (11, 3), (43, 5)]:
        burst = 0.3 * np.isin(np.arange(SIZE), range(start, start + length))
        noisy, clean = (
            stats.multivariate_normal(cov=cov).logpdf(SAMPLES)
            for cov in (prior + np.diag(burst), prior)
        )
        assert found[start, length - 1] == pytest.approx(noisy - clean)


@pytest.mark.parametrize("overlap", [2, 4])
def test_the_transform_inverts_and_keeps_the_variance_of_white_noise(overlap):
    noise = np.random.default_rng(0).normal(size=8192).astype(np.float32)
    cells, again = jax.jit(lambda x: (c := stft(x, 64, overlap), istft(c, overlap)))(noise)
    np.testing.assert_allclose(again, noise, atol=1e-5)
    assert power(np.asarray(cells)).mean() == pytest.approx(1, abs=0.05)


def coefficient_density(prior, noise, coefficients, sound):
    parts = {"coefficients": jnp.stack([coefficients.real, coefficients.imag])}
    return log_density(variances.program, (prior, noise, sound, 2), {}, parts)[0]


def test_the_wiener_filter_is_the_programs_posterior_mean():
    prior, sound = jnp.linspace(0.1, 3, 54).reshape(6, 9), jnp.asarray(SAMPLES)
    slope = jax.jit(jax.grad(partial(coefficient_density, prior, 0.5)))
    heard = stft(sound, 16, 2)
    assert np.abs(slope(variances.wiener(heard, prior, 0.5), sound)).max() < 1e-4
    assert np.abs(slope(heard, sound)).max() > 0.1


def test_a_declipping_step_finds_the_likeliest_sound_within_the_bounds():
    sound, noise = jnp.asarray(SAMPLES.clip(-0.7, 0.7)), jnp.asarray(0.05)
    bounds = jnp.where(sound <= -0.7, -jnp.inf, sound), jnp.where(sound >= 0.7, jnp.inf, sound)
    state, settings = (sound, sound, 0 * sound), jnp.array([noise, 0, 0])
    new = clipping.step(state, bounds, settings, 0, size=16)[0]
    prior = variances.likeliest_variances(heard := stft(sound, 16, 2), noise)
    music = variances.wiener(heard, prior, noise)
    slope = jax.jit(jax.grad(partial(coefficient_density, prior + 1e-9, noise, music)))(new)
    free = np.abs(new) > np.abs(sound)
    held = (np.abs(sound) >= 0.7) & ~free
    assert free.any() and np.abs(slope[free]).max() < 1e-3
    assert (slope * np.sign(sound) <= 0)[held].all()
