from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from programs import marginal_log_likelihood
from sounds import RATE, assert_same_notes, play

import jaxtrans
from jaxtrans import JaxtransError, Note, Transcription, infer, performance
from jaxtrans.models.performance.data import cut
from jaxtrans.models.performance.filter.particles import advance, scatter
from jaxtrans.models.performance.filter.resampling import resample

# A block is 1 ms and about half a beat, so that in four blocks anything can happen.
TIMER = performance.Timer(
    step_s=1e-3,
    gaps=np.array([0.25, 1.5]),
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
    spectrum=performance.SpectralFactor(
        window=4, delay=0, scoring=performance.Scoring(0.5, 0.3), rise_weight=0.1, before=1, after=1
    ),
    onset_cost=0.3,
    interval_cost=0.8,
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
    """With so few particles that every correction matters."""
    first_key, key = jax.random.split(key)
    first = scatter(first_key, TINY, 3)
    last, (_, log_evidence) = advance(key, TINY, 0.0, first, BLOCKS, 0)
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


def test_a_ragged_batch_has_each_clips_own_answer_whatever_is_hidden():
    def masked(fill):
        observed = np.arange(8) // 3 != 1
        audio, level = (np.where(observed, each, fill) for each in (DATA.audio, DATA.level))
        return performance.Data(audio, level=level, observed=observed)

    def run(data):
        return performance.particle_filter(TINY, data, jax.random.key(0))

    short = performance.Data(DATA.audio[:5], level=DATA.level[:5])
    batch = jax.vmap(run)(infer.stack([short, DATA, masked(np.nan), masked(1e3)]))
    alone = [run(short), run(DATA), run(masked(0.0))]
    expected = [each.log_evidence for each in [*alone, alone[-1]]]
    np.testing.assert_allclose(batch.log_evidence, expected, rtol=1e-5)
    assert abs(expected[1] - expected[2]) > 1
    padded = TINY.notes(jax.tree.map(lambda each: each[0], batch.latents), short.padded([DATA]))
    assert padded.duration_s == TINY.notes(alone[0].latents, short).duration_s == 0.002


def test_the_programs_factors_ignore_how_the_audio_is_cut_into_chunks():
    model = performance.Model()
    data = model.prepare(play(MELODY[:3]), RATE)
    factors, reach = jax.jit(lambda blocks: model.factors(blocks, 0.0)), model.reach
    size = model.num_blocks(data)
    whole = factors(cut(data, model.block, np.array(0), size))
    for first in (-reach, size // 3):
        piece = factors(cut(data, model.block, np.array(first), size))
        own = slice(reach, min(size - reach, size - first))
        for part, every in zip(piece, whole, strict=True):
            np.testing.assert_allclose(
                part[own], every[first + reach :][: len(part[own])], atol=0.01
            )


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


CHORDS = [(48, 64, 67), (53, 62, 69), (55, 65, 71), (52, 60, 67)]


def chords(voices):
    return [
        Note(0.5 * (1 + beat), 0.5 * (1.9 + beat), pitch)
        for beat, chord in enumerate(CHORDS)
        for pitch in chord[:voices]
    ]


def test_chords_are_found_and_share_their_positions_in_the_score():
    found = jaxtrans.transcribe(play(chords(2)), RATE, model="performance")
    assert_same_notes(found, chords(2))
    assert found.posterior["note_position"].tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    np.testing.assert_allclose(found.posterior["beat_time_s"], [0.5, 1, 1.5, 2], atol=0.05)


@pytest.mark.slow
def test_three_voices_find_chords_whose_notes_share_few_harmonics():
    """The first two chords are known limits: a twelfth, and a fifth that has a missing root."""
    found = jaxtrans.transcribe(play(chords(3)), RATE, model=performance.Model(voices=3))
    assert_same_notes(found.notes[-6:], chords(3)[-6:])
    assert found.posterior["note_position"][-6:].tolist() == [2, 2, 2, 3, 3, 3]


def test_the_command_gives_the_notes_of_decode():
    model, audio = performance.Model(), play(MELODY[:3])
    data = model.prepare(audio, RATE)
    expected = model.notes(performance.decode(model, data, key=jax.random.key(3)), data)
    assert jaxtrans.transcribe(audio, RATE, model=model, seed=3).notes == expected.notes != ()


def test_a_note_is_held_across_a_gap_and_predicted_in_it():
    model, audio = performance.Model(), play([Note(0.2, 1.6, 57)], decay=0)
    observed = np.abs(np.arange(len(audio)) / RATE - 0.9) > 0.05
    data = model.prepare(np.where(observed, audio, np.nan), RATE, observed=observed)
    latents = performance.decode(model, data)
    assert_same_notes(model.notes(latents, data), [Note(0.2, 1.6, 57)], offset_s=0.06)
    sound, rate = model.predict_audio(latents, data, jax.random.key(0))
    gap, before = sound[round(0.85 * rate) :][:400], slice(rate // 2, rate * 3 // 4)
    assert 0.4 < gap.std() / sound[before].std() < 2.5
    assert np.abs(np.fft.rfft(gap)).argmax() * rate / 400 % 220 in (210, 0, 10)
    assert np.corrcoef(sound[before], audio[::4][before])[0, 1] > 0.9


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
