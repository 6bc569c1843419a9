"""Unobserved samples, padding and batches, in the programs and in every kernel."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from numpyro import handlers
from numpyro.infer.util import log_density
from oscillator.cases import PAIR, masked, note, shortened, tiny
from oscillator.test_exact import DATA, EVERYTHING
from scipy.stats import multivariate_normal
from sounds import RATE, TUNE, assert_same_notes, play

from jaxtrans import JaxtransError, Note, infer, oscillator
from jaxtrans.distributions import SwitchingOscillators
from jaxtrans.models.oscillator.kalman.noise import noise_misfit
from jaxtrans.models.oscillator.roll.chords import chord_problem
from jaxtrans.models.oscillator.waveforms import predictive_draw

GAPPED = np.array([True, True, False, True, True, True])


@pytest.mark.usefixtures("float64")
def test_the_filter_equals_enumeration_of_the_masked_program():
    model = tiny(**EVERYTHING | {"block": 3, "tolerance": None})
    data = DATA.replace(observed=GAPPED)

    def joint(event):
        """The density is quadratic in the shocks, so Laplace's integral over them is exact."""

        def density(shock):
            sites = {"event": event, "pitch": jnp.zeros(2, int), "shock": shock.reshape(2, 3, 4)}
            return log_density(model.melody, (data,), {}, sites)[0]

        (value, slope), bend = jax.value_and_grad(density)(zero), -jax.hessian(density)(zero)
        return (
            value
            + (slope @ jnp.linalg.solve(bend, slope) - jnp.linalg.slogdet(bend / 2 / np.pi)[1]) / 2
        )

    zero, rolls = jnp.zeros(24), np.array([(0, 0), (0, 2), (2, 0), (2, 1), (2, 2)])
    exact = logsumexp(jax.jit(jax.vmap(joint))(rolls))
    assert float(oscillator.filter(model, data).log_evidence) == pytest.approx(
        float(exact), abs=1e-7
    )


def test_coloured_noise_skips_a_gap():
    observed = np.array([False, True, False, False, True, True])
    misfit, log_det = noise_misfit(jnp.array([0.8]), 0.3, DATA.audio[None], observed[None])
    time = np.flatnonzero(observed)
    covariance = 0.3 / (1 - 0.8**2) * 0.8 ** abs(time - time[:, None])
    exact = multivariate_normal(cov=covariance).logpdf(DATA.audio[observed])
    assert oscillator.Scoring()(misfit, log_det, 3).item() == pytest.approx(exact, rel=1e-5)


def test_a_chord_is_scored_on_its_observed_samples():
    model = tiny(55, 57)
    problem = chord_problem(model, DATA.replace(observed=GAPPED))
    sound = problem.total(np.array([True, False, True]))
    exact = multivariate_normal(cov=sound.covariance[GAPPED][:, GAPPED]).logpdf(DATA.audio[GAPPED])
    assert float(problem.fit(sound)) == pytest.approx(exact, rel=1e-4)


def test_a_ragged_batch_gives_each_clip_its_own_path():
    model = tiny(56, 57, **EVERYTHING | {"block": 4})
    clips = [masked(note(24, 4), np.nan), shortened(note(24, 4))]
    search = partial(oscillator.best_path, model, keep=2)
    together, alone = jax.jit(jax.vmap(search))(infer.stack(clips)), search(clips[1])
    assert np.isfinite(together.log_joint).all()
    assert float(together.log_joint[1]) == pytest.approx(float(alone.log_joint), rel=1e-5)
    np.testing.assert_array_equal(together.event[1, :4], alone.event)
    latents = jax.tree.map(lambda each: each[1], together.latents)
    assert model.notes(latents, clips[1].padded(clips)) == model.notes(alone.latents, clips[1])


def test_a_masked_array_hides_its_samples():
    data = oscillator.Data(np.ma.masked_invalid([1.0, np.nan, 2.0]))
    assert (data.audio.tolist(), data.observed.tolist()) == ([1, 0, 2], [True, False, True])


def test_a_batch_of_distributions_is_each_one_alone():
    model, rates = tiny(block=2, keep=2), jnp.array([50.0, 500.0])
    models = jax.vmap(lambda rate: model.replace(offsets_per_s=rate))(rates)
    line = SwitchingOscillators(models, 6, tuning_cents=jnp.array([[0.0], [40.0], [80.0]]))
    assert line.batch_shape == (3, 2)
    assert jax.eval_shape(partial(line.sample, sample_shape=(4,)), jax.random.key(0)).shape == (
        4,
        3,
        2,
        6,
    )
    last = SwitchingOscillators(model.replace(offsets_per_s=500), 6, 2000, 80.0, observed=GAPPED)
    each = line.mask(GAPPED).log_prob(DATA.audio)
    assert float(each[2, 1]) == pytest.approx(float(last.log_prob(DATA.audio)), rel=1e-5)
    assert len(np.unique(each)) == 6


