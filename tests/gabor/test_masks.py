"""Gaps, ragged batches, batch axes, points and starts."""

import jax
import numpy as np
import numpyro
import pytest
from gabor.test_decode import AUDIO, MODEL
from numpyro.infer.util import log_density
from sounds import RATE, tone

import jaxtrans
from jaxtrans import JaxtransError, gabor, infer
from jaxtrans.distributions import GaborHarmonics

KEY = jax.random.key(0)
CHORD = tone(57, 0.5) + tone(64, 0.5) + np.random.default_rng(0).normal(0, 0.01, RATE // 2)
OBSERVED = np.abs(np.arange(len(CHORD)) / RATE - 0.25) > 0.01
SMALL = gabor.Model(places=2, most_partials=12)
SITES = {
    "count": np.array(2),
    "pitch": np.array([57.0, 64.0]),
    "partials": np.array([12, 12]),
    "timbre": np.zeros((2, len(gabor.TIMBRE))),
    "stiffness": np.zeros(2),
    "detuning": np.zeros((2, 12)),
    "noise": np.array(1.4),
}
HZ = np.array([[500.0], [700.0], [900.0]]) * np.arange(1, 5)


def density(data, model=SMALL):
    return log_density(model.program, (data,), {}, SITES)[0]


def test_what_lies_in_a_gap_counts_for_nothing_and_the_spectrum_stays_sharp():
    loud = SMALL.prepare(np.where(OBSERVED, CHORD, 50), RATE, observed=OBSERVED)
    masked = SMALL.prepare(np.ma.array(np.where(OBSERVED, CHORD, np.nan), mask=~OBSERVED), RATE)
    jax.tree.map(np.testing.assert_array_equal, loud, masked)
    whole, zeroed = (SMALL.prepare(audio, RATE) for audio in (CHORD, CHORD * OBSERVED))
    bridging, zeroing = (
        np.abs(each.spectrum().log_power - whole.spectrum().log_power).mean()
        for each in (loud, zeroed)
    )
    assert bridging < 0.3 < 1 < zeroing


@pytest.mark.parametrize("likelihood", ["spectrum", "waveform"])
def test_a_ragged_batch_has_each_clips_own_density(likelihood):
    model, audio = SMALL.replace(likelihood=likelihood), SMALL.prepare(CHORD, RATE).audio
    clips = [gabor.Data(audio[:700]), gabor.Data(audio[:1300], mask=np.arange(1300) // 50 != 9)]
    batched = jax.jit(jax.vmap(lambda data: density(data, model)))(infer.stack(clips))
    alone = jax.jit(lambda data: density(data, model))(clips[0])
    np.testing.assert_allclose(batched[0], alone, rtol=1e-4)
    assert np.isfinite(batched[1])
    assert model.notes(SITES, clips[0].padded(clips)) == model.notes(SITES, clips[0])


def test_a_gap_is_predicted():
    data, whole = SMALL.prepare(CHORD, RATE, observed=OBSERVED), SMALL.prepare(CHORD, RATE)
    sound = SMALL.predict_audio(SITES, data, KEY)
    assert sound.rate == gabor.RATE_HZ and len(sound.audio) == len(data.audio)
    true = whole.audio[~data.mask]
    assert np.var(sound.audio[~data.mask] - true) < 0.1 * true.var()


def test_a_note_is_held_across_a_gap():
    observed = np.abs(np.arange(len(AUDIO)) / RATE - 0.3) > 0.02
    data = MODEL.prepare(AUDIO, RATE, observed=observed)
    latents = gabor.decode(MODEL, data)
    found = MODEL.notes(latents, data)
    assert any(n.pitch == 55 and n.onset_s < 0.15 and n.offset_s > 0.4 for n in found)
    command = jaxtrans.transcribe(np.ma.array(AUDIO, mask=~observed), RATE, model=MODEL)
    assert found.notes == command.notes
    assert MODEL.predict_audio(latents, data, KEY).audio[~data.mask].std() > 0.3 * data.level


def test_the_bands_log_likelihoods_sum_to_the_evidence():
    data = gabor.Data(SMALL.prepare(CHORD, RATE).audio[:700])
    sampler = gabor.reversible_jump(SMALL, data, inverse_temperatures=[1])
    points = jax.jit(lambda: sampler.log_likelihood(sampler.init(KEY, SITES)))()["audio"]
    program = numpyro.handlers.trace(numpyro.handlers.substitute(SMALL.program, SITES))
    observed = jax.jit(lambda: program.get_trace(data)["audio"]["fn"].log_prob(data.observed))()
    np.testing.assert_allclose(points.sum(), observed, rtol=1e-4)
    np.testing.assert_array_equal(points == 0, data.spectrum().bands.size == 0)


def test_a_start_with_no_density_is_mended():
    model = gabor.Model(places=4, most_partials=2, fewest_notes=3)
    sampler = gabor.reversible_jump(model, gabor.Data(CHORD[:64]), inverse_temperatures=[1])
    start = {"pitch": np.full(4, 96.0), "count": np.array(1), "noise": np.array(0.0)}
    replicas = jax.jit(sampler.init)(KEY, start).replicas
    assert np.isfinite(replicas.log_prior + replicas.log_likelihood).all()
    assert replicas.tones.alive.sum() == 3


def test_each_clip_of_a_batch_has_its_own_tone():
    noise, tail = np.array([1e-3, 1e-2, 1e-1]), np.array([3.0, 4, 5])

    @jax.jit
    def both(key):
        batch = GaborHarmonics(HZ, 1.0, 5.0, noise, 300, tail=tail, batch_ndims=1)
        audio = batch.sample(key, (2,))
        alone = jax.vmap(
            lambda hz, n, t, x: GaborHarmonics(hz, 1.0, 5.0, n, 300, tail=t).log_prob(x)
        )
        return audio, batch.log_prob(audio)[0], alone(HZ, noise, tail, audio[0])

    audio, batched, alone = both(KEY)
    assert audio.shape == (2, 3, 300)
    np.testing.assert_allclose(batched, alone, rtol=1e-5)
    loudest_hz = np.abs(np.fft.rfft(audio[0])).argmax(axis=1) * gabor.RATE_HZ / 300
    assert np.all(np.abs(loudest_hz[:, None] - HZ).min(axis=1) < 80)


def test_a_plate_refuses_partials_that_may_be_by_clip():
    def story(hz, **options):
        with numpyro.plate("clips", 3):
            sound = GaborHarmonics(hz, 1.0, 5.0, 1e-3, 32, **options)
            return numpyro.sample("audio", sound, obs=np.ones((3, 32)))

    with pytest.raises(JaxtransError, match="batch_ndims"):
        story(HZ)
    for hz, options in ((HZ, {"batch_ndims": 1}), (HZ, {"batch_ndims": 0}), (HZ[0], {})):
        site = numpyro.handlers.trace(story).get_trace(hz, **options)["audio"]
        assert site["fn"].shape() == (3, 32)
