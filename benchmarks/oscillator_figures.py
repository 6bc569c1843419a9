"""The synthetic experiments of Cemgil, Kappen and Barber (2006), each over 100 draws.

python benchmarks/oscillator_figures.py

Audio comes from the NumPyro programs at 4 kHz, with four harmonics. Inference knows the true
parameters, and the paper's switch chance of 1e-7 a sample.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from corpus import print_row
from numpyro import handlers

from jaxtrans.models.oscillator.chords import chord_problem, improve, wander
from jaxtrans.models.oscillator.model import melody, piano_roll
from jaxtrans.models.oscillator.polyphony import settle_all, to_notes
from jaxtrans.models.oscillator.switching import best_path, forward
from jaxtrans.models.oscillator.windows import Search
from jaxtrans.priors.generators import Bank, Instrument
from jaxtrans.priors.scoring import Scoring

DRAWS, RATE_HZ = 100, 4000
NUMBER = np.arange(1.0, 5)
INSTRUMENT = Instrument(1 / NUMBER, 0.05 / NUMBER, 2 * NUMBER, 2000 * NUMBER, np.array(1e-2))


def bank_of(pitches: np.ndarray) -> Bank:
    return INSTRUMENT.bank(pitches, RATE_HZ, 1e-7 * RATE_HZ)


@partial(jax.jit, static_argnames="program")
def draw(program: Callable, bank: Bank, given: dict, seed: int, **settings: float) -> dict:
    fixed = handlers.seed(handlers.substitute(program, given), seed)
    sites = handlers.trace(fixed).get_trace(bank, len(given["sounding"]), **settings)
    return {name: site["value"] for name, site in sites.items()}


def figure_5(seed: int) -> list[float]:
    """Three notes from twelve pitches: all right, with onsets within 1 ms; the filter's share."""
    rng, bank = np.random.default_rng(seed), bank_of(np.arange(57.0, 69))
    onsets, time = np.arange(3) * 200 + rng.integers(10, 40, 3), np.arange(600)
    sounding = ((time >= onsets[:, None]) & (time < onsets[:, None] + 130)).any(axis=0)
    true = draw(melody, bank, {"sounding": sounding.astype(int)}, seed)
    path, pitch = jax.device_get((best_path(bank, true["audio"], keep=30), true["pitch"]))
    found = np.flatnonzero(np.diff(path.sounding.astype(int), prepend=0) > 0)
    right = len(found) == 3 and (abs(found - onsets) <= 4).all()
    filtered = np.asarray(forward(bank, true["audio"], keep=30).density)[:, 1].argmax(axis=1)
    return [
        right and (path.pitch[found] == pitch[onsets]).all(),
        (filtered == pitch)[sounding].mean(),
    ]


def figure_7(seed: int) -> list[float]:
    """A drifting pitch, 120 steps to the octave: a mean error under 25 cents; that error."""
    bank = bank_of(57 + np.arange(60) / 10)
    true = draw(melody, bank, {"sounding": np.ones(400, int)}, seed, drift=0.1)
    found = best_path(bank, true["audio"], keep=100, drift=0.1).pitch
    cents = 10 * float(np.abs(found - true["pitch"]).mean())
    return [cents < 25, cents]


def figure_8(seed: int) -> list[float]:
    """Two to six of 24 notes in 400 samples: exact by greedy search; and with Metropolis after."""
    rng, bank = np.random.default_rng(seed), bank_of(np.arange(48.0, 72))
    chord = rng.permutation(24) < rng.integers(2, 7)
    audio = draw(piano_roll, bank, {"sounding": np.tile(chord, (400, 1)).astype(int)}, seed)[
        "audio"
    ]
    problem = chord_problem(bank, audio)
    greedy = improve(problem, np.zeros(24, bool))[0].chosen
    best = wander(jax.random.key(seed), problem, greedy, np.geomspace(10, 1, 150))[0].chosen
    return [(greedy == chord).all(), (best == chord).all()]


def figure_11(seed: int) -> list[float]:
    """Four overlapping notes: exactly those, with onsets within 2 ms; the roll's F."""
    rng, pitches = np.random.default_rng(seed), np.arange(57, 69)
    bank, roll = bank_of(pitches), np.zeros((1088, 12), int)
    onsets, keys = np.arange(4) * 160 + rng.integers(0, 120, 4), rng.permutation(12)[:4]
    for onset, key in zip(onsets, keys, strict=True):
        roll[onset : onset + rng.integers(200, 400), key] = 1
    audio = np.asarray(draw(piano_roll, bank, {"sounding": roll}, seed)["audio"])
    windows = np.lib.stride_tricks.sliding_window_view(audio, 128)[::64]
    settled = settle_all(bank, Scoring(), Search(128, 64, screen=False), windows)
    notes, found = sorted(to_notes(settled, pitches, 64, 1)), np.zeros_like(roll)
    for note in notes:
        found[int(note.onset_s) : int(note.offset_s), note.pitch - 57] = 1
    right = [note.pitch - 57 for note in notes] == list(keys)
    return [
        right and (abs(onsets - [note.onset_s for note in notes]) <= 8).all(),
        2 * (found & roll).sum() / (found.sum() + roll.sum()),
    ]


if __name__ == "__main__":
    print_row("experiment", "means", header=True)
    for figure in (figure_5, figure_7, figure_8, figure_11):
        print_row(figure.__doc__, np.mean([figure(seed) for seed in range(DRAWS)], axis=0))
