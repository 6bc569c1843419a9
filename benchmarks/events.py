"""The default model on the nine sets: accuracy, the ablation and the calibration of confidence.

python benchmarks/events.py CORPUS [--keep DIR]
"""

import argparse
from pathlib import Path

import numpy as np
from corpus import SETS, calibration_error, mean_scores, outcomes, print_row, recordings

import jaxtrans
from jaxtrans import Note, Transcription
from jaxtrans.audio.recording import Recording
from jaxtrans.core.pitch import LOWEST_KEY
from jaxtrans.formats.profiles import shipped_arrays
from jaxtrans.models.events.family import EVENTS
from jaxtrans.models.events.network import Network
from jaxtrans.models.events.proposal import Proposal, find_candidates, find_offsets, propose
from jaxtrans.models.family import Options

COLUMNS = ("note_f", "note_offset_f", "frame_f")
THRESHOLDS = (0.45, 0.5, 0.55, 0.6, 0.65)  # the proposal alone is given the best of these


def proposal_alone(proposal: Proposal, threshold: float) -> Transcription:
    found = find_candidates(proposal)
    found = found.at(found.mass > threshold)
    next_s = np.where(np.diff(found.key, append=-1) == 0, np.roll(found.onset_s, -1), np.inf)
    offsets_s = np.maximum(find_offsets(proposal, found, next_s), found.onset_s)
    return Transcription(list(map(Note, found.onset_s, offsets_s, LOWEST_KEY + found.key)))


def main(corpus: Path, keep: Path | None) -> None:
    arrays = shipped_arrays("events")
    network, alone, full, pairs = Network.from_arrays(arrays), [], [], []
    for name in SETS:
        by_threshold, scores, pairs_in_set = [], [], []
        for path, truth in recordings(corpus, name):
            with Recording(path) as recording:
                proposal = propose(network, recording)
                found = EVENTS.explain(recording, proposal, arrays, Options())
            by_threshold.append(
                [jaxtrans.evaluate(truth, proposal_alone(proposal, t)) for t in THRESHOLDS]
            )
            scores.append(jaxtrans.evaluate(truth, found))
            pairs_in_set += outcomes(truth, found)
            if keep:
                found.save(keep / name / f"{path.stem}.csv", overwrite=True)
        alone.append([mean_scores(each, COLUMNS) for each in zip(*by_threshold, strict=True)])
        full.append(mean_scores(scores, COLUMNS))
        pairs.append(pairs_in_set)
    best = int(np.mean(alone, axis=0)[:, 0].argmax())
    print_row(
        "set",
        f"proposal alone (at {THRESHOLDS[best]})",
        "`events`",
        "calibration error",
        header=True,
    )
    for name, first, second, pairs_in_set in zip(SETS, alone, full, pairs, strict=True):
        print_row(name, first[best], second, [calibration_error(pairs_in_set)])
    pooled = calibration_error([pair for each in pairs for pair in each])
    print_row("mean; all notes", np.mean(alone, axis=0)[best], np.mean(full, axis=0), [pooled])

    profile = jaxtrans.learn(corpus / "calibration" / "piano_close")
    results = [
        (truth, jaxtrans.transcribe(path, profile=profile))
        for path, truth in recordings(corpus, "piano_close")
    ]
    error = calibration_error([pair for result in results for pair in outcomes(*result)])
    print_row(
        "piano_close, learned profile",
        "",
        mean_scores([jaxtrans.evaluate(*r) for r in results], COLUMNS),
        [error],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--keep", type=Path, help="a folder for the notes, as SET/X.csv")
    arguments = parser.parse_args()
    main(arguments.corpus, arguments.keep)
