"""Train the classifier that names a wind or bowed line by its harmonics.

python -m jaxtrans.training.line_timbres BANK_DIR MATERIAL_DIR -o jaxtrans/data
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
import optax
from jaxtyping import Array, Float, Int
from numpy.random import Generator

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.music.note import Note
from jaxtrans.core.results.profile import Profile
from jaxtrans.core.runtime.progress import track
from jaxtrans.models.parts.harmonics import LINE_TIMBRES, classify, describe_note
from jaxtrans.training.bank import RECORDED_WEIGHT, Instrument, load_bank
from jaxtrans.training.simulation import scores
from jaxtrans.training.simulation.sampler import play_held
from jaxtrans.training.simulation.studio import Studio, colour
from jaxtrans.training.simulation.takes import Take

_PLAYERS = (0.7, 0.2, 0.1)  # the shares of clips with one line, two and three
_IN_A_HALL = 0.35
_SHORTEST_S = 0.08
_HIDDEN, _BATCH, _STEPS, _LEARNING_RATE = 64, 256, 4000, 3e-3
_WEIGHT_DECAY = 1.5e-3  # the bank has few instruments of each timbre, and they are soon memorised


def play_line(rng: Generator, bank: Sequence[Instrument], timbre: str, plan: scores.Plan) -> Take:
    choices = [each for each in bank if each.timbre == timbre]
    weights = RECORDED_WEIGHT ** np.array([each.recorded for each in choices])
    instrument = choices[rng.choice(len(choices), p=weights / weights.sum())]
    lowest, highest = instrument.compass
    centre = int(rng.triangular(lowest, (lowest + highest) / 2, highest))
    span = max(lowest, centre - 8), min(highest, centre + 8)
    return play_held(rng, instrument, scores.line(rng, plan, *span, scores.melody_values(rng)))


def examples(
    rng: Generator, bank: Sequence[Instrument], studio: Studio
) -> Iterator[tuple[Float[np.ndarray, " feature"], int]]:
    """Each note of one simulated clip, with its place in ``LINE_TIMBRES``."""
    plan, count = scores.draw_plan(rng), 1 + rng.choice(len(_PLAYERS), p=_PLAYERS)
    takes = [play_line(rng, bank, timbre, plan) for timbre in rng.choice(LINE_TIMBRES, count)]
    parts = [colour(rng, take.sound) for take in takes]
    mix = np.sum([part / (part.std() + 1e-6) for part in parts], axis=0)
    with Recording(studio.record(rng, mix, hall=rng.random() < _IN_A_HALL), RATE_HZ) as recording:
        for take in takes:
            for label in take.notes:
                offset_s = min(label.offset_s, scores.CLIP_S)
                if 0 < label.onset_s < offset_s - _SHORTEST_S:
                    note = Note(label.onset_s, offset_s, label.pitch)
                    yield describe_note(recording, note), LINE_TIMBRES.index(take.timbre)


def train(
    rng: Generator, features: Float[np.ndarray, "note feature"], timbres: Int[np.ndarray, " note"]
) -> dict[str, np.ndarray]:
    fixed = {"centre": features.mean(axis=0), "scale": features.std(axis=0)}
    shapes = {"hidden": (features.shape[1], _HIDDEN), "head": (_HIDDEN, len(LINE_TIMBRES))}
    weights = {name: rng.normal(0, shape[0] ** -0.5, shape) for name, shape in shapes.items()}
    weights["bias"] = np.zeros(_HIDDEN)
    optimiser = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, _STEPS))

    def loss(weights: dict, rows: Array, truths: Array) -> Array:
        logits = classify(weights | fixed, rows)
        misfit = optax.softmax_cross_entropy_with_integer_labels(logits, truths).mean()
        return misfit + _WEIGHT_DECAY / 2 * optax.tree.norm(weights, squared=True)

    @jax.jit
    def step(weights: dict, state: optax.OptState, *batch: Array) -> tuple:
        updates, state = optimiser.update(jax.grad(loss)(weights, *batch), state)
        return optax.apply_updates(weights, updates), state

    state = optimiser.init(weights)
    for picks in rng.integers(len(features), size=(_STEPS, _BATCH)):
        weights, state = step(weights, state, features[picks], timbres[picks])
    return {name: np.asarray(each, np.float32) for name, each in (weights | fixed).items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bank", type=Path)
    parser.add_argument("material", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--clips", type=int, default=3000)
    arguments = parser.parse_args()
    bank, studio = load_bank(arguments.bank), Studio.load(arguments.material / "recordings")
    rng, clips = np.random.default_rng(0), track(range(arguments.clips), "Simulating")
    rows, truths = zip(*(each for _ in clips for each in examples(rng, bank, studio)), strict=True)
    profile = Profile("line_timbres", train(rng, np.array(rows, np.float32), np.array(truths)))
    profile.save(arguments.output / "line_timbres.npz", overwrite=True)
