"""A tiny model and spectrogram, on which every kernel can be held to the program."""

import numpy as np

from jaxtrans import events
from jaxtrans.core.music.instruments import TIMBRES
from jaxtrans.models.events import sound
from jaxtrans.models.events.network.architecture import Output, Planes
from jaxtrans.models.events.sound import Notes

STEPS, BINS = 32, 6
_rng = np.random.default_rng(0)
TEMPLATES = (_rng.dirichlet(np.ones(BINS), (88, 3)) + 0.01).astype("f")
MODEL = events.Model(
    note_prior=events.NotePrior(notes_per_s=1.0),
    mean_amplitude=40.0,
    templates=np.stack([TEMPLATES] * 2),
    template_concentration=50.0,
    bands=np.full((1, BINS), 1 / BINS, "f"),
    inverse_temperature=0.1,
)
BEND = np.zeros((STEPS, 88), "f")
BEND[:, 40] = np.linspace(-0.5, 1.7, STEPS)
ACOUSTICS = MODEL.acoustics(TEMPLATES, np.full((STEPS, 1), 6, "f"), 0, BEND)
# Out of order: three notes on one key, one of them inside another, and an empty place.
NOTES = Notes(
    key=np.int32([40, 40, 52, 40]),
    onset_s=np.float32([0.583, 0.333, 0.123, 0.113]),
    offset_s=np.float32([0.803, 0.503, 0.203, 0.503]),
    held=np.float32([0.5, 0.9, 0.2, 0.1]),
    amplitude=_rng.uniform(8, 30, (4, 3)).astype("f"),
    alive=np.array([True, True, False, True]),
)
COUNTS = _rng.poisson(sound.render(NOTES, ACOUSTICS)).astype("f")


def proposal():
    rng = np.random.default_rng(1)
    usual = (-7, -3, -0.5, 0, 0, 0.5, 0)
    planes = Planes(*(rng.normal(each, 0.5, (2 * STEPS, 88)).astype("f") for each in usual))
    planes.onset[np.round(NOTES.onset_s * 50).astype(int), NOTES.key] = 1
    return Output(planes, np.zeros((len(TIMBRES), STEPS, 88), "f"), np.zeros(STEPS, "f"))


DATA = events.Data(COUNTS, bend=BEND, proposal=proposal(), start=NOTES)


def shortened(data, steps=24):
    planes = Planes(*(each[: 2 * steps] for each in data.proposal.planes))
    heard = Output(planes, data.proposal.timbre[:, :steps], data.proposal.pedal[:steps])
    return data.replace(counts=data.counts[:steps], bend=data.bend[:steps], proposal=heard)


def masked(data, fill):
    observed = np.abs(np.arange(STEPS) - 12) > 2
    return data.replace(counts=np.where(observed[:, None], data.counts, fill), observed=observed)


CASES = {
    "em": lambda: events.em(MODEL, DATA),
    "metropolis": lambda: events.metropolis(MODEL, DATA),
}
