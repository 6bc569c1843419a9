"""Fit the weights with which ``events.decode`` decides when the data have no proposal.

python -m jaxtrans.training.residual BANK_DIR MATERIAL_DIR -o jaxtrans/data --clips N

Run it after the templates change. Each round's weights are fitted given the earlier rounds'.
"""

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.results.profile import Profile
from jaxtrans.core.runtime.progress import track
from jaxtrans.models.events.data import Data
from jaxtrans.models.events.decode.evidence import Evidence
from jaxtrans.models.events.decode.hypothesis import cut_sections
from jaxtrans.models.events.decode.rescoring import features
from jaxtrans.models.events.decode.search import search_residual
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.sound import STEP
from jaxtrans.training.rescoring import parse_arguments, regress, truths
from jaxtrans.training.simulation.clips import Clip, Simulator

_ROUNDS = 2  # a third changes nothing
# Those that fixed templates can describe, which leaves out voices and bands.
_ENSEMBLES = (
    "piano",
    "piano",
    "piano",
    "guitar",
    "lines",
    "chamber",
    "piano",
    "soloist",
    "synth",
    "struck",
)


def fit_rounds(model: Model, clips: list[Clip]) -> Float[np.ndarray, "round feature"]:
    heard = []
    for clip in clips:
        with Recording(clip.sound, RATE_HZ) as recording:
            heard.append(Evidence.of(Data(Analyser(recording, STEP).whole())))
    weights = np.zeros((_ROUNDS, len(model.rescoring)), np.float32)
    for index in range(_ROUNDS):
        so_far = model.replace(residual=model.residual.replace(rescoring=weights[: index + 1]))
        rows, true = [], []
        for clip, evidence in zip(track(clips, f"Round {index + 1}"), heard, strict=True):
            for last in search_residual(so_far, evidence, *cut_sections(evidence.num_steps))[-1:]:
                rows.append(features(last.section.candidates, last.section.trial))
                true.append(truths(clip, last.section.candidates))
        weights[index] = regress(np.concatenate(rows), np.concatenate(true))
    return weights


if __name__ == "__main__":
    arguments = parse_arguments(__doc__, clips=120)
    simulator = Simulator.load(arguments.bank, arguments.material)
    drawn = [
        simulator.clip(
            np.random.default_rng([arguments.seed, 3, i]), _ENSEMBLES[i % len(_ENSEMBLES)]
        )
        for i in range(arguments.clips)
    ]
    profile = Profile("events", {"residual": fit_rounds(Model(), drawn)})
    profile.save(arguments.output / "events.residual.npz", overwrite=True)
