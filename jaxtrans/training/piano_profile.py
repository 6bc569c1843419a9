"""Rebuild the shipped piano profiles of ``intensity`` and ``variance``.

python -m jaxtrans.training.piano_profile BANK_DIR PERFORMANCES_DIR -o jaxtrans/data
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import soxr
from scipy.ndimage import gaussian_filter1d

from jaxtrans.audio.loudness import COMPRESSION, SCALE, WINDOW, emphasis
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.note import Note
from jaxtrans.core.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.core.profile import Profile
from jaxtrans.formats.dispatch import load
from jaxtrans.models.factorization.family import INTENSITY, VARIANCE, Factorization
from jaxtrans.models.factorization.learning import to_roll
from jaxtrans.models.factorization.settings import HOP_S, NUM_LEVELS, TIMBRE_AGES_S
from jaxtrans.models.family import Lesson
from jaxtrans.priors.roll import estimate_rates
from jaxtrans.priors.templates import harmonic_combs, normalised
from jaxtrans.training.bank import Instrument, load_bank

_NOTE_S = 0.9
_HEADROOM = 1.5  # the map is fitted to whole notes, but must reach their peaks too
_RANGE_DB = 48.0  # from the softest velocity to the loudest


def every_key(
    piano: Instrument, rng: np.random.Generator, range_db: float = _RANGE_DB
) -> tuple[np.ndarray, list[Note]]:
    """The keys one after another, each at a random velocity and from its nearest sample."""
    length, sounds = round(_NOTE_S * RATE_HZ), []
    notes: list[Note] = []
    for pitch in range(LOWEST_KEY, LOWEST_KEY + NUM_KEYS):
        sample = min(piano.samples, key=lambda each: abs(each.pitch - pitch) + rng.random() / 2)
        if abs(shift := pitch - round(sample.pitch)) <= 3:
            sound = soxr.resample(sample.audio(), RATE_HZ * 2 ** (shift / 12), RATE_HZ)[:length]
            velocity, onset_s = int(rng.integers(1, 128)), len(notes) * _NOTE_S
            sound *= 10 ** (range_db * (velocity / 127 - 1) / 20) * np.minimum(
                1, np.arange(len(sound))[::-1] / 800
            )
            sounds.append(np.pad(sound, (0, length - len(sound))))
            notes.append(Note(onset_s, onset_s + _NOTE_S - 0.08, pitch, velocity))
    return np.concatenate(sounds), notes


def _lessons(pianos: Sequence[Instrument]) -> Iterator[Lesson]:
    for piano in pianos:
        sound, notes = every_key(piano, np.random.default_rng(list(piano.name.encode())))
        with Recording(sound, RATE_HZ) as recording:
            recording.level /= _HEADROOM
            yield Lesson(recording, notes, velocities=True)


def build(family: Factorization, pianos: Sequence[Instrument], performances: Path) -> Profile:
    settings = family.settings
    power = settings.likelihood.power * COMPRESSION
    amplitudes = 10 ** (np.linspace(-_RANGE_DB, 0, NUM_LEVELS) / 20)
    first = {
        "templates": np.stack(
            [normalised((harmonic_combs(WINDOW) * emphasis()) ** power)] * len(TIMBRE_AGES_S),
            axis=1,
        ),
        "excitations": np.tile(
            20 * SCALE**settings.likelihood.power * amplitudes**power, (NUM_KEYS, 1)
        ),
        "decay": np.full(NUM_KEYS, 0.95),
        "rates": np.array([0.01, 0.1]),
    }
    arrays = dict(family.learn(_lessons(pianos), first))
    for name in ("excitations", "decay"):  # each key has few notes at any one velocity
        arrays[name] = np.exp(gaussian_filter1d(np.log(arrays[name]), 5, axis=0))
    scores = map(load, sorted(performances.glob("*.mid")))
    rolls = [to_roll(score, int(score.duration_s / HOP_S)) > 0 for score in scores]
    arrays["rates"] = estimate_rates(rolls, first["rates"])
    arrays |= {"firmness": np.array([1.0]), "softest": np.array([2.2])}
    return Profile(family.name, {name: array.astype(np.float32) for name, array in arrays.items()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bank", type=Path)
    parser.add_argument("performances", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = parser.parse_args()
    pianos = [each for each in load_bank(arguments.bank) if each.family == "piano"]
    for family in (INTENSITY, VARIANCE):
        profile = build(family, pianos, arguments.performances)
        profile.save(arguments.output / f"{family.name}.npz", overwrite=True)
