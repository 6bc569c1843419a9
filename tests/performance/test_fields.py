"""Every field of the model changes what the command finds."""

from functools import cache

import numpy as np
import pytest
from fields import field_paths, with_field
from sounds import RATE, play

import jaxtrans
from jaxtrans import Note, performance

MODEL = performance.Model()
TIME = np.arange(RATE) / RATE
# A tongued repeat, a second voice with a brief note before it, and a noisy rest. More notes
# than voices leave the answer in doubt, so that every field can move it.
NOTES = [Note(0.05, 0.85, 50), Note(0.2, 0.26, 69), Note(0.26, 0.6, 66, 70)]
NOTES += [Note(0.1 * step, 0.1 * step + 0.22, 57 + 5 * step % 17, 75) for step in range(7)]
DIPS = (
    1
    - 0.8 * np.exp(-(((TIME - 0.42) / 0.025) ** 2))
    - 0.4 * np.exp(-(((TIME - 0.57) / 0.025) ** 2))
)
AUDIO = DIPS * play(NOTES, 1, decay=0) + np.random.default_rng(0).normal(0, 0.006, RATE)


def times(factor):
    return lambda value: factor * value


def tilted(values):
    return values * np.geomspace(30, 0.1, len(values))


TOLERANCE = {"width_hz": 40.0, "width_ratio": 0.1, "corner_hz": 200.0, "noise": 2.0, "rumble": 5.0}
SCORING = {"floor": 3.0, "inverse_temperature": times(4)}
NUMBERS = {
    "timer": lambda timer: timer._replace(first_period=(-2.5, 0.1)),
    "onset_variance": tilted,
    "drive_per_s": lambda drive: 100 * tilted(drive),
    "decay_per_s": times(30),
    "release_per_s": times(1e-4),
    "noise": 1.0,
    "transient": 1e4,
    "transient_decay": 0.999,
    "drift": 0.02,
    "legato": 0.0,
    "overlap_cost_per_s": 2000.0,
    "dip_weight": 20.0,
    "quiet_weight": 0.0,
    "attack_s": 0.5,
    "least_confidence": 1.0,
    "judged_s": 0.01,
    "touching_s": 0.0,
    "onset_cost": 60.0,
    "interval_cost": 3.0,
    "widest_interval": 0.0,
    "loudness.window_s": 0.4,
    "loudness.least_power": 1.0,
    "loudness.tremolo_share": 0.0,
    "loudness.deepest_db": 0.0,
    "loudness.quiet_db": 0.0,
    "loudness.silent_db": -25.0,
    "spectrum.exponent": 1.0,
    "spectrum.level_exponent": 2.0,
    "spectrum.least_power": 100.0,
    "spectrum.dip_weight": 50.0,
    "spectrum.rise_weight": 3.0,
    "spectrum.steepest_db": 0.0,
}
SIZES = {
    "lowest_pitch": 55,
    "highest_pitch": 60,
    "voices": 1,
    "num_particles": 1,
    "num_clocks": 2,
    "loudness.fall": 1,
    "loudness.rise": 1,
    "loudness.attack": 12,
    "loudness.apart": 0,
    "loudness.tremolo": 1,
    "spectrum.window": 96,
    "spectrum.delay": 200,
    "spectrum.before": 10,
    "spectrum.after": 0,
}
for prefix in ("", "spectrum."):
    NUMBERS |= {f"{prefix}tolerance.{name}": value for name, value in TOLERANCE.items()}
    NUMBERS |= {f"{prefix}scoring.{name}": value for name, value in SCORING.items()}
    SIZES |= {f"{prefix}tolerance.harmonics": 1, f"{prefix}tolerance.brightness": 5.0}
# The timer's step is a block, so these change with another field.
TIED = {
    "rate_hz": {"rate_hz": 2000, "timer": performance.Timer(0.02)},
    "block": {"block": 20, "timer": performance.Timer(0.005)},
}


def found(model):
    notes = jaxtrans.transcribe(AUDIO, RATE, model=model)
    return [(n.onset_s, n.offset_s, n.pitch, n.velocity, n.confidence) for n in notes]


usual = cache(lambda: found(MODEL))


@pytest.mark.filterwarnings("ignore::jaxtrans.JaxtransWarning")
@pytest.mark.parametrize(
    "path",
    [pytest.param(p, marks=() if p in NUMBERS else pytest.mark.slow) for p in field_paths(MODEL)],
)
def test_a_field_changes_the_notes(path):
    if path in TIED:
        assert found(MODEL.replace(**TIED[path])) != usual()
    elif path == "touching_s":  # which matters only beside a note that is taken for an attack
        model = MODEL.replace(attack_s=0.15)
        assert found(with_field(model, path, NUMBERS[path])) != found(model)
    else:
        assert found(with_field(MODEL, path, (NUMBERS | SIZES)[path])) != usual()
