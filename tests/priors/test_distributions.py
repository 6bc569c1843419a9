import itertools

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import HMC, MCMC, NUTS, SVI, DiscreteHMCGibbs, MixedHMC, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta
from scipy import integrate, special, stats

from jaxtrans import JaxtransError
from jaxtrans.distributions import GammaChain, MarkovRoll
from jaxtrans.priors import streams, variates

KEY = jax.random.key(0)
ROLLS = np.array(list(itertools.product(range(3), repeat=4))).reshape(-1, 2, 2)


def test_rolls_are_drawn_as_often_as_their_density_says():
    roll = MarkovRoll.switching(0.3, 0.4, num_frames=2, num_keys=2, num_levels=2)
    chances = np.exp(roll.log_prob(ROLLS)).astype(float)
    assert chances.sum() == pytest.approx(1, abs=1e-5)
    numbers = roll.sample(KEY, (9000,)).reshape(-1, 4) @ 3 ** np.arange(4)[::-1]
    expected = 9000 * chances / chances.sum()
    assert stats.chisquare(np.bincount(numbers, minlength=81), expected).pvalue > 1e-3
    assert roll.log_prob(np.full((2, 2), 3)) == -np.inf

    emissions = np.random.default_rng(0).normal(size=(2, 2, 3))
    scores = (emissions * np.eye(3)[ROLLS]).sum(axis=(1, 2, 3))
    assert roll.log_evidence(emissions) == pytest.approx(special.logsumexp(scores, b=chances), 1e-5)


def test_marginals_mode_and_posterior_match_enumeration():
    """One step is forbidden, and the emissions are strong. False alarms: 1 in 1,000."""
    rng = np.random.default_rng(0)
    transition = rng.dirichlet(np.ones(3), (2, 3)) * (1 - np.eye(3)[::-1] * [0, 0, 1])
    with np.errstate(divide="ignore"):
        log_transition = np.log(transition / transition.sum(axis=2, keepdims=True))
    roll = MarkovRoll(np.log(rng.dirichlet(np.ones(3), 2)), log_transition, 3)
    rolls = np.array(list(itertools.product(range(3), repeat=6))).reshape(-1, 3, 2)
    chosen, prior = np.eye(3)[rolls], np.asarray(roll.log_prob(rolls), float)
    for scale in (40, 1):
        emissions = scale * rng.normal(size=(3, 2, 3))
        exact = special.softmax(prior + (chosen * emissions).sum(axis=(1, 2, 3)))
        marginals = np.tensordot(exact, chosen, 1)
        np.testing.assert_allclose(roll.marginals(emissions), marginals, atol=1e-5)
        np.testing.assert_allclose(jax.grad(roll.log_evidence)(emissions), marginals, atol=1e-5)
        np.testing.assert_array_equal(roll.mode(emissions), rolls[exact.argmax()])
        posterior = roll.posterior(emissions / 2).posterior(emissions / 2)
        np.testing.assert_allclose(np.exp(posterior.log_prob(rolls)), exact, atol=2e-5)
    numbers = posterior.sample(KEY, (9000,)).reshape(-1, 6) @ 3 ** np.arange(6)[::-1]
    seen, expected = np.bincount(numbers, minlength=len(rolls)), 9000 * exact
    pooled = [np.append(x[expected > 5], x[expected <= 5].sum()) for x in (seen, expected)]
    assert stats.chisquare(*pooled).pvalue > 1e-3
    slope = jax.grad(lambda each: roll.marginals(each)[1, 0, 1])(emissions)
    covariance = np.tensordot(exact * (chosen[:, 1, 0, 1] - marginals[1, 0, 1]), chosen, 1)
    np.testing.assert_allclose(slope, covariance, atol=1e-5)


def test_a_ragged_batch_of_rolls_gives_each_its_own_answer():
    onset, length = np.array([0.1, 0.6]), np.array([5, 3])
    emissions = np.random.default_rng(0).normal(size=(2, 5, 4, 3))
    emissions[1, 3:] = np.nan
    batch = MarkovRoll.switching(onset, 0.3, 5, 4, 2, length=length)
    with numpyro.handlers.seed(rng_seed=0), numpyro.plate("clip", 2):
        drawn = numpyro.sample("roll", batch)
    assert drawn.shape == (2, 5, 4) and not drawn[1, 3:].any()
    one, own = MarkovRoll.switching(0.6, 0.3, 3, 4, 2), emissions[1, :3]
    assert batch.log_prob(drawn)[1] == pytest.approx(float(one.log_prob(drawn[1, :3])))
    assert batch.log_evidence(emissions)[1] == pytest.approx(float(one.log_evidence(own)), abs=1e-5)
    np.testing.assert_allclose(batch.marginals(emissions)[1, :3], one.marginals(own), atol=1e-6)
    np.testing.assert_array_equal(batch.mode(emissions)[1], np.pad(one.mode(own), ((0, 2), (0, 0))))
    per_key = MarkovRoll.switching(np.array([0.0, 0.5]), 0.1, 50, 2, per_key=True).sample(KEY)
    assert per_key.any(axis=0).tolist() == [False, True]


