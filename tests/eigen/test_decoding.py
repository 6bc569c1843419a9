"""``decode`` is what the command runs, and every field reaches it."""

from functools import cache

import jax
import numpy as np
import pytest
from eigen.test_parts import crossing
from fields import field_paths, with_field
from sounds import RATE

import jaxtrans
from jaxtrans import eigen

AUDIO = sum(crossing())[: 2 * RATE]
QUICK = eigen.TimbreSearch(num_excerpts=2, timbre_steps=4, activation_steps=4, num_restarts=2)
BLIND = eigen.Model(parts=3, search=QUICK)
NAMED = BLIND.replace(parts="flute,violin")
FLAT = NAMED.replace(prior="pet")
LEARNED = NAMED.replace(
    parts="flute,learned", learned_templates=NAMED.basis[:, :, 0].mean(0) + 1e-6
)


def turned(array):
    return np.roll(array, 1, axis=0)


# Each field's model and its change. Numbers are traced, and need no compiling.
NUMBERS = {
    "basis": (NAMED, turned),
    "instrument_weights": (NAMED, turned),
    "threshold": (NAMED, 0.2),
    "log_odds_slope": (NAMED, 0.5),
    "onset_prob": (NAMED, 0.2),
    "offset_prob": (NAMED, 0.5),
    "quietest_part": (NAMED, 1.0),
    "least_share": (NAMED, 0.6),
    "search.kinship": (NAMED, 0.9),
}
COMPILED = {
    "parts": (NAMED, "oboe,viola"),
    "prior": (NAMED, "nmf"),
    "families": (NAMED, turned),
    "flat_basis": (FLAT, turned),
    "flat_weights": (FLAT, turned),
    "learned_templates": (LEARNED, turned),
    "learned_compass": (LEARNED, (30, 50)),
    "min_frames": (NAMED, 30),
    "search.excerpt_frames": (NAMED, 8),
    "search.num_excerpts": (NAMED, 1),
    "search.num_restarts": (BLIND, 8),
    "search.timbre_steps": (NAMED, 1),
    "search.activation_steps": (NAMED, 1),
    "search.middle_pitch": (BLIND, 90.0),
    "search.register_step": (BLIND, 0.0),
    "search.register_width": (BLIND, 2.0),
    "naming.register_weight": (BLIND, 100.0),
    "naming.floor": (BLIND, 10.0),
}


@cache
def notes_of(model):
    return jaxtrans.transcribe(AUDIO, RATE, model=model).notes


@pytest.mark.filterwarnings("ignore:.*no notes")
@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=[pytest.mark.slow] * (path in COMPILED))
        for path in field_paths(eigen.Model())
    ],
)
def test_every_field_changes_the_commands_notes(path):
    model, change = (NUMBERS | COMPILED)[path]
    assert notes_of(with_field(model, path, change)) != notes_of(model)


def test_decode_gives_the_commands_notes_for_the_same_key():
    data = BLIND.prepare(AUDIO, RATE)
    first = BLIND.notes(eigen.decode(BLIND, data), data).notes
    other = BLIND.notes(eigen.decode(BLIND, data, key=jax.random.key(5)), data).notes
    assert first == notes_of(BLIND) != other
    assert other == jaxtrans.transcribe(AUDIO, RATE, model=BLIND, seed=5).notes


def test_chunks_of_a_long_recording_join_into_the_notes_of_decode():
    audio = np.tile(sum(crossing()), 2)
    data = NAMED.prepare(audio, RATE)
    whole = NAMED.notes(eigen.decode(NAMED, data), data)
    assert jaxtrans.evaluate(whole, jaxtrans.transcribe(audio, RATE, model=NAMED))["note_f"] > 0.9
