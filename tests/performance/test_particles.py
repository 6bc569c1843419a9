from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from numpyro import handlers
from programs import marginal_log_joint
from scipy import stats
from sounds import RATE, assert_same_notes, play

import jaxtrans
from jaxtrans import Note, Transcription
from jaxtrans.models.performance.model import performance
from jaxtrans.models.performance.particles import UNKNOWN, Heard, run, scatter
from jaxtrans.models.performance.timer import Timer
from jaxtrans.models.performance.voices import Sound
from jaxtrans.priors.generators import Instrument
from jaxtrans.priors.scoring import Scoring


def test_the_particle_evidence_converges_to_the_programs():
    one = np.ones(1)
    bank = Instrument(one, 40 * one, 30 * one, 900 * one, np.array(0.1)).bank(
        np.array([55.0, 70]), 2000, 1
    )
    timer = Timer(
        0.25, np.array([0.5, 1]), np.array([0.7, 0.3]), 0.8, (-1.0, 1e-6), 0.0, 3.0, 0.9, 0.01, 0.5
    )
    sound, audio = Sound(bank, 0.3, 0.8, 0.0), np.array([[0.2, -0.1], [1.5, 0.4], [-0.6, -1.1]])

    # A block is half a beat, so a duration matters only by which half beat it ends in.
    durations, law = np.array([0.25, 0.75, 1.25]), stats.gamma(2, scale=0.4)
    cell_over_density = np.log(np.diff(law.cdf([0, 0.5, 1, np.inf])) / law.pdf(durations))
    struck = [(1, *each) for each in product(range(2), range(2), range(3))]
    cases = np.array(list(product([(0, 0, 0, 0), *struck], repeat=3)))
    unused = np.log(0.7 * 0.5 * law.pdf(durations[0]))  # drawn in a block with no onset
    fixed = {"tempo_step": jnp.zeros(3), "drift": jnp.zeros((3, 1)), "first_period": -1.0}

    def joint(case, first_gap):
        onset, gap, pitch, duration = case.T
        given = {"onset": onset, "gap": gap, "pitch": pitch, "first_gap": first_gap}
        given["duration"] = jnp.asarray(durations)[duration]
        program = handlers.substitute(performance, fixed)
        total = marginal_log_joint(
            program, (timer, sound), audio, given, (3, 2, 2), block=2, voices=1
        )
        return total + jnp.where(onset, jnp.asarray(cell_over_density)[duration], -unused).sum()

    exact = logsumexp(jax.jit(jax.vmap(jax.vmap(joint, (0, None)), (None, 0)))(cases, np.arange(2)))
    heard = Heard(audio, np.full(3, UNKNOWN), np.tile([0.3, 0.7], (3, 1)))
    keys = jax.random.split(jax.random.key(0), 40)
    estimates = jax.vmap(
        lambda k: run(k, timer, sound, Scoring(), scatter(k, timer, sound, 500, 1), heard)[2]
    )(keys)
    assert float(estimates.std()) < 0.15
    assert float(logsumexp(estimates) - np.log(40)) == pytest.approx(float(exact), abs=0.05)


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
    bpm = found.posterior["bpm"][(ONSETS_S / found.posterior["hop_s"]).astype(int)]
    np.testing.assert_allclose(bpm[4:], 60 / BEAT_S[4:], rtol=0.15 if known else 0.25)
    assert bpm[-1] > 1.1 * bpm[3]
    voices, true = found.posterior["voices"], audio[::4]
    assert np.var(voices.sum(axis=0)[: len(true)] - true[: voices.shape[1]]) < 0.1 * true.var()


def test_synth_performs_a_score_with_its_own_timing():
    played = jaxtrans.synth(Transcription(MELODY), model="performance").transcription
    assert [note.pitch for note in played] == [note.pitch for note in MELODY]
    assert 0.02 < np.abs([note.onset_s for note in played] - ONSETS_S).max() < 0.8
