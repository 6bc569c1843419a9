"""The public model: its distribution, EM, transformations and checks."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from oscillator.cases import PAIR, note, tiny
from scipy.signal import lfilter
from sounds import RATE, TUNE, assert_same_notes, play
from threadpoolctl import threadpool_info, threadpool_limits

import jaxtrans
from jaxtrans import JaxtransError, Note, infer, oscillator
from jaxtrans.distributions import SwitchingOscillators
from jaxtrans.models.oscillator import family

KEY = jax.random.key(0)


def test_the_density_is_that_of_the_draws():
    """The likelihood ratio of a narrower model has a mean of one under the wider one's draws."""
    wide = tiny(56, 57, block=2, onsets_per_s=600)
    narrow = wide.replace(onsets_per_s=300, offsets_per_s=600, onset_variance=0.6 * PAIR)

    @jax.jit
    def ratios(key):
        p, q = (SwitchingOscillators(model, 6) for model in (wide, narrow))
        audio = p.sample(key, (4000,))
        return jnp.exp(q.log_prob(audio) - p.log_prob(audio))

    each = np.asarray(ratios(KEY))
    assert 0.2 < each.std() < 1
    assert each.mean() == pytest.approx(1, abs=4 * each.std() / np.sqrt(len(each)))


@pytest.mark.slow
def test_svi_recovers_the_damping_and_a_switching_rate():
    model = tiny(block=10, onsets_per_s=30, offsets_per_s=20, keep=3)
    audio = jax.jit(SwitchingOscillators(model, 6000).sample)(KEY)

    def program():
        decay = numpyro.sample("decay", dist.LogNormal(np.log(60), 1))
        rate = numpyro.sample("rate", dist.LogNormal(np.log(5), 1))
        drawn = model.replace(decay_per_s=decay / PAIR, offsets_per_s=rate)
        numpyro.sample("audio", SwitchingOscillators(drawn, len(audio)), obs=audio)

    guide = AutoNormal(program, init_loc_fn=numpyro.infer.init_to_mean)
    svi = SVI(program, guide, optax.adam(optax.linear_schedule(0.15, 0.01, 80), 0.7), Trace_ELBO())
    found = guide.median(svi.run(KEY, 80, progress_bar=False).params)
    assert float(found["decay"]) == pytest.approx(20, rel=0.25)
    assert float(found["rate"]) == pytest.approx(20, rel=0.4)  # from about 35 notes


@pytest.mark.slow
def test_em_never_falls_and_recovers_known_parameters():
    true = tiny(release_per_s=150 / PAIR, block=10, keep=1, prior_spread=3.0)
    sounding = np.arange(800) % 10 < 7
    audio = jax.jit(SwitchingOscillators(true, 8000, sounding=sounding).sample)(KEY)
    factors = {"drive_per_s": 5, "noise": 1 / 3, "onset_variance": 1 / 4}
    factors |= {"decay_per_s": 4, "release_per_s": 0.4}
    first = true.replace(**{name: factor * getattr(true, name) for name, factor in factors.items()})
    algorithm = oscillator.em(first, oscillator.Data(audio, 2000, sounding=sounding))
    fit = infer.fit(algorithm, KEY, 50)
    assert np.all(np.diff(fit.objective) >= 0)
    assert fit.objective[-1] > algorithm.init(KEY, true.instrument._asdict()).objective
    for name, value in fit.latents.items():
        rtol = 0.4 if name == "decay_per_s" else 0.25  # a short note barely decays
        np.testing.assert_allclose(value, getattr(true, name), rtol=rtol, err_msg=name)


def test_evidence_chooses_among_stacked_models_under_vmap():
    models = [tiny(block=4, decay_per_s=decay / PAIR) for decay in (5.0, 80.0, 1000.0)]
    data = note(64).replace(audio=note(64).audio * np.exp(-80 * np.arange(64) / 2000))
    stacked = jax.tree.map(lambda *each: jnp.array(each), *models)
    together = jax.vmap(lambda model: oscillator.filter(model, data, keep=4).log_evidence)(stacked)
    assert together.argmax() == 1
    alone = oscillator.filter(models[1], data, keep=4).log_evidence
    assert float(together[1]) == pytest.approx(float(alone), abs=1e-3)


