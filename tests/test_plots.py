"""Every ``plot`` draws the numbers that it was given, on the axes that it was given."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxtrans
from jaxtrans import JaxtransError, Note, Transcription, infer

TIME_S = np.arange(4) / 2
DRAWS = np.random.default_rng(0).normal(size=(2, 30, 5, 4))
RUN = infer.Run(
    {"count": np.tile([1, 2, 2], (2, 10)), "field": DRAWS}, {"log_density": DRAWS[..., 0, 0]}, None
)


@pytest.fixture
def axes():
    return Figure().subplots()


def test_a_fit_shows_its_objective_and_its_restarts_or_a_site(axes):
    objectives = jnp.array([[1.0, 3.0], [0.0, 2.0]])
    restarts = infer.Fit({}, objectives, None, None)
    fit = infer.Fit({"field": DRAWS[0, 0]}, objectives[0], None, None, restarts)
    assert fit.plot(axes, label="EM") is axes
    assert [list(line.get_ydata()) for line in axes.lines] == [[1, 3], [1, 3], [0, 2]]
    assert [text.get_text() for text in axes.get_legend().texts] == ["EM"]
    np.testing.assert_allclose(fit.plot(axes, site="field").images[0].get_array(), DRAWS[0, 0].T)


def test_a_run_shows_traces_histograms_and_means(axes):
    np.testing.assert_allclose(
        [line.get_ydata() for line in RUN.plot(axes).lines], DRAWS[..., 0, 0]
    )
    bars = RUN.plot(axes, site="count", kind="histogram").patches
    assert [bar.get_height() for bar in bars] == pytest.approx([0, 1 / 3, 2 / 3, 0])
    mean = RUN.plot(axes, site="field").images[0].get_array()
    np.testing.assert_allclose(mean, DRAWS.mean(axis=(0, 1)).T)
    last = RUN.plot(axes, site="field", index=(4, 3)).lines[-1]
    np.testing.assert_allclose(last.get_ydata(), DRAWS[1, :, 4, 3])


def test_samples_are_shaded_by_their_share_and_the_truth_is_in_view(axes):
    sure, unsure = Note(0, 1, 60), Note(1, 2, 64)
    result = Transcription([sure], duration_s=2, samples=[[sure], [sure, unsure]])
    opacity = result.plot(axes, truth=[Note(0, 1, 90)], samples=True).images[0].get_array()[..., 3]
    assert (opacity[60, 100], opacity[64, 100], opacity[64, -100]) == (1, 0, 0.5)
    assert axes.get_ylim()[1] > 90


def test_curves_over_time(axes):
    contour = jaxtrans.Contour(TIME_S, np.array([440.0, 0, 880, 880]), np.ones(4))
    melody = jaxtrans.Melody(contour, Transcription([Note(0, 1, 69)]))
    bpm = np.array([100.0, 101, 102, 103])
    for result, expected in [
        (contour, [69, np.nan, 81, 81]),
        (melody, [69, np.nan, 81, 81]),
        (jaxtrans.Beats(TIME_S, TIME_S == 0, bpm, bpm - 1, bpm + 1, (4, 4)), bpm),
        (jaxtrans.Alignment(TIME_S, 2 * TIME_S, bpm), 2 * TIME_S),
    ]:
        np.testing.assert_allclose(result.plot(axes).lines[-1].get_data(), [TIME_S, expected])


def test_parts_are_drawn_on_the_mixtures_scale(axes):
    tone = np.sin(2 * np.pi * 1000 * np.arange(8000) / 8000)
    parts = jaxtrans.Separation(
        {"flute": 0.1 * tone, "residual": 0.9 * tone}, 8000, Transcription()
    )
    image = parts.plot(axes, part="flute").images[0]
    decibels = image.get_array()
    assert decibels.max() == pytest.approx(-20, abs=0.5)
    assert decibels[:, 20].argmax() / len(decibels) * 4000 == pytest.approx(1000, abs=20)


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        (lambda axes: RUN.plot(axes, site="roll"), "choose from .*count"),
        (lambda axes: RUN.plot(axes, kind="pie"), "choose from trace"),
        (lambda axes: RUN.plot(axes, site="field", kind="trace"), "index="),
        (lambda axes: infer.Fit({}, None, None, None).plot(axes), "give a site"),
        (lambda axes: Transcription().plot(axes, samples=True), "no samples"),
    ],
)
def test_mistakes_are_named(plot, message, axes):
    with pytest.raises(JaxtransError, match=message):
        plot(axes)
