"""Fit the weights that turn a candidate's features into log odds, on clips new to the network.

python -m jaxtrans.training.rescoring BANK_DIR MATERIAL_DIR -o jaxtrans/data --clips N

Run it after the network or the templates change.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.music.pitch import LOWEST_KEY
from jaxtrans.core.results.profile import Profile
from jaxtrans.core.runtime.progress import track
from jaxtrans.models.events.decode.candidates import Candidates
from jaxtrans.models.events.decode.hypothesis import Hypothesis, cut_sections
from jaxtrans.models.events.decode.preparing import gather_evidence
from jaxtrans.models.events.decode.rescoring import features
from jaxtrans.models.events.decode.sections import fit_sections
from jaxtrans.models.events.decode.trials import Trial
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.network.proposal import sigmoid
from jaxtrans.training.simulation.clips import Clip, Simulator

_TOLERANCE_S = 0.06
_RIDGE = 5.0


def truths(clip: Clip, candidates: Candidates) -> Bool[np.ndarray, " note"]:
    """Each played note makes one candidate true: the likeliest on its key and near its onset."""
    true = np.zeros(len(candidates.key), bool)
    for note in (note for take in clip.takes for note in take.notes if note.offset_s > 0):
        near = (candidates.key == note.pitch - LOWEST_KEY) & (
            np.abs(candidates.onset_s - max(note.onset_s, 0)) < _TOLERANCE_S
        )
        if near.any():
            true[np.argmax(near * candidates.mass)] = True
    return true


def examples(
    model: Model, simulator: Simulator, count: int, seed: int
) -> Iterator[tuple[Candidates, Trial, Bool[np.ndarray, " note"]]]:
    for index in track(range(count), "Simulating"):
        clip = simulator.clip(np.random.default_rng([seed, 2, index]))
        with Recording(clip.sound, RATE_HZ) as recording:
            evidence = gather_evidence(model, recording)
            hypothesis, chunks = (
                Hypothesis.proposed(model, evidence),
                cut_sections(evidence.num_steps),
            )
            for section in fit_sections(model, evidence, hypothesis, chunks):
                yield section.candidates, section.trial, truths(clip, section.candidates)


def regress(
    rows: Float[np.ndarray, "note feature"], true: Bool[np.ndarray, " note"]
) -> Float[np.ndarray, " feature"]:
    """Ridge logistic regression, by Newton's method."""
    weights = np.zeros(rows.shape[1])
    for _ in range(20):
        chance = sigmoid(rows @ weights)
        hessian = (rows.T * chance * (1 - chance)) @ rows + _RIDGE * np.eye(len(weights))
        weights += np.linalg.solve(hessian, rows.T @ (true - chance) - _RIDGE * weights)
    return weights


def parse_arguments(description: str | None, clips: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("bank", type=Path)
    parser.add_argument("material", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--clips", type=int, default=clips)
    parser.add_argument("--seed", type=int, default=0)
    return parser.parse_args()


if __name__ == "__main__":
    arguments = parse_arguments(__doc__, clips=450)
    simulator = Simulator.load(arguments.bank, arguments.material)
    found = list(examples(Model(), simulator, arguments.clips, arguments.seed))
    rows = np.concatenate([features(candidates, trial) for candidates, trial, _ in found])
    weights = regress(rows, np.concatenate([true for *_, true in found]))
    profile = Profile("events", {"rescoring": weights.astype(np.float32)})
    profile.save(arguments.output / "events.rescoring.npz", overwrite=True)
