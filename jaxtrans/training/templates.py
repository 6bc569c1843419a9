"""Rebuild the shipped templates of ``events``: one set for struck notes, one for held notes.

python -m jaxtrans.training.templates BANK_DIR -o jaxtrans/data
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxtrans.audio.loudness import COMPRESSION, WINDOW, emphasis
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.profile import Profile
from jaxtrans.models.events.learning import learn_templates
from jaxtrans.models.events.sound import FADES_S
from jaxtrans.models.family import Lesson
from jaxtrans.priors.templates import harmonic_combs, normalised
from jaxtrans.training.bank import Instrument, load_bank
from jaxtrans.training.piano_profile import every_key

_KINDS = (("piano", "guitar"), ("wind", "bowed"))  # struck, held
_WORTH = 1500.0  # counts; about one note of middling strength


def _lessons(instruments: Sequence[Instrument]) -> Iterator[Lesson]:
    for instrument in instruments:
        sound, notes = every_key(
            instrument, np.random.default_rng(list(instrument.name.encode())), range_db=6
        )
        with Recording(sound, RATE_HZ) as recording:
            yield Lesson(recording, notes, velocities=False)


def build(bank: Sequence[Instrument]) -> Profile:
    combs = normalised((harmonic_combs(WINDOW) * emphasis()) ** COMPRESSION)
    first = np.stack([combs] * len(FADES_S), axis=1)
    recorded = [each for each in bank if each.name.startswith("recorded")]
    templates = [
        learn_templates(
            _lessons([each for each in recorded if each.family in families]),
            np.stack([first, first]),
        )
        for families in _KINDS
    ]
    return Profile(
        "events", {"templates": np.stack(templates), "worth": np.array([_WORTH], np.float32)}
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bank", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = parser.parse_args()
    build(load_bank(arguments.bank)).save(arguments.output / "events.npz", overwrite=True)
