import jax
import numpy as np

from jaxtrans import oscillator
from jaxtrans.models.oscillator.data import Waveform
from jaxtrans.models.oscillator.notes import runs
from jaxtrans.models.oscillator.roll.chords import Problem
from jaxtrans.models.oscillator.roll.search import _windows
from jaxtrans.models.oscillator.roll.shortlist import expected_spectra
from jaxtrans.models.oscillator.roll.windows import settle, silence
from jaxtrans.priors.generators import HarmonicTimbre
from jaxtrans.priors.oscillators import Gaussian, condition, struck
from jaxtrans.priors.scoring import Scoring

PITCHES = np.array([57, 64, 70, 75])
BANK = HarmonicTimbre.generic(2)._replace(noise=np.array(1e-3)).bank(PITCHES, 4000, 1e-3)
SEARCH = oscillator.Model.paper().polyphony.replace(
    window=64, voices=4, screen=False, inference="metropolis", metropolis_steps=10
)


def held(key, start, stop):
    time = np.arange(400) - start
    wave = np.cos(BANK.angle[key, 0] * time) + 0.4 * np.cos(BANK.angle[key, 1] * time)
    return wave * (time >= 0) * (time < stop - start)


def test_change_points_are_found_to_the_sample_across_windows():
    audio = held(0, 21, 250) + held(2, 110, 301)
    waveform = Waveform.from_data(oscillator.Data(audio, 4000))
    settled = _windows(jax.random.key(0), BANK, SEARCH, waveform, 4000)
    time = np.arange(48)[:, None]
    found = runs(np.vstack([(start <= time) & (time < stop) for start, stop, *_ in settled]))
    assert [key for key, *_ in found] == [0, 2]
    np.testing.assert_allclose([span for _, *span in found], [(21, 250), (110, 301)], atol=1)


def test_the_state_carried_on_is_the_kalman_filters():
    audio, roll, spectra = held(1, 0, 400), silence(BANK), expected_spectra(BANK, 64)
    greedy = SEARCH.replace(inference="greedy")
    for start in (0, 48):
        window = audio[start : start + 64]
        roll, _ = jax.jit(settle)(jax.random.key(0), BANK, spectra, greedy, roll, window)

    def step(belief, sample):
        belief, error, log_det = condition(belief, sample, BANK.noise)
        return BANK.generator(1).predict(belief), Scoring()(error**2, log_det, 1)

    belief, fits = jax.lax.scan(step, struck(BANK.onset_variance[1]), audio[:96])
    np.testing.assert_array_equal(roll.sounding, [False, True, False, False])
    np.testing.assert_allclose(roll.belief.mean[1], belief.mean, atol=2e-3)
    dense = BANK.generator(1).stretch(96, 0, BANK.onset_variance[1]).sound_noise
    sound = Gaussian(np.zeros((1, 96)), dense[None])
    problem = Problem(audio[:96], sound, np.zeros(1, int), np.zeros(1), BANK.noise, Scoring())
    np.testing.assert_allclose(problem.score(np.ones(1, bool)), fits.sum(), atol=0.1)
