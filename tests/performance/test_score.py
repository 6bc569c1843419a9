import numpy as np
import pytest

from jaxtrans import JaxtransError, performance

TIMER = performance.Timer(0.01)


def test_a_rhythm_that_speeds_up_is_placed_with_its_pickup_and_its_chords():
    positions = np.array([0.5, 1, 1, 2, 2.5, 3, 3, 4, 5.5, 6, 7, 7.25, 7.5, 8, 10, 11, 12])
    beats_s = np.cumsum(np.geomspace(0.58, 0.46, 13))
    errors_s = np.random.default_rng(0).normal(0, 0.008, len(positions))
    found = performance.score_positions(TIMER, np.interp(positions, range(13), beats_s) + errors_s)
    assert found.note_position.tolist() == positions.tolist()
    np.testing.assert_allclose(found.beat_time_s, beats_s[1:], atol=0.025)
    np.testing.assert_allclose(found.note_bpm[[3, -1]], 60 / np.diff(beats_s)[[1, -1]], rtol=0.08)
    assert found.beat_probability.mean() > 0.6


def test_the_draws_of_one_gap_follow_the_timers_own_chances():
    """By direct simulation: a wait of 0.36 s may be half a beat or a whole one."""
    timer, rng = TIMER._replace(wander=0.0), np.random.default_rng(0)
    period = rng.normal(*timer.first_period, 4000)[:, None, None]
    ahead = 0.01 * np.arange(1, 37) * 2**-period - timer.gaps[:, None]
    chance = np.asarray(timer.onset_chance(ahead), float)
    prior = np.asarray(timer.gap_chances_at(np.arange(4) / 4)).mean(axis=0)
    exact = prior * (chance[..., -1] * (1 - chance[..., :-1]).prod(axis=2)).mean(axis=0)
    runs = [performance.score_positions(timer, [1, 1.36], seed=seed) for seed in range(10)]
    gaps = np.diff(np.concatenate([run.note_position_draws for run in runs]))
    np.testing.assert_allclose((gaps == timer.gaps).mean(axis=0), exact / exact.sum(), atol=0.05)


def test_chances_sum_to_one_and_favour_the_beat():
    chances = np.asarray(TIMER.gap_chances_at(np.array([0, 0.5])))
    np.testing.assert_allclose(chances.sum(axis=1), 1, rtol=1e-6)
    assert chances[1, 2] > chances[0, 2] and (chances[:, 0] == np.float32(0.1)).all()


@pytest.mark.parametrize("onsets_s", [[], [1.0], [1.0, 1.0], [0.0, 0.5, 300.0, 300.5]])
def test_few_notes_and_long_pauses_have_positions(onsets_s):
    found = performance.score_positions(TIMER, onsets_s)
    assert found.note_position_draws.shape == (100, len(onsets_s))
    assert all(np.isfinite(each).all() for each in found)


def test_bad_onsets_are_refused():
    with pytest.raises(JaxtransError, match="onsets_s"):
        performance.score_positions(TIMER, [np.nan])
