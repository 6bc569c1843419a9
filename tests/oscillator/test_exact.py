"""The oscillator kernels against the NumPyro programs, by enumeration on a few samples."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from numpyro.infer import Predictive
from programs import marginal_log_joint

from jaxtrans import JaxtransError
from jaxtrans.models.oscillator import em
from jaxtrans.models.oscillator.chords import chord_problem, improve, wander
from jaxtrans.models.oscillator.model import melody, piano_roll
from jaxtrans.models.oscillator.onsets import onset_scores
from jaxtrans.models.oscillator.switching import best_path, forward
from jaxtrans.models.oscillator.tables import tabulate
from jaxtrans.models.oscillator.trellis import Rules, advance, silence
from jaxtrans.priors.generators import Instrument
from jaxtrans.priors.scoring import Scoring

pytestmark = pytest.mark.usefixtures("float64")
AUDIO = np.array([0.1, 1.9, -0.7, -1.4, 0.2, 0.0])


def small_bank(pitches, *, release=900.0, drive=30.0, switches=(150, 250)):
    pair = np.array([1.0, 0.5])
    instrument = Instrument(pair, drive * pair, 20 / pair, release / pair, np.array(0.05))
    return instrument.bank(np.array(pitches, float), 2000, switches)


def every_melody(bank, audio, drift=0.0):
    """The program's log joint for every roll and every run of pitches."""
    runs = np.array(list(product(range(2), range(len(bank.angle)))))
    rolls = runs[np.array(list(product(range(len(runs)), repeat=len(audio))))]

    def joint(roll):
        discrete = {"sounding": roll[:, 0], "pitch": roll[:, 1]}
        return marginal_log_joint(melody, bank, audio, discrete, (len(audio), 4), drift=drift)

    joints = jax.jit(jax.vmap(joint))(rolls)
    return rolls, np.asarray(joints)


@pytest.mark.parametrize(
    ("pitches", "length", "drift"), [([60], 6, 0.0), ([55, 62], 5, 0.0), ([55, 60, 65], 4, 0.2)]
)
def test_evidence_map_and_filtering_density_equal_enumeration(pitches, length, drift):
    bank, audio = small_bank(pitches), AUDIO[:length]
    rolls, joints = every_melody(bank, audio, drift)
    filtered, path = forward(bank, audio, drift=drift), best_path(bank, audio, drift=drift)
    assert float(filtered.log_evidence) == pytest.approx(float(logsumexp(joints)), abs=1e-8)
    assert float(path.log_joint) == pytest.approx(joints.max(), abs=1e-8)
    np.testing.assert_array_equal(np.stack(path[1:], axis=1), rolls[joints.argmax()])
    density = np.zeros((2, len(pitches)))
    np.add.at(density, tuple(rolls[:, -1].T), np.exp(joints - logsumexp(joints)))
    np.testing.assert_allclose(filtered.density[-1], density, atol=1e-9)


def test_hypotheses_grow_as_the_paper_says_and_the_best_few_come_close():
    bank = small_bank([55, 62], switches=2)
    audio = np.cos(2 * np.pi * 196 / 2000 * np.arange(24)) * (np.arange(24) > 7)
    exact, time = forward(bank, audio), np.arange(1, 25)
    np.testing.assert_array_equal(exact.hypotheses.T, [1 + time * (time - 1), 2 * time])
    pruned = forward(bank, audio, keep=10)
    assert pruned.hypotheses.max() == 10
    assert 0 <= exact.log_evidence - pruned.log_evidence < 0.02


def test_exact_inference_refuses_long_audio_with_the_reason():
    with pytest.raises(JaxtransError, match=r"square of the length.*keep="):
        best_path(small_bank([60]), np.zeros(10**6))
    with pytest.raises(JaxtransError, match="exponentially"):
        forward(small_bank([60, 61]), np.zeros(40), drift=0.1)
    with pytest.raises(JaxtransError, match="too many for one chord"):
        chord_problem(small_bank([60]), np.zeros(10**5))


def test_chord_scores_are_the_programs_and_both_searches_use_them():
    bank = small_bank([50, 57, 62], release=np.inf, drive=1e-9, switches=900)
    problem, chords = chord_problem(bank, AUDIO), np.array(list(product([False, True], repeat=3)))

    def joint(chord):
        roll = {"sounding": jnp.tile(chord, (6, 1)).astype(int)}
        return marginal_log_joint(piano_roll, bank, AUDIO, roll, (6, 3, 4))

    joints, scores = (np.asarray(jax.jit(jax.vmap(f))(chords)) for f in (joint, problem.score))
    np.testing.assert_allclose(scores - scores[0], joints - joints[0], atol=1e-6)
    assert float(improve(problem, chords[0])[0].score) == pytest.approx(scores.max())
    best, chain = wander(jax.random.key(0), problem, chords[0], jnp.ones(20_000))
    visits = np.bincount(np.asarray(chain) @ [4, 2, 1], minlength=8) / len(chain)
    np.testing.assert_allclose(visits, jax.nn.softmax(scores), atol=0.025)
    assert float(best.score) == pytest.approx(scores.max())


def test_the_fast_path_scores_a_note_as_the_reference_does():
    bank = small_bank([50, 57, 62], release=np.inf, switches=1e-3)
    audio = 1.5 * np.cos(2 * np.pi * 220 / 2000 * np.arange(64))
    tables = tabulate(bank, 8, 4)
    rules = Rules(np.zeros(1), np.zeros(1), Scoring(), memory=1.0)
    _, steps = advance(bank, tables, rules, silence(tables, 0), audio.reshape(-1, 8))
    path = best_path(bank, audio, keep=20)
    assert path.sounding.all()
    assert steps.log_weight[-1].argmax() % 3 == path.pitch[-1] == 1
    # An onset anywhere in a block counts as one at its start, so it is 8 times as likely.
    assert float(steps.log_gain.sum() - np.log(8)) == pytest.approx(float(path.log_joint), abs=0.02)


def test_an_onset_is_refined_to_the_references_sample():
    bank = small_bank([50, 57], release=np.inf, drive=0.1, switches=1e-3)
    time = np.arange(64) - 21
    audio = 2 * np.cos(2 * np.pi * 220 / 2000 * time) * (time >= 0)
    refined = onset_scores(bank, Scoring(), audio, -1, 1).argmax()
    assert refined == best_path(bank, audio, keep=20).sounding.argmax() == 21


def test_em_never_falls_and_recovers_known_parameters():
    true, sounding = small_bank([57], release=150.0), np.arange(8000) % 100 < 70
    given = {"sounding": jnp.array(sounding[None], int), "pitch": jnp.zeros((1, 8000), int)}
    audio = Predictive(melody, given)(jax.random.key(0), true, 8000)["audio"][0]
    bank = true._replace(
        drive=5 * true.drive,
        noise=true.noise / 3,
        onset_variance=true.onset_variance / 4,
        sound_damping=true.sound_damping**4,
        mute_damping=true.mute_damping**0.4,
    )
    evidence = []
    for _ in range(4):
        bank, log_evidence = em.em_step(bank, audio, sounding)
        evidence.append(log_evidence)
    assert np.all(np.diff(evidence) > 0)
    fitted = em.fit(bank, audio, sounding, 40)
    for name in ("drive", "noise", "onset_variance"):
        np.testing.assert_allclose(getattr(fitted, name), getattr(true, name), rtol=0.25)
    for name in ("sound_damping", "mute_damping"):
        rates = (np.log(getattr(each, name)) for each in (fitted, true))
        np.testing.assert_allclose(*rates, rtol=0.25)
