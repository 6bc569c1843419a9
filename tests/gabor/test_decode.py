"""``decode`` is what the command runs, and every field reaches it."""

from functools import cache

import jax
import numpy as np
import pytest
from fields import field_paths, with_field
from sounds import RATE, play

import jaxtrans
from jaxtrans import Note, gabor

pytestmark = pytest.mark.filterwarnings("ignore:.*no notes")

AUDIO = play([Note(0.1, 0.9, 55), Note(0.45, 0.7, 64), Note(1.0, 1.3, 55, 40)], 1.4003, decay=3)
SEARCH = gabor.ChordSearch(num_chains=1, inverse_temperatures=[1.0], num_warmup=12, num_draws=8)
MODEL = gabor.Model(places=3, most_partials=8, lowest_pitch=50, highest_pitch=70, search=SEARCH)

TRAITS = (*gabor.TIMBRE, "log_stiffness")
# Numbers are traced, and so share one compilation.
NUMBERS = dict.fromkeys(TRAITS, (3.0, 0.0, 0.5)) | {
    "fewest_notes": 3,
    "most_notes": 1,
    "note_rate": (50.0, 0.1),
    "partial_rate": (1.0, 5.0),
    "lowest_pitch": 60,
    "highest_pitch": 60,
    "least_interval": 6,
    "temperament": 20,
    "detuning": 0.02,
    "corner_hz": 100,
    "skirts": (0.5, 0.5),
    "log_noise": (3.0, 0.5),
    "whitening": 0,
    "noise_floor": 1,
    "concentration": 10,
    "growth": 1,
    "tail": 10,
    "peak_scatter": 3,
    "likelihood_power": 0.01,
    "clear_peak": 1e4,
    "limits.vibrato_cents": 0.01,
    "limits.stiffness": 1e-9,
    "limits.rank": 1e-6,
    "limits.bar": 1e-9,
    "segmentation.longest_s": 0.2,
    "segmentation.shortest_s": 0.45,
    "segmentation.least_flux": 10,
    "segmentation.onset_frames": 60,
    "segmentation.quiet_counts": 1e6,
    "segmentation.silent_level": 0.5,
    "segmentation.quiet_level": 30,
    "segmentation.fade": 0,
    "segmentation.blur": 0,
    "reading.shared_interval": 1e-4,
    "reading.claimed_interval": 1e-4,
    "reading.least_share": 1,
    "reading.faded": 0.9,
    "reading.restruck": 0,
}
# These decide a join only when the rise is near the limit.
JOINS = {"reading.attack_atoms": 1, "reading.release_atoms": 9}
# These belong to the paper's likelihood.
WAVEFORM = {"hop": 300, "noise_prior": (1e4, 1e4), "search.annealed_from": 1.0}
COMPILED = WAVEFORM | {
    "likelihood": "waveform",
    "places": 1,
    "most_partials": 2,
    "segmentation.flux_frames": 12,
    "search.num_chains": 2,
    "search.inverse_temperatures": (1.0, 0.5),
    "search.num_sweeps": 1,
    "search.num_warmup": 0,
    "search.num_draws": 4,
}


def described(notes):
    return [(note, note.cents) for note in notes]


@cache
def notes_of(model):
    return described(jaxtrans.transcribe(AUDIO, RATE, model=model))


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=[pytest.mark.slow] * (path in COMPILED))
        for path in field_paths(MODEL)
    ],
)
def test_every_field_changes_the_commands_notes(path):
    change, models = (NUMBERS | JOINS | COMPILED)[path], [MODEL]
    if path in WAVEFORM:
        models = [MODEL.replace(likelihood="waveform", places=2, most_partials=3)]
    if path == "reading.release_atoms":
        models = [with_field(MODEL, "reading.restruck", rise) for rise in (0.7, 0.5, 0.9, 0.3)]
    if path == "reading.attack_atoms":
        evenly = with_field(MODEL, "segmentation.least_flux", 10)
        models = [with_field(evenly, "reading.restruck", 0.5**n) for n in (1, 2, 0, 3, -1, 4)]
    if path == "reading.shared_interval":  # it matters only to draws that are further apart
        models = [MODEL.replace(reading=gabor.ChordReading(claimed_interval=0.01, least_share=0.1))]
    assert any(notes_of(with_field(model, path, change)) != notes_of(model) for model in models)


def test_decode_gives_the_commands_notes_for_the_same_key():
    data = MODEL.prepare(AUDIO, RATE)
    latents = gabor.decode(MODEL, data)
    assert latents["pitch"].shape == (len(latents["span"]), 1, 8, 3)
    assert described(MODEL.notes(latents, data)) == notes_of(MODEL)
    other = MODEL.notes(gabor.decode(MODEL, data, key=jax.random.key(5)), data)
    assert described(other) != notes_of(MODEL)
    assert other.notes == jaxtrans.transcribe(AUDIO, RATE, model=MODEL, seed=5).notes
    assert {55, 64} <= {note.pitch for note in other}


def test_silence_decodes_to_no_segments():
    data = MODEL.prepare(np.zeros(8000), RATE)
    assert not MODEL.notes(gabor.decode(MODEL, data), data)
