"""The Gabor kernels against dense algebra, the NumPyro program, the prior and integration."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import MCMC
from numpyro.infer.util import log_density
from scipy import stats

from jaxtrans import Program, ReversibleJump
from jaxtrans.models.gabor.evidence import Atoms
from jaxtrans.models.gabor.model import chord
from jaxtrans.models.gabor.moves import MOVES
from jaxtrans.models.gabor.priors import RATE_HZ, Prior, Tone
from jaxtrans.models.gabor.sampler import State, recentred, step
from jaxtrans.models.gabor.segment import Segment
from jaxtrans.models.gabor.spectrum import combs

SNR, CHAINS = 0.2, 1500
PRIOR = Prior(
    lowest_pitch=70.0,
    highest_pitch=90.0,
    note_cost=0.0,
    least_interval=0.0,
    detuning=0.0,
    partial_rate=(1.0, 0.4),
    inverse_snr=(1e6, 1e6 * SNR),
)
TIME = np.arange(48)
AUDIO = np.cos(0.55 * TIME) + 0.5 * np.sin(1.1 * TIME) + np.random.default_rng(0).normal(size=48)
SEGMENT = Segment(AUDIO.reshape(2, 24), Atoms.hann(24, np.ones(2)), PRIOR)


def test_the_banded_evidence_equals_the_dense_formula_and_the_program(float64):
    rng, atoms = np.random.default_rng(1), Atoms.hann(16, np.array([1.0, 1, 0]))
    prior = PRIOR._replace(detuning=0.01, stiffness=1e-3, tempered=1.5, note_cost=3.0)
    segment, gaps = Segment(AUDIO.reshape(3, 16), atoms, prior), []
    for pitch, partials in (([72.3, 80.1], [4, 2]), ([75.0, 88.4], [3, 3])):
        tones = Tone(
            *map(jnp.array, ([True, True], pitch, partials, rng.normal(size=(2, 4)), [1, -1.0]))
        )
        collapsed, log_posterior = segment.together(tones, SNR)

        # Eq. 5, with phases from the start of the segment.
        time, hz = TIME[:32, None, None], np.ravel(prior.partials_hz(tones))
        window = np.cos(np.pi / 2 * (time / 16 - np.arange(4)[:, None]).clip(-1, 1)) ** 2
        scaled = window * np.sqrt(SNR * np.ravel(prior.envelope(tones)))
        dense = np.hstack([scaled * f(2 * np.pi * hz / RATE_HZ * time) for f in (np.cos, np.sin)])
        covariance = np.eye(32) + dense.reshape(32, -1) @ dense.reshape(32, -1).T
        solved = np.linalg.solve(covariance, AUDIO[:32])
        np.testing.assert_allclose(collapsed.misfit, AUDIO[:32] @ solved)
        np.testing.assert_allclose(collapsed.log_det, np.linalg.slogdet(covariance)[1])
        mean = atoms.sound(segment.halves(tones, SNR), collapsed.amplitudes())
        np.testing.assert_allclose(mean.ravel()[:32], AUDIO[:32] - solved, atol=1e-7)

        # The program is linear in its amplitudes, and its σ² makes the audio Student's t.
        fixed = {
            "count": 2,
            "noise": 1.0,
            "snr": SNR,
            "note_rate": 1.0,
            "partial_rate": jnp.ones(2),
        }
        fixed |= tones._asdict()
        given = (prior, atoms, segment.audio, 2, 4)

        def sound(amplitudes, fixed=fixed, given=given):
            sites = handlers.trace(handlers.substitute(chord, fixed | {"amplitudes": amplitudes}))
            return sites.get_trace(*given)["sounds"]["value"].sum(axis=0).ravel()[:32]

        linear = jax.jit(jax.jacfwd(sound))(jnp.zeros((2, 4, 8))).reshape(32, -1)
        scale = (np.eye(32) + linear @ linear.T) * prior.noise_floor * 16 / prior.noise_shape
        sites = log_density(chord, given, {}, fixed | {"amplitudes": jnp.zeros((2, 4, 8))})[1]
        names = ("count", "pitch", "temperament", "partials", "crowding")
        log_prior = sum(sites[name]["fn"].log_prob(sites[name]["value"]).sum() for name in names)
        joint = stats.multivariate_t.logpdf(AUDIO[:32], shape=scale, df=2 * prior.noise_shape)
        gaps.append(joint + log_prior - log_posterior)
    np.testing.assert_allclose(*gaps, atol=1e-6)


def from_the_prior(rng):
    count = rng.choice(3, CHAINS, p=chances(PRIOR.log_notes(2)))
    tones = Tone(
        rng.permuted(np.arange(2) < count[:, None], axis=1),
        rng.uniform(70, 90, (CHAINS, 2)),
        rng.choice(5, (CHAINS, 2), p=chances(PRIOR.log_partials(4))),
        rng.normal(size=(CHAINS, 2, 4)),
        rng.normal(size=(CHAINS, 2)),
    )
    zeros, ones = np.zeros((CHAINS, 2)), np.ones(CHAINS)
    state = State(tones, np.zeros((CHAINS, 2, 2, 24)), zeros, zeros, ones, SNR * ones)
    return jax.tree.map(jnp.asarray, state)


def chances(logs):
    weights = np.exp(np.asarray(logs, float))
    return weights / weights.sum()


advance = jax.jit(jax.vmap(step, (0, None, None, 0, None, None)))


def run(moves, heat):
    states, table, accepted = from_the_prior(np.random.default_rng(2)), combs(PRIOR, 4), 0
    for index, move in enumerate(moves):
        keys = jax.random.split(jax.random.key(index), CHAINS)
        states, now = advance(keys, table, SEGMENT, states, move, heat)
        accepted += now.mean()
    return jax.device_get(states.tones), accepted / len(moves)


def assert_drawn_from(values, expected):
    """A false alarm once in ten thousand."""
    seen, possible = np.bincount(values, minlength=len(expected)), expected > 0
    assert seen[~possible].sum() == 0
    assert stats.chisquare(seen[possible], expected[possible] * len(values)).pvalue > 1e-4


@pytest.mark.parametrize("move", range(len(MOVES)), ids=[move.__name__ for move in MOVES])
def test_with_the_likelihood_off_each_move_keeps_the_prior(move):
    tones, acceptance = run([move] * 12, heat=0.0)
    assert acceptance > 0.05
    assert_drawn_from(tones.alive.sum(axis=1), chances(PRIOR.log_notes(2)))
    assert_drawn_from(tones.partials[tones.alive], chances(PRIOR.log_partials(4)))
    assert_drawn_from(((tones.pitch[tones.alive] - 70) // 2).astype(int), np.full(10, 0.1))
    assert stats.kstest(tones.detuning[tones.alive][:, 1], "norm").pvalue > 1e-4


def test_recentring_keeps_the_prior_and_every_partial():
    rng, prior = np.random.default_rng(3), PRIOR._replace(detuning=0.1)
    first = tones = from_the_prior(rng).tones
    move = jax.jit(jax.vmap(recentred, (None, 0, None, 0)))
    for _ in range(10):
        tones = move(prior, tones, 0, rng.normal(size=(CHAINS, 2)))
    alive = np.asarray(tones.alive[:, 0])
    assert np.mean((tones.pitch != first.pitch)[alive, 0]) > 0.9
    np.testing.assert_allclose(*(prior.partials_hz(t)[..., :2] for t in (first, tones)), rtol=1e-4)
    assert stats.kstest(tones.detuning[alive, 0, :2].sum(axis=1) / 2**0.5, "norm").pvalue > 1e-4
    assert stats.kstest(tones.pitch[alive, 0], "uniform", (70, 20)).pvalue > 1e-4


def test_the_posterior_matches_numerical_integration():
    cells = 70 + (np.arange(60) + 0.5) / 3
    one = [(False, 80.0, 2), *product([True], cells, [2, 3, 4])]
    alive, pitch, partials = np.array(list(product(one, one))).transpose(2, 0, 1)
    grid = Tone(alive > 0, pitch, partials.astype(int), np.zeros((len(alive), 2, 4)), 0 * pitch)
    scores = jax.jit(jax.vmap(lambda tones: SEGMENT.together(tones, SNR)[1]))(grid)
    weights = chances(scores - scores.max() + alive.sum(axis=1) * np.log(1 / 3))

    def summary(tones):
        lowest = np.where(tones.alive, tones.pitch, 90).min(axis=1)
        return 3 * ((lowest - 70) // 5).astype(int) + tones.alive.sum(axis=1)

    tones, _ = run([0, 1, 3, 0, 2, 4] * 12, heat=1.0)
    assert_drawn_from(summary(tones), np.bincount(summary(grid), weights))


def test_numpyro_runs_the_kernel_and_an_octave_error_is_undone():
    audio = sum(np.cos(2 * np.pi * 523.25 * m / RATE_HZ * np.arange(300)) / m for m in (1, 2, 3))
    prior = PRIOR._replace(lowest_pitch=55.0, fewest_notes=1, most_notes=1)
    arguments = {"prior": prior, "atoms": Atoms.hann(150, np.ones(2))}
    program = Program(chord, arguments, {"audio": audio.reshape(2, -1)})
    kernel = ReversibleJump(program, places=1, partials=6)
    mcmc = MCMC(kernel, num_warmup=20, num_samples=10, progress_bar=False)
    first = kernel.init(jax.random.key(0))
    for wrong in (60.0, 84.0):
        tones = first.state.tones._replace(pitch=jnp.array([wrong]))
        mcmc.post_warmup_state = first._replace(state=first.state._replace(tones=tones))
        mcmc.run(jax.random.key(1))
        np.testing.assert_allclose(mcmc.get_samples()["pitch"][-1], [72], atol=0.3)