def test_the_shipped_model_finds_a_line_and_a_chord():
    model, audio = oscillator.Model(lowest_pitch=52, highest_pitch=70), play(TUNE)
    data = model.prepare(audio[: round(1.7 * RATE)], RATE)
    path = oscillator.best_path(model, data, keep=4)
    assert_same_notes(model.notes(path.latents, data), TUNE[:2])
    chord = model.replace(rate_hz=4000).prepare(audio[round(2.5 * RATE) :][: RATE // 4], RATE)
    found = oscillator.chord_search(model, chord)
    assert found.pitches[found.sounding].tolist() == [53, 62, 69]


def test_a_few_histories_follow_leaps_in_a_rumbling_room():
    """Pruning by weight alone takes the rumble for a low note, and never leaves that."""
    notes = [Note(0.3, 0.7, 67), Note(0.7, 1.1, 55), Note(1.1, 1.5, 69)]
    audio = play(notes, 1.7)
    audio += 1e-3 * lfilter([1], [1, -0.98], np.random.default_rng(0).normal(size=len(audio)))
    model = oscillator.Model(lowest_pitch=52, highest_pitch=70)
    data = model.prepare(audio, RATE)
    path = oscillator.best_path(model, data, keep=4)
    assert not path.event[5:25].any()
    assert_same_notes(model.notes(path.latents, data), notes)
    assert not model.notes(path.latents | {"event": 0 * path.event}, data).notes


@pytest.mark.slow
def test_the_shipped_model_learns_all_five_parameters_and_each_affects_its_evidence():
    model = oscillator.Model(lowest_pitch=60, highest_pitch=60, keep=1)
    data = model.prepare(play([Note(0.05, 0.25, 60)], 0.35), RATE)
    algorithm = oscillator.em(model, data)
    fit = infer.fit(algorithm, KEY, 6)
    assert fit.objective[-1] > algorithm.init(KEY).objective + 5
    usual = oscillator.filter(model, data, 1).log_evidence
    for name, value in model.instrument._asdict().items():
        assert not np.allclose(fit.latents[name], value, rtol=1e-5, atol=0), name
        factor = 1e4 if name == "noise" else 0.01
        changed = oscillator.filter(model.replace(**{name: factor * value}), data, 1)
        assert abs(changed.log_evidence - usual) > 0.01, name


def test_the_priors_notes_last_as_long_as_real_ones():
    durations_s = [n.duration_s for n in family.OSCILLATOR.draw_notes(oscillator.Model(), 60, 0)]
    assert 0.2 < np.mean(durations_s) < 1 and 60 < len(durations_s) < 240


def test_transcribe_holds_blas_to_one_thread(monkeypatch):
    def find_spans(*arguments):
        seen.extend(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")
        return []

    seen = []
    monkeypatch.setattr(family, "find_spans", find_spans)
    with threadpool_limits(2, "blas"), pytest.warns(jaxtrans.JaxtransWarning):
        jaxtrans.transcribe(play(TUNE[:1]), RATE, model=oscillator.Model())
    assert set(seen) <= {1}


def test_a_profile_converts_to_a_model_and_back():
    model = oscillator.Model(decay_per_s=np.arange(1.0, 17))
    back = oscillator.Model.from_profile(model.to_profile())
    np.testing.assert_array_equal(back.decay_per_s, model.decay_per_s)
    with pytest.raises(JaxtransError, match="onset_variance must have shape"):
        oscillator.Model.from_profile(jaxtrans.Profile("oscillator", tiny().to_profile().arrays))


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: oscillator.Model(onsets_per_s=-1), "onsets_per_s"),
        (lambda: oscillator.Model(decay_per_s=[1, 2]), "decay_per_s"),
        (lambda: oscillator.Model(drift=[0.5, 0.5]), "drift"),
        (lambda: oscillator.Model(lowest_pitch=70, highest_pitch=60), "lowest_pitch"),
        (lambda: oscillator.Model(keep=0), "keep"),
        (lambda: oscillator.Style(jitter=np.nan), "jitter"),
        (lambda: oscillator.Data([0.0, np.nan]), "audio"),
        (lambda: oscillator.filter(tiny(), note(4).replace(sounding=[True])), "sounding"),
        (lambda: SwitchingOscillators(tiny(block=4), 6), "length"),
    ],
)
def test_bad_input_is_refused_by_name(build, named):
    with pytest.raises(JaxtransError, match=named):
        build()
