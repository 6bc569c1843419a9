"""The `intensity` and `variance` models on piano, under each prior, as in the paper's Table II.

python benchmarks/factorization.py CORPUS [--default-prior]
"""

import argparse
from pathlib import Path

from corpus import calibration_error, mean_scores, outcomes, print_row, recordings

import jaxtrans

SETS, OTHER_PRIORS = ("piano_close", "piano_room"), ("independent", "decay")
COLUMNS = (
    "frame_f",
    "frame_accuracy",
    "total_error",
    "substitution_error",
    "miss_error",
    "false_alarm_error",
    "note_f",
)


def main(corpus: Path, default_prior: bool) -> None:
    models = ("intensity", "variance")
    runs = [(name, model, "markov", False) for model in models for name in SETS]
    if not default_prior:
        runs += [(SETS[0], model, prior, False) for model in models for prior in OTHER_PRIORS]
        runs += [(SETS[0], "intensity", "markov", True)]
    print_row("set", "model", "prior", "profile", *COLUMNS, "calibration error", header=True)
    for name, model, prior, learn in runs:
        profile = jaxtrans.learn(corpus / "calibration" / name, model=model) if learn else None
        results = [
            (truth, jaxtrans.transcribe(path, model=model, prior=prior, profile=profile))
            for path, truth in recordings(corpus, name)
        ]
        scores = mean_scores([jaxtrans.evaluate(*result) for result in results], COLUMNS)
        error = calibration_error([pair for result in results for pair in outcomes(*result)])
        print_row(name, model, prior, "learned" if learn else "shipped", *scores[:, None], [error])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--default-prior", action="store_true", help="only the first four rows")
    main(**vars(parser.parse_args()))
