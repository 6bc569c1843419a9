"""``decode`` is what the command runs, and every field of the model changes its notes."""

from functools import cache

import jax
import numpy as np
import pytest
from fields import field_paths, with_field
from numpyro.infer.util import log_density
from sounds import RATE, TUNE, play

import jaxtrans
from jaxtrans import JaxtransError, Note, Transcription, oscillator

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrans.JaxtransWarning")
ROLL = oscillator.Model(lowest_pitch=45, highest_pitch=72)
LINE = with_field(ROLL, "polyphony.voices", 1)
METROPOLIS = with_field(ROLL, "polyphony.inference", "metropolis")
EXACT = LINE.replace(lowest_pitch=57, highest_pitch=62, line_rules=None, keep=2)


@cache
def rough_line():
    """Scoops, vibrato, a repeated note, a short one, a leap and a fade, over hum and hiss."""
    keys, lengths = [57, 57, 59, 62, 50, 69.3, 60], [0.35, 0.3, 0.08, 0.3, 0.25, 0.15, 0.5]
    ages = [np.arange(round(each * RATE)) / RATE for each in lengths]
    age, key = np.concatenate(ages), np.repeat(keys, [len(each) for each in ages])
    time = np.arange(len(age)) / RATE
    pitch = key - 0.8 * np.exp(-age / 0.03) + 0.2 * np.sin(35 * time)
    phase = 2 * np.pi * np.cumsum(440 * 2 ** ((pitch - 69) / 12)) / RATE
    level = np.where(time < 0.1, 1, 1 - 0.9 * np.exp(-age / 0.03)) * np.minimum(
        1, np.exp(12 * (1.6 - time))
    )
    audio = np.pad(level * sum(np.sin(k * phase) / k for k in range(1, 6)), RATE // 3)
    hum = np.sin(2 * np.pi * 120 * np.arange(len(audio)) / RATE)
    return audio + 0.02 * hum + np.random.default_rng(0).normal(0, 0.03, len(audio))


@cache
def rough_chords():
    notes = [Note(0.05, 0.4, 53), Note(0.1, 0.3, 62), Note(0.25, 0.5, 69), Note(0.3, 0.5, 60, 50)]
    audio = play(notes, 0.55, vibrato_cents=30)
    return audio + np.random.default_rng(0).normal(0, 0.01, len(audio))


@pytest.mark.parametrize(
    "model",
    [ROLL, LINE, pytest.param(METROPOLIS, marks=pytest.mark.slow)],
    ids=["roll", "line", "metropolis"],
)
def test_decode_gives_the_commands_notes(model):
    audio = play(TUNE, 3.0, cents=-20)
    data = model.prepare(audio, RATE)
    found = model.notes(oscillator.decode(model, data, key=jax.random.key(3)), data)
    assert len(found) >= 4
    assert found.notes == jaxtrans.transcribe(audio, RATE, model=model, seed=3).notes


@pytest.mark.slow
def test_the_pure_search_is_the_one_that_decode_runs():
    model = with_field(ROLL.replace(rate_hz=4000, block=40), "polyphony.shortest_s", 0.0)
    data = model.prepare(rough_chords(), RATE)
    sounding = oscillator.decode(model, data)["sounding"]
    assert sounding.any()
    np.testing.assert_array_equal(oscillator.window_search(model, data).sounding, sounding)


@pytest.mark.parametrize("model", [ROLL, LINE], ids=["roll", "line"])
def test_the_commands_program_has_its_scoring(model):
    notes = Transcription([Note(0, 0.1, 57)])
    program = jaxtrans.program(play(notes, 0.1), RATE, model=model, notes=notes)
    shock = jax.numpy.zeros((400, 1, 24) if model is ROLL else (10, 80, 34))
    assert "scoring" in jax.eval_shape(
        lambda: dict.fromkeys(log_density(program, (), {}, {"shock": shock})[1])
    )


def of_roll(model):
    return jaxtrans.transcribe(rough_chords(), RATE, model=model).notes


def of_line(model):
    return [(note, note.cents) for note in jaxtrans.transcribe(rough_line(), RATE, model=model)]


def of_stream(model):
    stream = jaxtrans.Stream(RATE, model=model)
    return stream.feed(rough_line()) + stream.finish()


def of_path(model):
    """A given path, which ``notes`` refines."""
    data = model.prepare(rough_line(), RATE)
    path = {"event": np.r_[2, np.ones(99, int)], "pitch": np.full(100, 50)}
    return [(note, note.cents) for note in model.notes(path, data.replace(audio=data.audio[:8000]))]


def cued(**fields):
    """A line whose style heeds no sign of an onset but those given, as each backs up the rest."""
    deaf = dict.fromkeys(["rise_weight", "dip_weight", "flux_weight", "peak_weight"], 0.0)
    return of_line, LINE.replace(styles=[oscillator.Style(**deaf | fields)])


SHARED = (
    "onset_variance",
    "drive_per_s",
    "decay_per_s",
    "noise",
    "rate_hz",
    "lowest_pitch",
    "highest_pitch",
    "onsets_per_s",
    "offsets_per_s",
    "tolerance",
    "scoring",
    "polyphony",
)
OF_A_LINE = ("tolerance.rumble", "tolerance.brightness")
CASES = {
    "release_per_s": (of_line, EXACT),
    "keep": (of_line, EXACT),
    "block": (of_line, EXACT),
    "learning_steps": (of_line, LINE),
    "prior_spread": (of_line, LINE.replace(learning_steps=3)),
    "linked": (of_roll, ROLL.replace(offsets_per_s=1.0)),
    "line_rules.most_doubt": cued(jitter=5.0),
    "line_rules.most_rise_db": cued(rise_weight=20.0),
    "line_rules.most_dip_db": cued(dip_weight=20.0),
    "line_rules.steady_flux": cued(peak_weight=20.0),
    "line_rules.least_agreement": cued(flatness=0.9),
    "periodicity.reach": (of_path, LINE),
    "polyphony.metropolis_steps": (of_roll, METROPOLIS),
    "polyphony.first_temperature": (of_roll, METROPOLIS),
    "polyphony.last_temperature": (of_roll, METROPOLIS),
}
VALUES = {
    "lowest_pitch": 58,
    "highest_pitch": 61,
    "rate_hz": 2000,
    "block": 40,
    "keep": 1,
    "linked": False,
    "learning_steps": 3,
    "drift": np.eye(13)[6],
    "styles": (oscillator.Style(note_cost=500.0),),
    "noise_colours": (0.99, -0.9),
    "tolerance.harmonics": 3,
    "polyphony.tolerance.harmonics": 3,
    "polyphony.tolerance.rumble": 0.3,
    "polyphony.tolerance.brightness": 0.3,
    "polyphony.lowest_pitch": 58,
    "polyphony.highest_pitch": 61,
    "polyphony.rate_hz": 2000,
    "polyphony.window": 128,
    "polyphony.voices": 2,
    "polyphony.settled_share": 0.5,
    "polyphony.screen": False,
    "polyphony.inference": "metropolis",
    "polyphony.metropolis_steps": 1,
    "cleaning.quiet_percentile": 90.0,
    "cleaning.least_gain": 1.0,
    "cleaning.least_expansion": 1.0,
    "line_rules.least_agreement": 1.0,
}


# The test's chords are so plain that every search finds the same notes, and none is a bright bass.
NOT_SHOWN = (
    "polyphony.inference",
    "polyphony.metropolis_steps",
    "polyphony.first_temperature",
    "polyphony.last_temperature",
    "polyphony.tolerance.brightness",
)


def tries(path):
    """A value that is listed, or else whole numbers doubled and real ones scaled far each way."""
    if path in VALUES:
        return [VALUES[path]]
    return [
        lambda old, k=k: 2 * old if isinstance(old, int) else k * old
        for k in (30, 1 / 30, 0, 1e4, 1e-8)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("path", list(field_paths(ROLL)))
def test_every_field_changes_the_notes(path):
    shared = path.partition(".")[0] in SHARED and path not in OF_A_LINE
    usual = (
        (of_stream, LINE)
        if path.startswith("live_")
        else (of_roll, ROLL)
        if shared
        else (of_line, LINE)
    )
    run, model = CASES.get(path, usual)
    before = unchanged(run, model)
    for change in tries(path):
        try:
            changed = with_field(model, path, change)
        except JaxtransError:
            continue
        if run(changed) != before:
            return
    (pytest.xfail if path in NOT_SHOWN else pytest.fail)(f"{path} changes no note")


@cache
def unchanged(run, model):
    return run(model)
