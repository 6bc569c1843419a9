"""The oscillator kernels against the NumPyro programs, by enumeration on a few samples."""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from oscillator.cases import PAIR, note, tiny
from programs import marginal_log_joint

from jaxtrans import JaxtransError, oscillator
from jaxtrans.models.oscillator.line.onsets import onset_scores
from jaxtrans.models.oscillator.line.tables import tabulate
from jaxtrans.models.oscillator.line.trellis import advance, silence
from jaxtrans.models.oscillator.roll.chords import chord_problem, metropolis
from jaxtrans.models.oscillator.transitions import ONSET
from jaxtrans.oscillator import Data, Polyphony, Scoring, Tolerance

pytestmark = pytest.mark.usefixtures("float64")
DATA = Data(np.array([0.1, 1.9, -0.7, -1.4, 0.2, 0.0]), 2000)
EVERYTHING = {
    "block": 2,
    "slurs_per_s": 200,
    "drift": [0.1, 0.7, 0.2],
    "scoring": Scoring(0.1, 0.7),
    "tolerance": Tolerance(noise=0.05, rumble=0.2),
    "noise_colours": (0.0, 0.9),
}


def every_melody(model, data):
    """The program's log joint for every run of events and pitches."""
    states = np.array(list(product(range(3), range(len(model.pitches)))))
    blocks, size = len(data.audio) // model.block, 2 * model.bank(2000, 0).angle.shape[1]
    runs = states[np.array(list(product(range(len(states)), repeat=blocks)))]

    def joint(run):
        given = {"event": run[:, 0], "pitch": run[:, 1]}
        return marginal_log_joint(partial(model.melody, data), given, (blocks, model.block, size))

    return runs, np.asarray(jax.jit(jax.vmap(joint))(runs))


@pytest.mark.parametrize("model", [tiny(), tiny(55, 57, **EVERYTHING)], ids=["paper", "everything"])
def test_evidence_map_and_filtering_density_equal_enumeration(model):
    runs, joints = every_melody(model, DATA)
    filtered, path = oscillator.filter(model, DATA), oscillator.best_path(model, DATA)
    assert float(filtered.log_evidence) == pytest.approx(float(logsumexp(joints)), abs=1e-8)
    assert float(path.log_joint) == pytest.approx(joints.max(), abs=1e-8)
    np.testing.assert_array_equal(np.stack(path[1:], axis=1), runs[joints.argmax()])
    density, (event, pitch) = np.zeros((2, len(model.pitches))), runs[:, -1].T
    np.add.at(density, (event.clip(max=1), pitch), np.exp(joints - logsumexp(joints)))
    np.testing.assert_allclose(filtered.density[-1], density, atol=1e-9)


def test_hypotheses_grow_as_the_paper_says_and_the_best_few_come_close():
    model, data = tiny(57, 58, onsets_per_s=2, offsets_per_s=2), note(24, 8)
    exact, time = oscillator.filter(model, data), np.arange(1, 25)
    np.testing.assert_array_equal(exact.hypotheses.T, [1 + time * (time - 1), 2 * time])
    pruned = oscillator.filter(model, data, keep=10)
    assert pruned.hypotheses.max() == 10
    assert 0 <= exact.log_evidence - pruned.log_evidence < 0.02


def test_exact_inference_refuses_long_audio_with_the_reason():
    with pytest.raises(JaxtransError, match=r"square of the length.*keep="):
        oscillator.best_path(tiny(), note(10**5))
    with pytest.raises(JaxtransError, match="exponentially"):
        oscillator.filter(tiny(57, 58, drift=[0.1, 0.8, 0.1]), note(40))
    with pytest.raises(JaxtransError, match="too many for one chord"):
        oscillator.chord_search(tiny(polyphony=Polyphony(window=10**5)), note(10**5))


@pytest.mark.parametrize("tolerance", [None, Tolerance(noise=0.05)], ids=["paper", "tolerant"])
def test_chord_scores_are_the_programs_and_both_searches_use_them(tolerance):
    rates = {"onsets_per_s": 900, "offsets_per_s": 700}
    polyphony = Polyphony(tolerance=tolerance, scoring=Scoring(0.1, 0.3), switch_bonus=0.5, **rates)
    model = tiny(55, 57, release_per_s=1e6 * PAIR, drive_per_s=1e-9 * PAIR, polyphony=polyphony)
    problem, chords = chord_problem(model, DATA), np.array(list(product([False, True], repeat=3)))

    def joint(chord):
        roll = {"sounding": jnp.tile(chord, (6, 1)).astype(int)}
        return marginal_log_joint(partial(model.piano_roll, DATA), roll, (6, 3, 4))

    joints, scores = (np.asarray(jax.jit(jax.vmap(f))(chords)) for f in (joint, problem.score))
    np.testing.assert_allclose(scores - scores[0], joints - joints[0], atol=1e-6)
    found = oscillator.chord_search(model, DATA, jax.random.key(0))
    np.testing.assert_array_equal(found.sounding, chords[joints.argmax()])
    _, chain = metropolis(jax.random.key(0), problem, chords[0], jnp.ones(40_000))
    visits = np.bincount(np.asarray(chain) @ [4, 2, 1], minlength=8) / len(chain)
    np.testing.assert_allclose(visits, jax.nn.softmax(joints), atol=0.015)


def test_the_fast_path_scores_a_note_as_the_exact_filter_does():
    rare = {"onsets_per_s": 1e-3, "offsets_per_s": 1e-3}
    model, data = tiny(55, 59, block=8, drift=[0.05, 0.9, 0.05], **rare), note(64)
    bank, transitions = model.bank(2000, 0), model.transitions(2000)
    tables, blocks = tabulate(bank, 8), data.blocks(8)
    _, steps = advance(bank, tables, transitions, model.scoring, silence(bank, 0), blocks)
    path = oscillator.best_path(model, data, keep=20)
    assert path.event.all()
    assert steps.log_weight[-1].argmax() % 5 == path.pitch[-1] == 2
    assert float(steps.log_gain.sum()) == pytest.approx(float(path.log_joint), abs=0.05)


def test_an_onset_is_refined_to_the_exact_filters_sample():
    rare = {"onsets_per_s": 1e-3, "offsets_per_s": 1e-3}
    model, data = tiny(release_per_s=1e6 * PAIR, drive_per_s=0.1 * PAIR, **rare), note(64, 21)
    refined = onset_scores(model.bank(2000, 0), Scoring(), data.audio, 0).argmax()
    path = oscillator.best_path(model, data, keep=20)
    assert refined == (path.event == ONSET).argmax() == 21
    (found,) = model.notes(path.latents, data)
    assert (found.onset_s, found.offset_s, found.pitch) == (21 / 2000, 64 / 2000, 57)
