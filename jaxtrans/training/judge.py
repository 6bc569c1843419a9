"""Fit the weights that turn a candidate's clues into log odds, on clips that the network never saw.

python -m jaxtrans.training.judge BANK_DIR PERFORMANCES_DIR -o jaxtrans/data --clips N

Run it after the network or the templates change.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.pitch import LOWEST_KEY
from jaxtrans.core.profile import Profile
from jaxtrans.core.progress import track
from jaxtrans.formats.profiles import shipped_arrays
from jaxtrans.models.events import judge
from jaxtrans.models.events.network import Network
from jaxtrans.models.events.proposal import Candidates, propose, sigmoid
from jaxtrans.models.events.sections import Settings, fit_sections
from jaxtrans.models.events.sound import STEP
from jaxtrans.training.simulation.clips import Clip, Simulator

_ONE_CLIP = Settings(steps=208, margin_steps=4, places=1024)
_TOLERANCE_S = 0.06
_RIDGE = 3.0


def truths(clip: Clip, candidates: Candidates) -> Bool[np.ndarray, " note"]:
    """Each played note makes one candidate true: the likeliest on its key and near its onset."""
    true = np.zeros(len(candidates.key), bool)
    for event in (event for take in clip.takes for event in take.events):
        near = (candidates.key == event.pitch - LOWEST_KEY) & (
            np.abs(candidates.onset_s - event.onset_s) < _TOLERANCE_S
        )
        if near.any():
            true[np.argmax(near * candidates.mass)] = True
    return true


def examples(
    simulator: Simulator, count: int, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    arrays = shipped_arrays("events")
    network, profile = Network.from_arrays(arrays), arrays["worth"] * arrays["templates"]
    for index in track(range(count), "Simulating"):
        clip = simulator.clip(np.random.default_rng([seed, 2, index]))
        with Recording(clip.sound, RATE_HZ) as recording:
            proposal = propose(network, recording, chunk_steps=238)
            for section in fit_sections(proposal, Analyser(recording, STEP), profile, _ONE_CLIP):
                candidates = section.candidates.at(section.own)
                yield judge.clues(candidates, section.trial), truths(clip, candidates)


def regress(
    clues: Float[np.ndarray, "note clue"], true: Bool[np.ndarray, " note"]
) -> Float[np.ndarray, " clue"]:
    """Ridge logistic regression, by Newton's method."""
    weights = np.zeros(clues.shape[1])
    for _ in range(20):
        chance = sigmoid(clues @ weights)
        hessian = (clues.T * chance * (1 - chance)) @ clues + _RIDGE * np.eye(len(weights))
        weights += np.linalg.solve(hessian, clues.T @ (true - chance) - _RIDGE * weights)
    return weights


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bank", type=Path)
    parser.add_argument("performances", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--clips", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    simulator = Simulator.load(arguments.bank, arguments.performances)
    clues, true = map(
        np.concatenate, zip(*examples(simulator, arguments.clips, arguments.seed), strict=True)
    )
    profile = Profile("events", {"judge": regress(clues, true).astype(np.float32)})
    profile.save(arguments.output / "events.judge.npz", overwrite=True)
