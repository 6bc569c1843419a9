"""EM, the trials and the sampler against the NumPyro program ``events``."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density

from jaxtrans.models.events import em, metropolis, sound, trials
from jaxtrans.models.events.metropolis import OFFSET, ONSET, SWAP, TOGGLE, Move, State, Target
from jaxtrans.models.events.model import events
from jaxtrans.models.events.priors import ROOMS_S, Hyperparameters, Opinion
from jaxtrans.models.events.sound import FADES_S, RAMP_S, STEP_S, Notes, Stage
from jaxtrans.priors.notes import NotePrior

STEPS, PRIOR = 32, NotePrior(notes_per_s=1.0)
_rng = np.random.default_rng(0)
HYPER = Hyperparameters(_rng.gamma(1, 8, (88, 3, 6)).astype("f") + 0.5, np.full((1, 6), 1 / 6, "f"))
STAGE = Stage(
    HYPER.templates / HYPER.templates.sum(2, keepdims=True),
    HYPER.bands,
    np.full((STEPS, 1), 6, "f"),
    np.float32(ROOMS_S[0]),
)
# Three notes on one key, the second inside the first, and one an octave above.
NOTES = Notes(
    key=np.int32([40, 40, 40, 52]),
    onset_s=np.float32([0.11, 0.33, 0.58, 0.12]),
    offset_s=np.float32([0.5, 0.5, 0.8, 0.2]),
    held=np.float32([0.1, 0.9, 0.5, 0.2]),
    amplitude=_rng.uniform(8, 30, (4, 3)).astype("f"),
    alive=np.array([True, True, True, False]),
)
COUNTS = _rng.poisson(sound.render(NOTES, STAGE)).astype("f")
EDGES = np.stack([NOTES.onset_s, NOTES.offset_s])
OPINION = Opinion(np.float32([-2, 0, -1, 1.5]), EDGES, np.full((2, 4), 0.01, "f"), 0.02)
TARGET = jax.device_put(Target(COUNTS, STAGE, OPINION))


@jax.jit
def density(notes, stage=STAGE, opinion=None):
    sites = notes._asdict() | {
        "length_s": notes.offset_s - notes.onset_s,
        "alive": notes.alive.astype(int),
    }
    sites |= {"templates": stage.templates, "noise": stage.noise, "room": 0}
    return log_density(events, (PRIOR, HYPER, STEPS, 4, COUNTS, opinion), {}, sites)[0]


@jax.jit
def fit_to_counts(notes):
    return sound.log_likelihood(COUNTS, sound.render(notes, STAGE)).sum()


def changed(notes, field, index, value):
    array = np.array(getattr(notes, field))
    array[index] = value
    return notes._replace(**{field: array})


def chains(count):
    return jax.tree.map(
        lambda each: jnp.stack([each] * count), State(NOTES, sound.render(NOTES, STAGE))
    )


def test_rendering_equals_a_plain_loop_over_notes():
    time_s, activations = (np.arange(STEPS)[:, None] + 0.5) * STEP_S, np.zeros((88, STEPS, 3))
    for key, onset_s, offset_s, held, amplitude, _ in zip(*NOTES.at(NOTES.alive), strict=True):
        rates = np.array([1, 1, 1 - held]) / FADES_S
        level = amplitude * np.exp(
            -rates * (time_s - onset_s).clip(0) - (time_s - offset_s).clip(0) / ROOMS_S[0]
        )
        activations[key] += ((time_s - onset_s) / RAMP_S + 0.5).clip(0, 1) * (
            level - activations[key]
        )
    expected = np.einsum("ksp,kpb->sb", activations, STAGE.templates) + 1 + sound.FLOOR
    np.testing.assert_allclose(sound.render(NOTES, STAGE), expected, rtol=1e-4)


def test_em_follows_the_programs_density_uphill(float64):
    notes, stage, hyper = jax.tree.map(
        lambda x: jnp.asarray(x, float if np.asarray(x).dtype.kind == "f" else None),
        (NOTES, STAGE, HYPER),
    )
    voices = sound.voices(notes, STEPS, 88, stage.room_s)

    @jax.jit
    def advance(notes, stage):
        amplitude, stage = em.update_amplitudes(hyper, COUNTS, voices, notes.amplitude, stage)
        stage, _ = em.update_templates(hyper, COUNTS, voices.activations(amplitude), stage)
        return notes._replace(amplitude=amplitude), stage, em.objective(hyper, COUNTS, notes, stage)

    program, ours, objective = [], [], jax.jit(partial(em.objective, hyper, COUNTS))
    for _ in range(12):
        program.append(density(notes, stage))
        ours.append(objective(notes, stage))
        notes, stage, _ = advance(notes, stage)
    assert np.all(np.diff(program) > 0)
    assert np.ptp(np.subtract(program, ours)) < 1e-3
    for _ in range(3000):
        notes, stage, _ = advance(notes, stage)
    gradient = jax.grad(lambda amplitude: density(notes._replace(amplitude=amplitude), stage))(
        notes.amplitude
    )
    np.testing.assert_allclose(gradient, 0, atol=1e-4)


def test_a_trial_is_the_likelihood_ratio_of_a_merge_and_of_a_birth():
    fit = em.Fit(NOTES, STAGE, sound.render(NOTES, STAGE), STAGE.templates)
    trial = trials.try_notes(HYPER, COUNTS, fit, np.int32([1, 3]), np.int32([-1, 0]))
    for row, index in enumerate([1, 3]):
        present = changed(
            changed(NOTES, "alive", index, True), "amplitude", index, trial.amplitude[row]
        )
        expected = fit_to_counts(present) - fit_to_counts(changed(NOTES, "alive", index, False))
        assert trial.gain[row].sum() == pytest.approx(float(expected), abs=0.1)
    assert trial.gain[0].sum() == pytest.approx(float(trial.gain_alone[0]), abs=1e-3)
    assert trial.gain_alone[1] > trial.gain[1].sum() + 20


def test_boundary_trials_are_likelihood_ratios():
    fit = em.Fit(NOTES, STAGE, sound.render(NOTES, STAGE), STAGE.templates)
    gains = trials.try_boundaries(COUNTS, fit, np.int32([2]))[0]
    edges = [changed(NOTES, "offset_s", 2, NOTES.offset_s[2] + shift) for shift in trials.SHIFTS_S]
    np.testing.assert_allclose(
        gains[1], [fit_to_counts(n) - fit_to_counts(NOTES) for n in edges], atol=0.6
    )
    assert gains[0].argmax() == trials.SHIFTS_S.index(0)


@pytest.mark.parametrize(
    "move", [(TOGGLE, 1, 1), (TOGGLE, 3, 3), (SWAP, 3, 0), (ONSET, 1, 1), (OFFSET, 2, 2)]
)
def test_each_moves_ratio_is_the_programs(move):
    change = jax.jit(partial(metropolis.propose, PRIOR))(
        TARGET, Move(*map(jnp.int32, move)), 1.5, NOTES
    )
    templates = STAGE.templates[NOTES.key[list(move[1:])]]
    gain = jax.jit(metropolis.likelihood_gain)(
        COUNTS, chains(1).mean, change.activations[None], templates
    )[0]
    expected = density(change.notes, STAGE, OPINION) - density(NOTES, STAGE, OPINION)
    assert abs(expected) > 0.05
    assert OPINION.weight * gain + change.log_prior_ratio == pytest.approx(
        float(expected), abs=5e-3
    )


def test_the_chains_match_enumeration():
    """1,000 independent chains; 4 standard errors on 16 states is one false alarm in 1,000."""
    lives = np.array(list(itertools.product([False, True], repeat=4)))
    scores = np.array([density(NOTES._replace(alive=alive), STAGE, OPINION) for alive in lives])
    exact = np.exp(scores - scores.max()) / np.exp(scores - scores.max()).sum()
    menu = np.array(
        [(TOGGLE, 0, 0), (TOGGLE, 1, 1), (TOGGLE, 2, 2), (TOGGLE, 3, 3), (SWAP, 3, 0)], np.int32
    )
    moves = Move(*menu[np.random.default_rng(1).integers(5, size=80)].T)
    states, _ = metropolis.sweep(PRIOR, TARGET, jax.random.key(0), moves, 80, chains(1000))
    found = np.bincount(np.asarray(states.notes.alive) @ [8, 4, 2, 1], minlength=16) / 1000
    assert exact.max() < 0.6
    assert np.all(np.abs(found - exact) < 4 * np.sqrt(exact * (1 - exact) / 1000) + 2e-3)
    np.testing.assert_allclose(states.mean[7], sound.render(states.notes.at(7), STAGE), atol=0.02)
