"""The drums' kernels against the program."""

import jax
import numpy as np
from events.cases import ACOUSTICS, BINS, DATA, MODEL, NOTES, STEPS
from numpyro import handlers
from numpyro.infer.util import log_density

from jaxtrans import Note, events, infer
from jaxtrans.models.events import sound
from jaxtrans.models.events.kit import Strokes

RNG = np.random.default_rng(2)
PLAYED = [Note(0.01, 0.1, 36), Note(0.31, 0.4, 42), Note(0.71, 0.8, 35), Note(1.21, 1.3, 49)]
WITH_KIT = MODEL.replace(
    kit=events.KitPrior(RNG.dirichlet(np.ones(BINS), 5).astype("f") + 0.01, concentration=50.0)
)
DRUMMED = DATA.replace(strokes=Strokes.of(PLAYED, 0.0, 6))
KIT = WITH_KIT.kit_of(DRUMMED, {"stroke_amplitude": np.float32([90, 60, 120, 40, 500, 500])})
MEAN = sound.render(NOTES, ACOUSTICS._replace(kit=KIT))
DRUMMED = DRUMMED.replace(counts=RNG.poisson(MEAN).astype("f"))


def test_rendering_equals_a_plain_loop_over_strokes():
    expected, time_s = np.array(sound.render(NOTES, ACOUSTICS)), (np.arange(STEPS) + 0.5) * 0.04
    for note, piece, amplitude in zip(PLAYED, (0, 2, 0, 4), KIT.amplitude, strict=False):
        age_s = time_s - note.onset_s
        level = (age_s / 0.08 + 0.5).clip(0, 1) * np.exp(-age_s.clip(0) / KIT.fades_s[piece])
        expected += amplitude * np.outer(level, KIT.templates[piece])
    np.testing.assert_allclose(MEAN, expected, rtol=1e-4)


def test_only_data_with_strokes_give_the_program_drums():
    def sites(data):
        return dict.fromkeys(handlers.trace(handlers.seed(WITH_KIT.program, 0)).get_trace(data))

    without, with_drums = (set(jax.eval_shape(sites, data)) for data in (DATA, DRUMMED))
    assert with_drums - without == {"stroke_amplitude", "kit_templates"}


def test_em_climbs_to_a_mode_of_the_program_with_drums(float64):
    model, data = jax.tree.map(
        lambda x: np.asarray(x, float) if np.asarray(x).dtype.kind == "f" else x,
        (WITH_KIT, DRUMMED),
    )
    fit = infer.fit(events.em(model, data), jax.random.key(0), 3000)
    assert np.all(np.diff(fit.objective[:20]) > 0)
    names = ("amplitude", "templates", "noise", "stroke_amplitude", "kit_templates")
    free = {name: fit.latents[name] for name in names}
    gradient = jax.grad(lambda x: log_density(model.program, (data,), {}, fit.latents | x)[0])
    for name, slope in jax.jit(gradient)(free).items():  # an amplitude may rest on its bound
        np.testing.assert_allclose(slope * free[name], 0, atol=1e-3, err_msg=name)


def test_a_clip_without_drums_stacks_with_one_that_has_them():
    assert infer.stack([DATA, DRUMMED]).strokes.key.tolist() == [[0] * 6, [36, 42, 35, 49, 0, 0]]