@pytest.mark.parametrize(
    "kernel", [NUTS, lambda m: DiscreteHMCGibbs(NUTS(m)), lambda m: MixedHMC(HMC(m))]
)
def test_kernels_that_cannot_move_a_roll_say_what_to_use(kernel):
    def model():
        onset_prob = numpyro.sample("onset_prob", dist.Beta(1, 9))
        with numpyro.plate("clip", 2):
            numpyro.sample("roll", MarkovRoll.switching(onset_prob, 0.1, 3, 2))

    with pytest.raises(JaxtransError, match="under HMCGibbs"):
        MCMC(kernel(model), num_warmup=1, num_samples=1, progress_bar=False).run(KEY)


def test_gamma_chains_take_batch_axes_and_refuse_a_doubtful_plate():
    decay = np.array([0.5, 0.9, 1.1])
    with numpyro.handlers.seed(rng_seed=0), numpyro.plate("clip", 3):
        batch = GammaChain(2.0, 1.0, 30.0, decay, num_frames=6, batch_ndims=1)
        drawn = numpyro.sample("gain", batch)
        assert numpyro.sample("wide", GammaChain(2, np.ones(4), 9, num_frames=6)).shape == (3, 6, 4)
        for doubtful in ({"num_frames": 6, "decay": decay}, {"linked": np.ones((3, 6))}):
            with pytest.raises(JaxtransError, match="batch_ndims=1"):
                numpyro.sample("gain", GammaChain(2.0, 1.0, 30.0, **doubtful))
    alone = [
        GammaChain(2, 1, 30, d, num_frames=6).log_prob(x) for d, x in zip(decay, drawn, strict=True)
    ]
    masked = GammaChain(2, 1, 30, decay[:, None], linked=np.ones((3, 6)), batch_ndims=1)
    np.testing.assert_allclose([batch.log_prob(drawn), masked.log_prob(drawn)], [alone] * 2, 1e-5)


@pytest.mark.parametrize("coupling", [0.3, 12.0, 1e5])
def test_the_gamma_chain_is_stable_in_float32(coupling):
    chain = GammaChain(2.0, 1.0, coupling, 0.97, num_frames=200 if coupling > 1 else 20)
    drawn = np.asarray(chain.sample(KEY), float)
    steps = stats.betaprime.logpdf(drawn[1:], coupling, coupling, scale=0.97 * drawn[:-1])
    assert chain.log_prob(drawn) == pytest.approx(
        stats.gamma.logpdf(drawn[0], 2) + steps.sum(), abs=0.02
    )
    for decay in (0.8, 1.2):
        long = GammaChain(2.0, 1.0, coupling, decay, num_frames=1000)
        assert np.isfinite(long.log_prob(long.sample(KEY)))
    logs = GammaChain(2.0, 1.0, coupling, 0.8, num_frames=1000, log=True).sample(KEY)
    ratios = np.exp(np.diff(np.asarray(logs, float))) / 0.8
    assert stats.kstest(ratios, stats.betaprime(coupling, coupling).cdf).pvalue > 1e-3


