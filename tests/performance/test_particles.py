from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from programs import marginal_log_likelihood
from sounds import RATE, assert_same_notes, play

import jaxtrans
from jaxtrans import JaxtransError, Note, Transcription, performance
from jaxtrans.models.performance.data import cut
from jaxtrans.models.performance.particles import Observed, advance, scatter
from jaxtrans.models.performance.resampling import resample

# A block is 1 ms and about half a beat, so that in four blocks anything can happen.
TIMER = performance.Timer(
    step_s=1e-3,
    gaps=np.array([0.3, 1.5]),
    gap_chances=np.array([0.6, 0.4]),
    mean_duration=0.9,
    first_period=(-9.0, 0.8),
    wander=12.0,
    accuracy=4.0,
    readiness=0.9,
    stray=0.02,
    resync=0.5,
)
TINY = performance.Model(
    TIMER,
    onset_variance=[1.5],
    drive_per_s=[40.0],
    decay_per_s=[30.0],
    release_per_s=[2000.0],
    noise=0.15,
    tolerance=None,
    scoring=performance.Scoring(0.5, 0.8),
    rate_hz=2000,
    block=2,
    lowest_pitch=69,
    highest_pitch=71,
    transient=0.3,
    transient_decay=0.8,
    drift=0.2,
    legato=0.4,
    overlap_cost_per_s=400.0,
    dip_weight=0.15,
    quiet_weight=0.1,
)
DATA = performance.Data(
    np.array([0.2, -0.1, 1.5, 0.4, -1.6, -1.1, 0.9, 0.3]), level=np.repeat([1, 0.3, 1, 0.04], 2)
)
BLOCKS = cut(DATA, 2, np.array(0), 4)


def summaries(period, pitch, sounding, age):
    """Of the last block. The first, summed with the weights, is the evidence."""
    by_pitch = (sounding[:, None] & (pitch[:, None] == jnp.arange(3))).sum(axis=0)
    by_age = (sounding[:, None] & (age[:, None] == jnp.arange(3))).sum(axis=0)
    return jnp.hstack([1, period + 9, sounding.all(), ~sounding.any(), by_pitch, by_age])


def by_the_program(key):
    """Importance sampling from the program's prior, with the oscillators integrated out."""
    sites = handlers.trace(handlers.seed(TINY.program, key)).get_trace(DATA)
    free = (name for name, site in sites.items() if not site.get("is_observed", True))
    given = {name: sites[name]["value"] for name in free if name != "shock"}
    shape = sites["shock"]["value"].shape
    log_weight, _, values = marginal_log_likelihood(partial(TINY.program, DATA), given, shape)
    last = (values[name][-1] for name in ("period", "voice_pitch", "voice_sounding", "voice_age"))
    return jnp.exp(log_weight) * summaries(*last)


def by_the_filter(key):
    """With so few particles and so poor a proposal that every correction matters."""
    first_key, key = jax.random.split(key)
    proposal = jnp.tile(jnp.array([0.6, 0.25, 0.15]), (4, 1))
    observed = Observed(BLOCKS, proposal, TINY.dynamics(BLOCKS))
    first = scatter(first_key, TINY, 3)
    last, _, log_evidence = advance(key, TINY, TINY.sound(0.0), first, observed)
    each = jax.vmap(summaries)(last.clocks.period.mean(axis=1), *last.voices[:3])
    return jnp.exp(last.log_weight + log_evidence) @ each


def test_the_evidence_and_the_posterior_are_unbiased_with_every_variable_free():
    """Ten comparisons at four standard errors: a false alarm for one seed in 1,600."""
    means, errors = [], []
    for estimate, count in ((by_the_program, 100_000), (by_the_filter, 6000)):
        keys = jax.random.split(jax.random.key(0), count)
        each = np.asarray(jax.jit(partial(jax.lax.map, estimate, batch_size=500))(keys), float)
        means.append(each.mean(axis=0))
        errors.append(each.std(axis=0) / np.sqrt(count))
    error = np.hypot(*errors)
    assert error.max() < 0.015 * means[0][0]
    np.testing.assert_array_less(np.abs(means[1] - means[0]) / error, 4)


