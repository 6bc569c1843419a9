"""Rendering, EM and the trials against the NumPyro program, and the network's own gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from events.cases import ACOUSTICS, BEND, COUNTS, DATA, MODEL, NOTES, STEPS, TEMPLATES
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

from jaxtrans import JaxtransError, events, infer
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.models.events import sound
from jaxtrans.models.events.decode import trials
from jaxtrans.models.events.network import architecture as network
from jaxtrans.models.events.network import layers
from jaxtrans.models.events.sound import RAMP_S, STEP_S

FITTED = trials.Fitted(
    COUNTS,
    sound.render(NOTES, ACOUSTICS),
    DATA.weights(),
    NOTES,
    ACOUSTICS,
    MODEL.amplitude_prior(),
    *sound.neighbours(NOTES),
)


@jax.jit
def log_likelihood(notes):
    return sound.log_likelihood(COUNTS, sound.render(notes, ACOUSTICS)).sum()


def changed(notes, field, index, value):
    array = np.array(getattr(notes, field))
    array[index] = value
    return notes._replace(**{field: array})


def test_rendering_equals_a_plain_loop_over_notes():
    time_s, activations = (np.arange(STEPS)[:, None] + 0.5) * STEP_S, np.zeros((STEPS, 3))
    for _, onset_s, offset_s, held, amplitude, _ in zip(*NOTES.at([3, 1, 0]), strict=True):
        rates = np.array([1, 1, 1 - held]) / MODEL.fades_s
        nats = rates * (time_s - onset_s).clip(0) + (time_s - offset_s).clip(0) / MODEL.rooms_s[0]
        risen = ((time_s - onset_s) / RAMP_S + 0.5).clip(0, 1)
        activations += risen * (amplitude * np.exp(-nats) - activations)
    position = 40 + np.interp(BEND[:, 40], [-2, -1, -0.2, 0.2, 1, 2], [-2, -1, 0, 0, 1, 2])
    shares = np.maximum(1 - np.abs(position[:, None] - np.arange(88)), 0)
    expected = np.einsum("sp,sk,kpb->sb", activations, shares, TEMPLATES) + 1 + sound.FLOOR
    np.testing.assert_allclose(sound.render(NOTES, ACOUSTICS), expected, rtol=1e-4)


def test_em_climbs_to_a_mode_of_the_program(float64):
    model, data = jax.tree.map(
        lambda x: np.asarray(x, float) if np.asarray(x).dtype.kind == "f" else x, (MODEL, DATA)
    )
    fit = infer.fit(events.em(model, data), jax.random.key(0), 3000)
    assert np.all(np.diff(fit.objective[:20]) > 0)
    free = {name: fit.latents[name] for name in ("amplitude", "templates", "noise")}
    gradient = jax.jit(
        jax.grad(lambda x: log_density(model.program, (data,), {}, fit.latents | x)[0])
    )
    for name, slope in gradient(free).items():  # an amplitude may rest on its bound at zero
        np.testing.assert_allclose(slope * free[name], 0, atol=1e-3, err_msg=name)


def test_a_trial_is_the_likelihood_ratio_of_a_merge_and_of_a_birth():
    trial = trials.try_notes(FITTED, np.int32([1, 2]))
    for row, place in enumerate([1, 2]):
        present = changed(NOTES, "alive", place, True)
        present = changed(present, "amplitude", place, trial.amplitude[row])
        expected = log_likelihood(present) - log_likelihood(changed(NOTES, "alive", place, False))
        assert trial.gain[row].sum() == pytest.approx(float(expected), abs=0.1)
    assert trial.gain[0].sum() > 5


def test_onset_trials_are_likelihood_ratios():
    gains = trials.try_onsets(FITTED, np.int32([0]))[0]
    moved = [changed(NOTES, "onset_s", 0, NOTES.onset_s[0] + shift) for shift in trials.SHIFTS_S]
    expected = [log_likelihood(notes) - log_likelihood(NOTES) for notes in moved]
    np.testing.assert_allclose(gains, expected, rtol=0.15, atol=0.3)  # the patch misses the tail
    assert gains.argmax() == trials.SHIFTS_S.index(0)


def test_the_program_draws_counts_and_contours():
    draws = jax.jit(lambda key: Predictive(MODEL.program, num_samples=200)(key, DATA, False))(
        jax.random.key(0)
    )
    assert draws["counts"].shape == (200, *COUNTS.shape)
    assert draws["alive"].sum(axis=1).mean() == pytest.approx(DATA.duration_s, abs=0.25)
    late = draws["bend"][:, -2:].reshape(200, 2, -1).swapaxes(0, 1).reshape(2, -1)
    assert late.std() == pytest.approx(MODEL.bend_spread, rel=0.03)
    assert np.corrcoef(late)[0, 1] == pytest.approx(MODEL.bend_correlation, abs=0.02)


@pytest.mark.parametrize(
    ("build", "field"),
    [
        (lambda: events.Model(inverse_temperature=-1), "inverse_temperature"),
        (lambda: events.Model(templates=np.ones((88, 297))), "templates"),
        (lambda: events.NotePrior(notes_per_s=np.nan), "notes_per_s"),
        (lambda: events.Data(-COUNTS - 1), "counts"),
        (lambda: events.Data(COUNTS, bend=BEND[1:]), "bend"),
        (lambda: DATA.replace(counts=COUNTS[1:], bend=None), "proposal"),
        (lambda: events.em(events.Model(), DATA).init(jax.random.key(0)), "counts"),
    ],
)
def test_bad_input_is_refused_by_name(build, field):
    with pytest.raises(JaxtransError, match=field):
        build()


@pytest.mark.parametrize("tile_cells", [1000, 12], ids=["whole", "overlapping tiles"])
def test_a_block_and_its_gradient_are_those_of_a_plain_convolution(monkeypatch, tile_cells):
    monkeypatch.setattr(layers, "_TILE_CELLS", tile_cells)
    block, dilation, blank = network.Block.random(jax.random.key(0)), 2, max(network.DILATIONS)
    x = np.random.default_rng(0).normal(size=(network.WIDTH, 11, 3)).astype("f")

    def plain(block, x):
        earlier = jnp.roll(x, dilation, axis=1).at[:, :dilation].set(0)
        later = jnp.roll(x, -dilation, axis=1).at[:, -dilation:].set(0)
        between = block.intervals[:, NUM_KEYS - 1 + np.arange(3) - np.arange(3)[:, None]]
        context = jnp.concatenate([earlier, x, later, jax.nn.relu(x[: network.SHARED]) @ between])
        hidden = jax.nn.relu(jnp.tensordot(block.expand, context, 1) + block.bias[:, None, None])
        return x + jnp.tensordot(block.project, hidden, 1)

    def tiled(block, x):
        return block(jnp.pad(x, ((0, 0), (blank, blank), (0, 0))), dilation)[:, blank:-blank]

    def with_gradients(layer):
        score = jax.value_and_grad(lambda *given: jnp.sum(jnp.sin(layer(*given))), (0, 1))
        return jax.tree.leaves(jax.jit(score)(block, x))

    for ours, expected in zip(with_gradients(tiled), with_gradients(plain), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-3, atol=1e-3)
