"""The paper's own likelihood (Eq. 20) and its notes' waveforms (Eq. 22), against the program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats
from sounds import RATE, tone

import jaxtrans
from jaxtrans import gabor, infer
from jaxtrans.models.gabor.tones import partials_of, tones_from

KEY, HOP, LENGTH = jax.random.key(0), 16, 41
MODEL = gabor.Model(
    likelihood="waveform",
    hop=HOP,
    noise_prior=(3.0, 2.0),
    places=2,
    most_partials=2,
    lowest_pitch=84,
    highest_pitch=96,
    log_power=(0.0, 0.0, 0.5),
    whitening=0,
    likelihood_power=1,
)
SITES = {
    "count": np.array(2),
    "pitch": np.array([85.0, 93.0]),
    "partials": np.array([2, 2]),
    "timbre": np.zeros((2, len(gabor.TIMBRE))),
    "stiffness": np.zeros(2),
    "detuning": np.zeros((2, 2)),
    "noise": np.array(0.5),
}
MASK = np.abs(np.arange(LENGTH) - 20) > 2
AUDIO = np.sin(0.8 * np.arange(LENGTH)) + np.random.default_rng(0).normal(0, 0.7, LENGTH)
DATA = gabor.Data(AUDIO, level=2.0, mask=MASK)


def note_covariances():
    """D ξ² Dᵀ for each note, from Eq. 5 with phases from the start of the audio."""
    hz, power = np.asarray(jax.jit(lambda: partials_of(MODEL, tones_from(MODEL, SITES))[:2])())
    time = np.arange(LENGTH)[:, None]
    window = np.cos(np.pi / 2 * (time / HOP - np.arange(4)).clip(-1, 1)) ** 2
    waves = np.cos(2 * np.pi * hz[..., None, None] / gabor.RATE_HZ * (time - time.T))
    return np.einsum("np,npst->nst", power / (0.75 * 0.5), waves) * (window @ window.T)


def audio_site(observe):
    program = handlers.seed(handlers.substitute(MODEL.program, SITES), 0)
    return handlers.trace(program).get_trace(DATA, observe)["audio"]


def test_the_program_and_the_points_have_the_dense_formulas_density():
    shape = (np.eye(LENGTH) + note_covariances().sum(axis=0)) * 2 / 3

    def dense(mask):
        return stats.multivariate_t.logpdf(AUDIO[mask] / 2, shape=shape[mask][:, mask], df=6)

    @jax.jit
    def ours():
        site, sampler = (
            audio_site(True),
            gabor.reversible_jump(MODEL, DATA, inverse_temperatures=[1]),
        )
        points = sampler.log_likelihood(sampler.init(KEY, SITES))["audio"]
        return site["fn"].log_prob(site["value"]), gabor.log_evidence(MODEL, DATA, SITES), points

    program, evidence, points = ours()
    np.testing.assert_allclose([program, evidence], dense(MASK), rtol=1e-4)
    others = [dense(MASK & (np.arange(LENGTH) // HOP != hop)) for hop in range(3)]
    np.testing.assert_allclose(points, dense(MASK) - np.array(others), rtol=1e-3)


def test_the_programs_draws_have_that_covariance():
    draws = np.asarray(jax.jit(lambda: audio_site(False)["fn"].sample(KEY, (20_000,)))())
    expected = np.eye(LENGTH) + note_covariances().sum(axis=0)  # the variance has a mean of 1
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=0.1 * expected.max())


def test_each_notes_waveform_has_the_dense_mean_and_variance():
    by_note = note_covariances()
    inverse = np.linalg.inv((np.eye(LENGTH) + by_note.sum(axis=0))[MASK][:, MASK])
    gain = by_note[..., MASK] @ inverse
    mean = gabor.note_waveforms(MODEL, DATA, SITES)
    np.testing.assert_allclose(mean, gain @ AUDIO[MASK], atol=2e-3)

    heard = AUDIO[MASK] / 2
    noise = (2 + heard @ inverse @ heard / 2) / (3 + MASK.sum() / 2 - 1)
    variance = 4 * noise * np.diagonal(by_note - gain @ by_note[:, MASK], axis1=1, axis2=2)
    keys = map(jax.random.key, range(40))
    draws = np.array([gabor.note_waveforms(MODEL, DATA, SITES, key=key) for key in keys])
    assert np.mean((draws - mean) ** 2 / variance) == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_the_sampler_draws_from_the_programs_posterior():
    """The oracle weights the program's own prior draws by its likelihood."""

    def weighted(key):
        trace = handlers.trace(handlers.seed(MODEL.program, key)).get_trace(DATA)
        sites = {name: trace[name]["value"] for name in SITES}
        return sites, trace["audio"]["fn"].log_prob(trace["audio"]["value"])

    def statistics(sites):
        alive = np.arange(2) < sites["count"][..., None]
        each = 1, np.abs(sites["pitch"] - 88) < 1, sites["timbre"][..., 0]
        return np.stack([*((alive * x).sum(-1) for x in each), np.log(sites["noise"])], axis=-1)

    prior, log_weights = jax.jit(jax.vmap(weighted))(jax.random.split(KEY, 10_000))
    expected = jax.nn.softmax(log_weights) @ statistics(prior)
    sampler = gabor.reversible_jump(MODEL, DATA, inverse_temperatures=[1], num_sweeps=2)
    run = infer.sample(sampler, KEY, num_warmup=30, num_samples=250, log_likelihood=False)
    found = statistics(run.pooled())
    assert np.abs(expected - statistics(prior).mean(axis=0)).max() > 0.3
    assert np.all(np.abs(found.mean(axis=0) - expected) < 0.2 * found.std(axis=0))

    density = jax.jit(jax.vmap(lambda at: log_density(MODEL.program, (DATA,), {}, at)[0]))
    assert jnp.ptp(density(run.pooled()) - run.info.log_density.ravel()) < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*chains disagree")
@pytest.mark.xfail(reason="under the paper's flat prior, the chains settle on subharmonics")
def test_chord_finds_two_notes_and_their_sounds_from_the_waveform():
    parts = [tone(60, 0.25, slope=2), tone(66, 0.25, slope=2)]
    found = jaxtrans.chord(sum(parts), RATE, notes=2, prior="waveform")
    assert [note.pitch for note in found] == [60, 66]
    assert found.posterior["residual"].var() < 0.02 * sum(parts).var()
