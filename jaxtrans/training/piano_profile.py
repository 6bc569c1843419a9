"""Rebuild the shipped piano profiles of ``intensity`` and ``variance``.

python -m jaxtrans.training.piano_profile BANK_DIR PERFORMANCES_DIR -o jaxtrans/data
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d

from jaxtrans.audio.loudness import COMPRESSION, SCALE
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.core.results.profile import Profile
from jaxtrans.formats.dispatch import load
from jaxtrans.models.factorization.constants import HOP_S, NUM_LEVELS, TIMBRE_AGES_S
from jaxtrans.models.factorization.learning import learn, to_roll
from jaxtrans.models.factorization.likelihoods import LIKELIHOODS
from jaxtrans.models.factorization.model import Model
from jaxtrans.priors.roll import estimate_rates
from jaxtrans.priors.templates import harmonic_combs
from jaxtrans.training.bank import Instrument, load_bank
from jaxtrans.training.lessons import lessons

_HEADROOM = 1.5  # the map is fitted to whole notes, but must reach their peaks too
_RANGE_DB = 48.0  # from the softest velocity to the loudest


def build(name: str, pianos: Sequence[Instrument], performances: Path) -> Profile:
    likelihood = LIKELIHOODS[name]
    power = likelihood.power * COMPRESSION
    amplitudes = 10 ** (np.linspace(-_RANGE_DB, 0, NUM_LEVELS) / 20)
    first = {
        "templates": np.stack(
            [harmonic_combs(likelihood.power)] * len(TIMBRE_AGES_S),
            axis=1,
        ),
        "excitations": np.tile(20 * SCALE**likelihood.power * amplitudes**power, (NUM_KEYS, 1)),
        "decay": np.full(NUM_KEYS, 0.95),
        "rates": np.array([0.01, 0.1]),
        "firmness": np.array([1.0]),
        "softest": np.array([2.2]),
    }
    played = lessons(pianos, _RANGE_DB, velocities=True, gain=_HEADROOM)
    arrays = dict(learn(Model(name).with_arrays(first), played).to_arrays())
    for each in ("excitations", "decay"):  # each key has few notes at any one velocity
        arrays[each] = np.exp(gaussian_filter1d(np.log(arrays[each]), 5, axis=0))
    scores = map(load, sorted(performances.glob("*.mid")))
    rolls = [to_roll(score, int(score.duration_s / HOP_S)) > 0 for score in scores]
    arrays["rates"] = estimate_rates(rolls, first["rates"])
    arrays |= {each: first[each] for each in ("firmness", "softest")}
    return Model(name).with_arrays(arrays).to_profile()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bank", type=Path)
    parser.add_argument("performances", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = parser.parse_args()
    pianos = [each for each in load_bank(arguments.bank) if each.family == "piano"]
    for name in LIKELIHOODS:
        profile = build(name, pianos, arguments.performances)
        profile.save(arguments.output / f"{name}.npz", overwrite=True)
