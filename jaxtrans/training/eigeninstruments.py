"""Rebuild the shipped eigeninstruments (Grindlay and Ellis 2011, Section III-B).

python -m jaxtrans.training.eigeninstruments NOTES_DIR SOUNDFONT... -o jaxtrans/data
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from jaxtyping import Float

from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import NUM_BINS, RATE_HZ
from jaxtrans.core.music.instruments import FAMILIES, INSTRUMENTS
from jaxtrans.core.music.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.core.results.profile import Profile
from jaxtrans.core.runtime.progress import track
from jaxtrans.models.eigen.bank import HOP, compass
from jaxtrans.priors.templates import fill_unheard, normalised
from jaxtrans.training.soundfonts import render_notes

_RANKS = dict(zip(FAMILIES, (10, 12, 8, 8, 18, 8, 6, 10), strict=True))
_VELOCITIES = (40, 80, 100)
_FRAMES = 24  # of each note
# The General MIDI program nearest to each recorded instrument.
_RECORDED = {
    "acoustic_guitar": 25, "alto_sax": 65, "baritone_sax": 67, "bassoon": 70, "cello": 42,
    "cello_section": 48, "clarinet": 71, "double_bass": 43, "double_bass_pizz": 32,
    "electric_bass": 33, "electric_guitar": 27, "flute": 73, "harp": 46, "horn": 60,
    "nylon_guitar": 24, "piano": 0, "soprano_sax": 64, "tenor_sax": 66, "trombone": 57,
    "trumpet": 56, "tuba": 58, "violin": 40, "violin_section": 48,
}  # fmt: skip
_RECORDED_WEIGHT = 3.0  # as much as a soundfont's three velocities


class Timbre(NamedTuple):
    """One instrument at one loudness. Keys out of its range are zero."""

    program: int
    weight: float
    templates: Float[np.ndarray, "key component bin"]


def _name(program: int) -> str:
    """The most particular instrument that a program can stand for."""
    fitting = [name for name, each in INSTRUMENTS.items() if program in each.programs]
    return min(fitting, key=lambda name: len(INSTRUMENTS[name].programs))


def _templates(
    sounds: Sequence[np.ndarray], pitches: Sequence[int], program: int, components: int
) -> Float[np.ndarray, "key component bin"]:
    """Each component is the mean spectrum of one stretch of the note, from its attack on."""
    slots = np.zeros((len(sounds), (_FRAMES + 4) * HOP), np.float32)
    for slot, sound in zip(slots, sounds, strict=True):
        slot[: min(len(sound), _FRAMES * HOP)] = sound[: _FRAMES * HOP] / (
            np.abs(sound).max() + 1e-4
        )
    with Recording(slots.ravel(), RATE_HZ) as recording:
        frames = Analyser(recording, HOP).whole().reshape(len(slots), -1, NUM_BINS)
    stretches = np.array_split(frames[:, 2 : _FRAMES - 2], components, axis=1)
    means = np.stack([each.mean(axis=1) for each in stretches], axis=1) + 1e-6
    keys, sounded = np.array(pitches) - LOWEST_KEY, slots.std(axis=1) > 0.01
    templates, heard = np.zeros((NUM_KEYS, components, NUM_BINS)), np.zeros(NUM_KEYS, bool)
    templates[keys], heard[keys[sounded]] = normalised(means), True
    filled = fill_unheard(templates, heard, np.full(templates.shape, 1e-5))
    return filled * compass(_name(program))[:, None, None]


def _models(notes: Path, soundfonts: Sequence[Path], components: int) -> Iterator[Timbre]:
    for folder in sorted(notes.iterdir()):
        program, paths = _RECORDED[folder.name.partition(".")[0]], sorted(folder.glob("*.flac"))
        sounds = [soundfile.read(path)[0] for path in paths]
        pitches = [int(path.stem[:3]) for path in paths]
        yield Timbre(program, _RECORDED_WEIGHT, _templates(sounds, pitches, program, components))
    programs = sorted({program for each in INSTRUMENTS.values() for program in each.programs})
    for program in track(programs, "Rendering"):
        pitches = (LOWEST_KEY + np.flatnonzero(compass(_name(program))))[::2].tolist()
        keys = [(pitch, velocity) for velocity in _VELOCITIES for pitch in pitches]
        for soundfont in soundfonts:
            rendered = render_notes(soundfont, program, keys, note_s=_FRAMES * HOP / RATE_HZ)
            for each in np.split(rendered, len(_VELOCITIES)):
                yield Timbre(program, 1.0, _templates(list(each), pitches, program, components))


def factorise(
    models: Sequence[Timbre], rank: int, steps: int = 60
) -> tuple[np.ndarray, np.ndarray]:
    """Eigeninstruments, and each model's weights on them, by EM on the KL divergence.

    An extra bin holds the mass of a key that is out of range, so every spectrum sums to one.
    """
    data = np.stack([model.templates for model in models])
    data = np.concatenate([data, (1 - data.sum(axis=-1, keepdims=True)).clip(0)], axis=-1)
    rng = np.random.default_rng(0)
    importance = np.array([[model.weight] for model in models], np.float32)
    flat = data.reshape(len(data), -1).astype(np.float32)
    by_program = np.argsort([model.program for model in models], kind="stable")
    seeds = by_program[np.linspace(0, len(models) - 1, rank).round().astype(int)]
    basis = 0.9 * flat[seeds] + 0.1 * flat.mean(axis=0)
    weights = normalised(1 + rng.random((len(flat), rank)))
    for _ in range(steps):
        ratio = flat / (weights @ basis + 1e-12)
        weights, counts = (
            normalised(weights * (ratio @ basis.T)),
            basis * ((importance * weights).T @ ratio),
        )
        basis = normalised(counts.reshape(rank, *data.shape[1:]) + 1e-20).reshape(rank, -1)
    return basis.reshape(rank, *data.shape[1:])[..., :-1], weights


def build(models: Sequence[Timbre]) -> Profile:
    bases, weights = [], np.zeros((len(models), sum(_RANKS.values())))
    families = np.repeat(np.arange(len(FAMILIES)), list(_RANKS.values()))
    for index, (family, rank) in enumerate(_RANKS.items()):
        own = [
            i for i, each in enumerate(models) if INSTRUMENTS[_name(each.program)].family == family
        ]
        basis, weights[np.ix_(own, families == index)] = factorise([models[i] for i in own], rank)
        bases.append(basis)
    shares = normalised(
        np.array(
            [[m.weight * (m.program in i.programs) for m in models] for i in INSTRUMENTS.values()]
        )
    )
    flat, flat_weights = factorise(models, len(families))
    arrays = {
        "basis": np.concatenate(bases),
        "families": families,
        "weights": shares @ weights,
        "flat_basis": flat,
        "flat_weights": shares @ flat_weights,
    }
    return Profile("eigen", {name: _coarse(array) for name, array in arrays.items()})


def _coarse(array: np.ndarray) -> np.ndarray:
    """Half precision with seven bits of mantissa, which compresses well."""
    kept = np.where(array < 1e-5, 0, array).astype(np.float16)
    return ((kept.view(np.uint16) + 4) & 0xFFF8).view(np.float16)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notes", type=Path)
    parser.add_argument("soundfonts", type=Path, nargs="+")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--components", type=int, default=1, help="Z, the spectra for each pitch")
    arguments = parser.parse_args()
    every = list(_models(arguments.notes, arguments.soundfonts, arguments.components))
    build(every).save(arguments.output / "eigen.npz", overwrite=True)