def test_the_gamma_chain_integrates_out_its_links():
    def joint(link):
        return stats.gamma.pdf(link, 5, scale=1 / (5 * 0.8 * 2)) * stats.gamma.pdf(
            1.3, 5, scale=1 / (5 * link)
        )

    chain = GammaChain(3.0, 1.5, 5.0, 0.8, num_frames=2)
    exact = stats.gamma.logpdf(2, 3, scale=1 / 1.5) + np.log(integrate.quad(joint, 0, 20)[0])
    assert chain.log_prob(jnp.array([2, 1.3])) == pytest.approx(exact, abs=1e-4)
    drawn = GammaChain(3.0, 1.5, 5.0, 0.8, linked=np.array([0, 1, 0])).sample(KEY, (2000,))
    assert stats.kstest(drawn[:, 1] / drawn[:, 0] / 0.8, stats.betaprime(5, 5).cdf).pvalue > 1e-3
    assert stats.kstest(drawn[:, 2], stats.gamma(3, scale=1 / 1.5).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_nuts_recovers_the_decay_and_coupling_of_gamma_chains():
    gains = GammaChain(2.0, jnp.ones(8), 40.0, 0.9, num_frames=50).sample(KEY)

    def model():
        decay = numpyro.sample("decay", dist.Uniform(0.5, 1))
        coupling = numpyro.sample("coupling", dist.LogNormal(3, 2))
        chain = GammaChain(2.0, jnp.ones(8), coupling, decay, num_frames=50)
        numpyro.sample("gains", chain, obs=gains)

    mcmc = MCMC(NUTS(model), num_warmup=150, num_samples=150, progress_bar=False)
    mcmc.run(KEY)
    for name, truth in (("decay", 0.9), ("coupling", 40)):
        draws = mcmc.get_samples()[name]
        assert abs(draws.mean() - truth) < 3.5 * draws.std() < 0.4 * truth


@pytest.mark.slow
def test_svi_recovers_the_switching_rates_of_a_hidden_roll():
    hidden = MarkovRoll.switching(0.05, 0.2, num_frames=200, num_keys=40).sample(KEY)
    heard = hidden + 0.5 * jax.random.normal(jax.random.key(1), hidden.shape)
    emissions = dist.Normal(jnp.arange(2), 0.5).log_prob(heard[..., None])

    def model():
        rates = numpyro.sample("rates", dist.Beta(1, 1).expand([2]).to_event(1))
        roll = MarkovRoll.switching(*rates, num_frames=200, num_keys=40)
        numpyro.factor("heard", roll.log_evidence(emissions))

    svi = SVI(model, AutoDelta(model), numpyro.optim.Adam(0.1), Trace_ELBO())
    found = svi.run(KEY, 150, progress_bar=False).params["rates_auto_loc"]
    np.testing.assert_allclose(found, [0.05, 0.2], rtol=0.2)


def test_bad_parameters_are_named():
    with pytest.raises(JaxtransError, match="onset_prob must be from 0 to 1"):
        MarkovRoll.switching(-0.1, 0.1, 5)
    with pytest.raises(JaxtransError, match="decay must be positive"):
        GammaChain(1.0, 1.0, 1.0, np.nan, num_frames=3)


@pytest.mark.slow
def test_gamma_and_binomial_draws_have_their_distributions():
    """Each distribution function turns its draws into uniform ones. False alarms: 1 in 1,000."""
    ones = np.ones((20_000, 1), np.float32)
    shapes = np.array([0.3, 1, 2.5, 11, 1e4])
    trials, chances = np.array([(0, 0.3), (5, 1), (3, 0.2), (200, 0.5), (500, 0.7), (1e5, 0.01)]).T
    gammas = jax.jit(variates.gamma)(KEY, ones * shapes)
    counts = np.asarray(jax.jit(variates.binomial)(KEY, ones * trials, ones * chances))
    exact, within = stats.binom(trials, chances), np.random.default_rng(0).random(counts.shape)
    uniform = np.c_[stats.gamma(shapes).cdf(gammas), exact.cdf(counts) - within * exact.pmf(counts)]
    assert stats.kstest(uniform, "uniform").pvalue.min() > 1e-3 / uniform.shape[1]


def test_an_overrelaxed_gamma_keeps_its_distribution_and_crosses_its_centre():
    """False alarms: 1 in 1,000."""
    shapes = np.array([0.3, 1, 2.5, 11, 1e4], np.float32)
    first = np.random.default_rng(0).gamma(shapes, size=(50_000, 5)).astype(np.float32)
    move = jax.jit(variates.overrelaxed_gamma)
    draws = [first]
    for key in jax.random.split(KEY, 6):
        draws.append(move(key, np.ones_like(first) * shapes, draws[-1], 0.8))
    before, after = (stats.gamma(shapes).cdf(each) for each in draws[-2:])
    assert stats.kstest(after, "uniform").pvalue.min() > 1e-3 / len(shapes)
    assert np.all(np.diag(np.corrcoef(before.T, after.T), len(shapes))[1:] < -0.5)


def test_the_streams_generator_is_jaxs_own():
    words, counter = jax.random.key_data(jax.random.key(7)), jnp.arange(6, dtype=jnp.uint32)
    ours = jax.jit(streams.threefry)(words, counter[:3], counter[3:])
    np.testing.assert_array_equal(np.hstack(ours), jax.extend.random.threefry_2x32(words, counter))
