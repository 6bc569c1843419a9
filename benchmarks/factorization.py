"""The `intensity` and `variance` models on piano, under each prior, as in the paper's Table II.

python benchmarks/factorization.py CORPUS
"""

import argparse
from pathlib import Path

from corpus import mean_scores, print_row, recordings

import jaxtrans

COLUMNS = (
    "frame_f",
    "frame_accuracy",
    "total_error",
    "substitution_error",
    "miss_error",
    "false_alarm_error",
    "note_f",
)


def main(corpus: Path) -> None:
    learned = jaxtrans.learn(corpus / "calibration" / "piano_close", model="intensity")
    models, priors = ("intensity", "variance"), ("independent", "markov", "decay")
    runs = [("piano_close", "intensity", "markov", learned)]
    runs += [("piano_room", model, "markov", None) for model in models]
    runs += [("piano_close", model, prior, None) for model in models for prior in priors]
    print_row("set", "model", "prior", "profile", *COLUMNS, header=True)
    for name, model, prior, profile in runs:
        scores = [
            jaxtrans.evaluate(
                truth, jaxtrans.transcribe(path, model=model, prior=prior, profile=profile)
            )
            for path, truth in recordings(corpus, name)
        ]
        print_row(
            name,
            model,
            prior,
            "learned" if profile else "shipped",
            *mean_scores(scores, COLUMNS)[:, None],
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    main(parser.parse_args().corpus)
