"""The particle filter of the `performance` model on real recordings.

python benchmarks/performance.py CORPUS accuracy
python benchmarks/performance.py CORPUS evidence
"""

import argparse
import time
from pathlib import Path

import jax
import mido
import mir_eval
import numpy as np
import soundfile
from corpus import mean_scores, print_row, recordings

import jaxtrans
from jaxtrans import performance

FILES = {"solo": 4, "duet": 10}  # the first so many of each set
EXCERPT_S, NUM_PARTICLES, NUM_SEEDS = 3, 64, 8


def true_beats(corpus: Path, path: Path) -> np.ndarray:
    """The quarter notes of the chorale's score, at the times that its alignment gives them."""
    stem = corpus / "quartet" / "_".join(path.stem.split("_")[:2])
    time_s, score_s = np.loadtxt(f"{stem}.alignment.csv", delimiter=",", skiprows=1).T
    tempo = next(
        each.tempo for each in mido.MidiFile(f"{stem}.score.mid") if each.type == "set_tempo"
    )
    beats = score_s / (tempo / 1e6)
    return np.interp(np.arange(np.ceil(beats[0] - 0.01), beats[-1] + 0.01), beats, time_s)


def beat_scores(truth_s: np.ndarray, found_s: np.ndarray) -> list[float]:
    """Beat F, and the best of it at the written tempo, at twice that, and at half."""
    doubled = np.sort(np.append(truth_s, (truth_s[1:] + truth_s[:-1]) / 2))
    levels = truth_s, doubled, truth_s[::2], truth_s[1::2]
    scores = [mir_eval.beat.f_measure(level, found_s) for level in levels]
    return [scores[0], max(scores)]


def accuracy(corpus: Path) -> None:
    """By the recipe of the model's page, once compiled."""
    columns = "frame F / note F", "beat F / at any level", "times real time, in CPU time"
    print_row("`performance`", *columns, header=True)
    model = performance.Model()
    for name, count in FILES.items():
        files, scores, beats, speeds = recordings(corpus, name)[:count], [], [], []
        jaxtrans.transcribe(files[0][0], model=model, end_s=2)
        for path, truth in files:
            started = time.process_time()
            data = model.prepare(path)
            found = model.notes(performance.decode(model, data), data)
            speeds.append(found.duration_s / (time.process_time() - started))
            scores.append(jaxtrans.evaluate(truth, found))
            beats.append(beat_scores(true_beats(corpus, path), found.posterior["beat_time_s"]))
            print_row(
                path.stem, mean_scores(scores[-1:], ["frame_f", "note_f"]), beats[-1], speeds[-1:]
            )
        notes = mean_scores(scores, ["frame_f", "note_f"])
        print_row(name, notes, np.mean(beats, axis=0), [np.median(speeds)])


def evidence(corpus: Path) -> None:
    """The standard deviation over seeds, on the start of each of the first solos."""
    print_row("`performance`", "standard deviation of the log evidence", header=True)
    model = performance.Model()
    for path, _ in recordings(corpus, "solo")[: FILES["solo"]]:
        audio, rate = soundfile.read(path)
        data, keys = (
            model.prepare(audio[: EXCERPT_S * rate], rate),
            map(jax.random.key, range(NUM_SEEDS)),
        )
        runs = [performance.particle_filter(model, data, key, NUM_PARTICLES) for key in keys]
        print_row(path.stem, [np.std([run.log_evidence for run in runs], ddof=1)])


if __name__ == "__main__":
    benchmarks = {each.__name__: each for each in (accuracy, evidence)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("what", choices=benchmarks)
    arguments = parser.parse_args()
    benchmarks[arguments.what](arguments.corpus)
