"""Rebuild the shipped templates of ``events``: one set for struck notes, one for held notes.

python -m jaxtrans.training.templates BANK_DIR -o jaxtrans/data
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxtrans.core.results.profile import Profile
from jaxtrans.models.events.learning import learn_templates
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.sound import NUM_PARTS
from jaxtrans.priors.templates import harmonic_combs
from jaxtrans.training.bank import Instrument, load_bank
from jaxtrans.training.lessons import lessons

_KINDS = (("piano", "guitar"), ("wind", "bowed"))  # struck, held


def build(bank: Sequence[Instrument]) -> Profile:
    first = np.stack([harmonic_combs()] * NUM_PARTS, axis=1)
    recorded = [each for each in bank if each.name.startswith("recorded")]
    templates = [
        learn_templates(
            Model(templates=np.stack([first, first])),
            lessons((each for each in recorded if each.family in families), 6, velocities=False),
        )
        for families in _KINDS
    ]
    return Profile("events", {"templates": np.stack(templates)})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bank", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = parser.parse_args()
    build(load_bank(arguments.bank)).save(arguments.output / "events.npz", overwrite=True)