@pytest.mark.parametrize("program", ["program", "melody", "piano_roll"])
def test_an_outer_mask_of_samples_is_refused_with_what_to_use(program):
    story = handlers.mask(handlers.seed(getattr(tiny(), program), 0), mask=GAPPED)
    with pytest.raises(JaxtransError, match="observed="):
        log_density(story, (DATA,), {}, {})


@pytest.mark.parametrize("voices", [6, 1])
def test_a_note_lasts_through_a_gap_whatever_is_in_it(voices):
    model = oscillator.Model(lowest_pitch=45, highest_pitch=72)
    model = model.replace(polyphony=model.polyphony.replace(voices=voices))
    audio = play(TUNE[:2], slope=2.2)
    observed = abs(np.arange(len(audio)) / RATE - 0.6) > 0.04
    data = model.prepare(np.where(observed, audio, 100), RATE, observed=observed)
    assert_same_notes(model.notes(oscillator.decode(model, data), data), TUNE[:2], offset_s=0.1)


def dense_posterior(covariances, data, noise):
    """Each part's mean and variance, given the observed samples of their noisy sum."""
    seen = data.observed
    total = sum(covariances)[seen][:, seen] + noise * np.eye(seen.sum())
    for own in covariances:
        gain = np.linalg.solve(total, own[seen]).T
        yield gain @ data.audio[seen], np.diag(own - gain @ own[seen])


def test_the_smoother_is_the_programs_posterior_of_each_note(monkeypatch):
    monkeypatch.setattr("jaxtrans.models.oscillator.waveforms._CHUNK", 16)
    model = tiny(57, 58, drive_per_s=1e-6 * PAIR)  # the smoother gives mute notes no drive
    data, roll = masked(note(40, 2), np.nan), np.zeros((40, 2), int)
    roll[2:30, 0] = roll[9:, 1] = 1

    def sound(shock):
        given = {"sounding": jnp.asarray(roll), "shock": shock}
        story = handlers.seed(handlers.substitute(model.piano_roll, given), 0)
        return handlers.trace(story).get_trace(data, observe=False)["sound"]["value"]

    linear = np.asarray(jax.jit(jax.jacfwd(sound))(jnp.zeros((40, 2, 4))), float)
    covariances = [np.einsum("tsk,usk->tu", *2 * [linear[:, :, key]]) for key in (0, 1)]
    smoothed = oscillator.smooth(model, data, {"sounding": roll})
    exact = dense_posterior(covariances, data, model.noise)
    for found, (mean, variance) in zip(smoothed.notes, exact, strict=True):
        np.testing.assert_allclose(found.mean, mean[found.start :], atol=2e-3)
        np.testing.assert_allclose(found.variance, variance[found.start :], atol=2e-3)
    ((mean, variance),) = dense_posterior([sum(covariances)], data, model.noise)
    np.testing.assert_allclose([smoothed.mean, smoothed.variance], [mean, variance], atol=2e-3)

    keys = jax.random.split(jax.random.key(0), 60)
    draws = np.array([predictive_draw(model, data, {"sounding": roll}, key) for key in keys])
    assert np.mean((draws - mean) ** 2 / (variance + model.noise)) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("as_line", [False, True])
def test_a_gap_in_a_note_is_predicted_within_its_interval(as_line):
    model = oscillator.Model(lowest_pitch=60, highest_pitch=60)
    whole = model.prepare(play([Note(0, 0.5, 60)], 0.4), RATE)
    gap = abs(np.arange(len(whole.audio)) - 2000) < 80
    data = whole.replace(observed=~gap)
    line = {"event": np.r_[2, np.ones(39, int)], "pitch": np.full(40, 2)}
    latents = line if as_line else {"sounding": np.ones((len(gap), 1))}
    smoothed = oscillator.smooth(model, data, latents)
    errors = (smoothed.mean - whole.audio)[gap]
    assert np.mean(errors**2) < 0.1 * np.mean(whole.audio[gap] ** 2)
    assert np.mean(errors**2 < 2.7 * (smoothed.variance + smoothed.noise)[gap]) > 0.7
    assert [each.note.pitch for each in smoothed.notes] == [60]
    heard = model.predict_audio(latents, data, jax.random.key(0))
    assert heard.rate == 8000 and np.corrcoef(heard.audio[gap], whole.audio[gap])[0, 1] > 0.8
