"""The synthetic experiments of Cemgil, Kappen and Barber (2006), each over 100 draws.

python benchmarks/oscillator_figures.py

Audio comes from the NumPyro programs at 4 kHz, with four harmonics. Inference knows the true
parameters, and the paper's switch chance of 1e-7 a sample.
"""

from functools import partial

import jax
import numpy as np
from corpus import print_row
from numpyro import handlers

from jaxtrans import oscillator
from jaxtrans.models.oscillator.transitions import HOLD, MUTE, ONSET

DRAWS, RATE_HZ = 100, 4000
NUMBER = np.arange(1.0, 5)
RATES = {"onsets_per_s": 1e-7 * RATE_HZ, "offsets_per_s": 1e-7 * RATE_HZ}
PAPER = oscillator.Model.paper(
    onset_variance=1 / NUMBER,
    drive_per_s=0.05 / NUMBER,
    decay_per_s=2 * NUMBER,
    release_per_s=2000 * NUMBER,
    noise=1e-2,
    lowest_pitch=57,
    highest_pitch=68,
    **RATES,
)
MODEL = PAPER.replace(polyphony=PAPER.polyphony.replace(window=400, metropolis_steps=150, **RATES))


@partial(jax.jit, static_argnames="program")
def draw(model: oscillator.Model, program: str, given: dict, seed: int) -> tuple:
    """The data, and all the sites."""
    (roll,) = given.values()
    fixed = handlers.seed(handlers.substitute(getattr(model, program), given), seed)
    sites = handlers.trace(fixed).get_trace(oscillator.Data(np.zeros(len(roll)), RATE_HZ), False)
    values = {name: site["value"] for name, site in sites.items()}
    return oscillator.Data(values["audio"].ravel(), RATE_HZ), values


def events(sounding: np.ndarray) -> dict:
    return {"event": np.where(sounding, np.where(np.append(0, sounding[:-1]), HOLD, ONSET), MUTE)}


def figure_5(seed: int) -> list[float]:
    """Three notes from twelve pitches: all right, with onsets within 1 ms; the filter's share."""
    rng = np.random.default_rng(seed)
    onsets, time = np.arange(3) * 200 + rng.integers(10, 40, 3), np.arange(600)
    sounding = ((time >= onsets[:, None]) & (time < onsets[:, None] + 130)).any(axis=0)
    data, true = draw(MODEL, "melody", events(sounding), seed)
    path, pitch = jax.device_get((oscillator.best_path(MODEL, data, keep=30), true["pitch"]))
    found = np.flatnonzero(path.event == ONSET)
    right = len(found) == 3 and (abs(found - onsets) <= 4).all()
    filtered = np.asarray(oscillator.filter(MODEL, data, keep=30).density)[:, 1].argmax(axis=1)
    return [
        right and (path.pitch[found] == pitch[onsets]).all(),
        (filtered == pitch)[sounding].mean(),
    ]


def figure_7(seed: int) -> list[float]:
    """A drifting pitch, 120 steps to the octave: a mean error under 25 cents; that error."""
    model = MODEL.replace(highest_pitch=62, steps_per_semitone=10, drift=[0.1, 0.8, 0.1])
    data, true = draw(model, "melody", events(np.ones(400, bool)), seed)
    found = oscillator.best_path(model, data, keep=100).pitch
    cents = 10 * float(np.abs(found - true["pitch"]).mean())
    return [cents < 25, cents]


def figure_8(seed: int) -> list[float]:
    """Two to six of 24 notes in 400 samples: exact by greedy search; and with Metropolis after."""
    rng, model = np.random.default_rng(seed), MODEL.replace(lowest_pitch=48, highest_pitch=71)
    chord = rng.permutation(24) < rng.integers(2, 7)
    data, _ = draw(model, "piano_roll", {"sounding": np.tile(chord, (400, 1)).astype(int)}, seed)
    found = (oscillator.chord_search(model, data, key) for key in (None, jax.random.key(seed)))
    return [(each.sounding == chord).all() for each in found]


def figure_11(seed: int) -> list[float]:
    """Four overlapping notes: exactly those, with onsets within 2 ms; the roll's F."""
    rng, roll = np.random.default_rng(seed), np.zeros((1088, 12), int)
    onsets, keys = np.arange(4) * 160 + rng.integers(0, 120, 4), rng.permutation(12)[:4]
    for onset, key in zip(onsets, keys, strict=True):
        roll[onset : onset + rng.integers(200, 400), key] = 1
    data, _ = draw(MODEL, "piano_roll", {"sounding": roll}, seed)
    search = {"window": 128, "settled_share": 0.5, "screen": False, "shortest_s": 0}
    model = MODEL.replace(polyphony=MODEL.polyphony.replace(**search))
    latents = oscillator.decode(model, data)
    notes, found = model.notes(latents, data), latents["sounding"]
    right = [note.pitch - 57 for note in notes] == list(keys)
    return [
        right and (abs(onsets - [RATE_HZ * note.onset_s for note in notes]) <= 8).all(),
        2 * (found & roll).sum() / (found.sum() + roll.sum()),
    ]


if __name__ == "__main__":
    print_row("experiment", "means", header=True)
    for figure in (figure_5, figure_7, figure_8, figure_11):
        print_row(figure.__doc__, np.mean([figure(seed) for seed in range(DRAWS)], axis=0))
