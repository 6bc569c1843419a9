import jax
import numpy as np

from jaxtrans.models.oscillator.chords import Problem
from jaxtrans.models.oscillator.polyphony import settle_all, to_notes
from jaxtrans.models.oscillator.shortlist import expected_spectra
from jaxtrans.models.oscillator.windows import Search, settle, silence
from jaxtrans.priors.generators import Instrument
from jaxtrans.priors.oscillators import Gaussian, condition, struck
from jaxtrans.priors.scoring import Scoring

PITCHES = np.array([57, 64, 70, 75])
BANK = Instrument.generic(2)._replace(noise=np.array(1e-3)).bank(PITCHES, 4000, 1e-3)
SEARCH = Search(window=64, lag=48, voices=4, screen=False, metropolis_steps=10)


def held(key, start, stop):
    time = np.arange(400) - start
    wave = np.cos(BANK.angle[key, 0] * time) + 0.4 * np.cos(BANK.angle[key, 1] * time)
    return wave * (time >= 0) * (time < stop - start)


def test_change_points_are_found_to_the_sample_across_windows():
    audio = held(0, 21, 250) + held(2, 110, 301)
    windows = np.lib.stride_tricks.sliding_window_view(audio, 64)[::48]
    notes = sorted(to_notes(settle_all(BANK, Scoring(), SEARCH, windows), PITCHES, 48, 1))
    assert [note.pitch for note in notes] == [57, 70]
    times = [(note.onset_s, note.offset_s) for note in notes]
    np.testing.assert_allclose(times, [(21, 250), (110, 301)], atol=1)


def test_the_state_carried_on_is_the_kalman_filters():
    audio, roll, spectra = held(1, 0, 400), silence(BANK), expected_spectra(BANK, 64)
    for start in (0, 48):
        window = audio[start : start + 64]
        roll, _ = settle(jax.random.key(0), BANK, spectra, Scoring(), SEARCH, roll, window)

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
