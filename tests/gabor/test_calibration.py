"""The sampler against the program, with every variable free.

A chord drawn with its audio from the program is an exact draw from that audio's posterior. So
whatever keeps the posterior keeps their joint distribution (Geweke's test), and a chain started
anywhere must end in it (simulation-based calibration). Each statistic is compared in pairs, at 4.5
standard errors, which gives a false alarm in under one run of this file in 500.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import Predictive

from jaxtrans import gabor
from jaxtrans.models.gabor.likelihood.bands import NUM_BANDS
from jaxtrans.models.gabor.sampling.moves import MOVES, SINGLE_MOVES, draw_randomness
from jaxtrans.models.gabor.sampling.sampler import Tempering
from jaxtrans.models.gabor.sampling.sweep import move_one_note, move_two_notes, replica_of
from jaxtrans.models.gabor.sampling.target import Target
from jaxtrans.models.gabor.tones import SITES, Tones

CHORDS, REPEATS = 4000, 15
FREE = gabor.Model(
    places=3,
    most_partials=4,
    partial_rate=(1.0, 1.0),
    lowest_pitch=70.0,
    highest_pitch=94.0,
    least_interval=2.0,
    temperament=0.5,
    detuning=0.02,
    log_stiffness=(-6.0, 0.5, 1.5),
    log_power=(-1.0, 0.0, 0.7),
    slope=(1.0, 0.0, 1.0),
    rolloff=(0.0, 0.0, 0.5),
    damping=(0.0, 0.0, 0.3),
    fundamental=(0.0, 0.0, 1.0),
    log_bandwidth=(4.0, 0.0, 0.7),
    log_noise=(0.0, 0.3),
    likelihood_power=1.0,
)
MODELS = {"free": FREE, "known": FREE.with_count(2)}


def data_of(audio):
    return gabor.Data(audio, level=1.0, colour=np.ones(NUM_BANDS), tuning=0.2, fade=0.0, blur=0.0)


@jax.jit
def from_the_program(model):
    def story():
        model.program(data_of(np.ones(48)), observe=False)

    sites = Predictive(story, num_samples=CHORDS, parallel=True)(jax.random.key(CHORDS))
    targets = jax.vmap(lambda audio: Target.of(model, data_of(audio).spectrum()))(sites["audio"])
    tones = Tones.of(np.arange(3) < sites["count"][:, None], *(sites[name] for name in SITES))
    return targets, jax.vmap(replica_of)(targets, tones, jnp.log(sites["noise"]))


@cache
def joint(name):
    return from_the_program(MODELS[name])


@jax.jit
@jax.vmap
def statistics(target, replica):
    tones = replica.tones
    each = {
        "count": 1.0,
        "pitch": tones.pitch - 82,
        "spread": (tones.pitch - 82) ** 2,
        "comb": jnp.cos(2 * np.pi * (tones.pitch - 0.2)),
        "salience": target.proposal.log_prob(tones.pitch) + np.log(24),
        "partials": tones.partials - 2.5,
        "power": tones.timbre[:, 0],
        "timbre": (tones.timbre**2 - 1).sum(axis=1),
        "stiffness": tones.stiffness**2 - 1,
        "detuning": (tones.detuning**2 - 1).sum(axis=1),
    }
    intervals = jnp.abs(tones.pitch - tones.pitch[:, None])[..., None]
    is_pure = (jnp.abs(intervals - 12 * np.log2([4 / 3, 3 / 2, 5 / 3, 2])) < 0.15).any(axis=2)
    return {name: jnp.sum(tones.alive * value) for name, value in each.items()} | {
        "pure intervals": jnp.sum(1.0 * is_pure * tones.alive * tones.alive[:, None]),
        "noise": replica.log_noise**2,
        "likelihood": target.log_likelihood(
            tones, target.spectra(tones).sum(axis=0), jnp.exp(replica.log_noise)
        ),
    }


def assert_same_distribution(targets, first, second):
    before, after = jax.device_get((statistics(targets, first), statistics(targets, second)))
    changes = {name: after[name] - before[name] for name in before}
    scores = {name: d.sum() / np.sqrt(d @ d + 1e-3) for name, d in changes.items()}
    assert not {name: z for name, z in scores.items() if not abs(z) < 4.5}


@jax.jit
def repeat_move(targets, replicas, kind, repeats, inverse_temperature):
    def one(target, replica, key):
        random = draw_randomness(target, key, ())
        return jax.lax.cond(
            kind < len(SINGLE_MOVES),
            lambda: move_one_note(target, replica, inverse_temperature, kind, random),
            lambda: move_two_notes(target, replica, inverse_temperature, random),
        )

    def every(index, carry):
        keys = jax.random.split(jax.random.key(index), CHORDS)
        replicas, accepted = jax.vmap(one)(targets, carry[0], keys)
        return replicas, carry[1] + accepted.mean()

    return jax.lax.fori_loop(0, repeats, every, (replicas, 0.0))


@pytest.mark.parametrize(
    ("model", "move"),
    [
        *(("free", move) for move in MOVES),
        *(pytest.param("known", MOVES[kind], marks=pytest.mark.slow) for kind in (0, -1)),
    ],
    ids=lambda each: getattr(each, "__name__", each),
)
def test_each_move_keeps_the_joint_distribution(model, move):
    targets, replicas = joint(model)
    repeats = REPEATS * (10 if move is MOVES[-1] else 1)
    moved, accepted = repeat_move(targets, replicas, MOVES.index(move), repeats, 1.0)
    assert accepted > 0.5
    assert_same_distribution(targets, replicas, moved)


def test_with_the_likelihood_off_the_prior_is_kept():
    """Each chord is paired with the audio of another, of which it is independent."""
    targets, replicas = joint("free")
    others = jax.tree.map(lambda each: np.roll(each, 1, axis=0), replicas)
    others = jax.jit(jax.vmap(replica_of))(targets, others.tones, others.log_noise)
    moved, _ = repeat_move(targets, others, 0, REPEATS, 0.0)
    assert_same_distribution(targets, others, moved)


@pytest.mark.slow
def test_tempered_chains_from_anywhere_end_in_the_posterior():
    targets, truth = jax.tree.map(lambda each: each[:1200], joint("free"))

    def chain(target, key):
        sampler = Tempering(target, jnp.array([1.0, 0.3]), num_sweeps=40)
        first, second = jax.random.split(key)
        state, info = sampler.step(second, sampler.init(first))
        return jax.tree.map(lambda each: each[0], state.replicas), info.swap_rate

    ended, swap_rate = jax.jit(jax.vmap(chain))(targets, jax.random.split(jax.random.key(1), 1200))
    assert 0.2 < swap_rate.mean() < 0.95
    assert_same_distribution(targets, truth, ended)