def test_the_resampler_keeps_heavy_particles_whole_and_each_weight_on_average():
    weights = np.array([0.02, 0.5, 0.08, 0.25, 0.1, 0.05])
    uniforms = (np.arange(2000) + 0.5) / 2000
    kept, log_weight = jax.jit(jax.vmap(partial(resample, np.log(weights), 4)))(uniforms)
    assert (np.diff(kept) > 0).all()
    np.testing.assert_allclose(np.exp(log_weight[kept == 1]), np.full(2000, 0.5), rtol=1e-5)
    total = np.bincount(kept.ravel(), np.exp(log_weight).ravel())
    np.testing.assert_allclose(total / 2000, weights, atol=2e-4)


def test_the_filter_runs_under_vmap_and_obeys_known_onsets():
    data = DATA.replace(onset=np.array([False, True, False, True]))
    keys = jax.random.split(jax.random.key(0), 3)
    filtered = jax.vmap(lambda key: performance.particle_filter(TINY, data, key, 32))(keys)
    assert np.ptp(filtered.log_evidence) < 0.5
    notes = TINY.notes(jax.tree.map(lambda each: each[0], filtered.latents), data)
    assert [note.onset_s for note in notes] == [0.001, 0.003]
    assert all(0 < note.confidence < 0.9 for note in notes)  # two samples cannot tell a semitone


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: performance.Model(legato=2), "legato"),
        (lambda: performance.Model(performance.Timer(0.01, wander=-1)), "timer.wander"),
        (lambda: performance.Model(block=20), "timer.step_s"),
        (lambda: performance.Data([np.nan]), "audio"),
        (lambda: performance.particle_filter(TINY, DATA, jax.random.key(0), 0), "num_particles"),
    ],
)
def test_bad_input_is_refused_by_name(build, named):
    with pytest.raises(JaxtransError, match=named):
        build()


BEAT_S = np.geomspace(0.55, 0.38, 12)
ONSETS_S = 0.5 + np.cumsum(BEAT_S) - BEAT_S
MELODY = [
    Note(onset_s, onset_s + 0.8 * beat_s, pitch)
    for onset_s, beat_s, pitch in zip(ONSETS_S, BEAT_S, [60, 64, 67, 62, 65, 69] * 2, strict=True)
]


@pytest.mark.parametrize("known", [True, False])
def test_an_accelerating_performance_gives_back_its_pitches_and_tempo(known):
    audio = play(MELODY, slope=2)
    found = jaxtrans.transcribe(
        audio, RATE, model="performance", onsets=ONSETS_S if known else None
    )
    assert_same_notes(found, MELODY)
    assert min(note.confidence for note in found) > 0.8
    bpm = found.posterior["bpm"][(ONSETS_S / found.posterior["hop_s"]).astype(int)]
    np.testing.assert_allclose(bpm[4:], 60 / BEAT_S[4:], rtol=0.15 if known else 0.25)
    assert bpm[-1] > 1.1 * bpm[3]
    voices, true = found.posterior["voices"], audio[::4]
    assert np.var(voices.sum(axis=0)[: len(true)] - true[: voices.shape[1]]) < 0.1 * true.var()


def test_a_dip_in_level_repeats_a_note_and_a_noisy_rest_is_silent():
    time = np.arange(3 * RATE) / RATE
    tongued = 1 - 0.85 * np.exp(-(((time - 0.8) / 0.03) ** 2))
    audio = tongued * play([Note(0.2, 1.5, 62)], 3, decay=0)
    room = np.convolve(np.random.default_rng(0).normal(size=len(time)), np.ones(80), "same")
    found = jaxtrans.transcribe(audio + 3e-4 * room, RATE, model="performance")
    assert_same_notes(found, [Note(0.2, 0.8, 62), Note(0.8, 1.5, 62)], offset_s=0.08)


def test_synth_performs_a_score_with_its_own_timing():
    played = jaxtrans.synth(Transcription(MELODY), model="performance").transcription
    assert [note.pitch for note in played] == [note.pitch for note in MELODY]
    assert 0.02 < np.abs([note.onset_s for note in played] - ONSETS_S).max() < 0.8
