"""Masks, ragged batches, and our samplers inside NumPyro's."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from factorization.cases import masked, shortened, tiny
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, HMCGibbs
from numpyro.infer.util import log_density
from scipy import special
from sounds import RATE, TUNE, assert_same_notes, play

import jaxtrans
from jaxtrans import factorization, infer

KEY = jax.random.key(0)
BOTH = pytest.mark.parametrize("likelihood", ["intensity", "variance"])


@BOTH
def test_with_hidden_cells_and_padding_em_finds_the_mode_of_the_program(likelihood, float64):
    model, whole = tiny(likelihood)
    short = shortened(whole)
    hidden = np.eye(3, dtype=bool)
    short = short.replace(magnitudes=np.ma.array(np.where(hidden, np.nan, 4.0), mask=hidden))
    data = short.padded([short, whole])
    fit = infer.fit(factorization.em(model, data), KEY, 2000)
    density, gradient = jax.jit(
        jax.value_and_grad(lambda sites: log_density(model.program, (data,), {}, sites)[0])
    )(fit.latents)
    assert abs(fit.objective[-1] - density) < 1e-4
    cut = fit.latents | {"excitations": fit.latents["excitations"][:3]}
    assert jax.jit(lambda: log_density(model.program, (short,), {}, cut)[0])() == pytest.approx(
        density
    )
    assert np.abs(gradient["templates"]).max() < 1e-4
    assert np.abs(gradient["excitations"][:3]).max() < 1e-4
    assert model.notes(fit.latents, data).duration_s == pytest.approx(3 * data.hop_s)


@BOTH
def test_a_ragged_batch_of_searches_gives_each_clips_own_roll(likelihood):
    model, data = tiny(likelihood, likelihood_weight=2.0)
    clips = [masked(data, np.nan), shortened(data)]
    found = jax.jit(jax.vmap(lambda each: factorization.search(model, each)))(infer.stack(clips))
    alone = factorization.search(model, clips[1])
    assert alone.roll.any() and found.objective[1] == pytest.approx(
        float(alone.objective), rel=1e-5
    )
    np.testing.assert_array_equal(found.roll[1], np.pad(alone.roll, ((0, 1), (0, 0))))


@pytest.mark.parametrize("build", [factorization.gibbs, factorization.roll_gibbs])
def test_a_mask_around_a_program_hides_frames_and_points_are_frames(build):
    model, data = tiny()
    sampler = build(model, gapped := masked(data, 1e4))
    program = model.program if build is factorization.gibbs else model.roll_program

    @jax.jit
    def densities():
        sites = sampler.latents(state := sampler.init(KEY))
        ours, trace = log_density(program, (gapped,), {}, sites)
        theirs, _ = log_density(handlers.mask(program, gapped.observed), (data,), {}, sites)
        ((name, points),) = sampler.log_likelihood(state).items()
        return ours, theirs, points, trace[name]["fn"].log_prob(trace[name]["value"])

    ours, theirs, points, total = densities()
    assert ours == pytest.approx(float(theirs)) and points.sum() == pytest.approx(
        float(total), rel=1e-5
    )
    assert (points == 0).tolist() == [False, True, False, False]


def test_a_start_of_zeros_is_mended():
    model, data = tiny("variance")
    zeros = {"templates": np.zeros((10, 3)), "excitations": np.zeros((4, 10))}
    fit = infer.fit(factorization.em(model, data), KEY, 3, init_latents=zeros)
    assert np.isfinite(fit.objective).all()


def test_notes_are_held_across_a_gap_and_heard_in_it():
    model, audio = factorization.Model(), play(TUNE)
    observed = np.abs(np.arange(len(audio)) / RATE - 2.95) > 0.05  # within the last chord
    data = model.prepare(np.where(observed, audio, 30), RATE, observed=observed)
    latents = factorization.decode(model, data)
    found = model.notes(latents, data)
    played = [note for note in found if note.pitch < 70]  # the test tones have ghosts above
    assert_same_notes(played, TUNE, offset_s=0.1)
    assert max(note.onset_s for note in found) < 2.6
    gapped = np.ma.array(audio, mask=~observed)
    assert found.notes == jaxtrans.transcribe(gapped, RATE, model=model).notes
    sound = model.predict_audio(latents, data, KEY)
    assert sound.rate == RATE and len(sound.audio) == len(audio)
    gap = sound.audio[~observed]
    hz = np.abs(np.fft.rfft(gap, RATE)).argmax()
    assert (
        round(69 + 12 * np.log2(hz / 440)) in (53, 62, 69) and gap.std() > 0.3 * sound.audio.std()
    )


@pytest.mark.slow
def test_nuts_and_our_roll_sampler_together_match_enumeration():
    """The onset probability's posterior mean, to within about four standard errors."""
    model, data = tiny(likelihood_weight=1.0)

    def program():
        onset_prob = numpyro.sample("onset_prob", dist.Beta(2, 2))
        model.replace(onset_prob=onset_prob).roll_program(data)

    def draw_roll(rng_key, gibbs_sites, hmc_sites):
        now = model.replace(onset_prob=hmc_sites["onset_prob"])
        return factorization.roll_gibbs(now, data).redraw(rng_key, gibbs_sites)

    kernel = HMCGibbs(NUTS(program), draw_roll, ["roll"])
    mcmc = MCMC(kernel, num_warmup=200, num_samples=4000, progress_bar=False)
    mcmc.run(KEY)
    rolls = np.array(list(itertools.product(range(3), repeat=8))).reshape(-1, 4, 2)
    grid = jnp.linspace(0.02, 0.98, 25)

    def density(onset_prob, roll):
        return log_density(program, (), {}, {"onset_prob": onset_prob, "roll": roll})[0]

    table = jax.jit(jax.vmap(jax.vmap(density, (None, 0)), (0, None)))(grid, rolls)
    exact = special.softmax(special.logsumexp(table, axis=1)) @ grid
    assert abs(exact - 0.5) > 0.04
    assert mcmc.get_samples()["onset_prob"].mean() == pytest.approx(float(exact), abs=0.02)


@pytest.mark.slow
def test_the_factors_can_be_drawn_under_hmc_gibbs():
    model, data = tiny()

    def program():
        coupling = numpyro.sample("coupling", dist.Uniform(2, 20))
        model.replace(coupling=coupling).program(data)

    def draw_factors(rng_key, gibbs_sites, hmc_sites):
        return factorization.gibbs(model.replace(**hmc_sites), data).redraw(rng_key, gibbs_sites)

    kernel = HMCGibbs(NUTS(program), draw_factors, ["templates", "excitations"])
    mcmc = MCMC(kernel, num_warmup=50, num_samples=100, progress_bar=False)
    mcmc.run(KEY)
    assert all(
        np.isfinite(x).all() and x.std(axis=0).min() > 0 for x in mcmc.get_samples().values()
    )
