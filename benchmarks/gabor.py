"""The Gabor model on real chords and duets.

python benchmarks/gabor.py CORPUS accuracy|mixing|duets|speed
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import soundfile
from corpus import mean_scores, print_row, recordings
from gabor_chords import RATE_HZ, SECOND_SET, Mixture, mix
from numpyro.diagnostics import split_gelman_rubin

import jaxtrans

COUNTS = (1, 2, 3, 4)
SEEDS = 4


def chord_sets(corpus: Path) -> dict[str, list[Mixture]]:
    """`chords`, whose instruments chose the settings, and a second set that did not."""
    chords = [
        Mixture(soundfile.read(path)[0], [note.pitch for note in truth], [])
        for path, truth in recordings(corpus, "chords")
    ]
    return {"second": mix(corpus, SECOND_SET, np.repeat(COUNTS, 20), seed=0), "chords": chords}


def pitch_f(chord: Mixture, found: jaxtrans.Transcription) -> float:
    true, ours = set(chord.pitches), {note.pitch for note in found}
    return 2 * len(true & ours) / (len(true) + len(ours))


def residual_share(found: jaxtrans.Transcription) -> float:
    residual, audio = found.posterior["residual"], found.posterior["audio"].sum(axis=0)
    return np.sum(residual**2) / np.sum((residual + audio) ** 2)


def accuracy(corpus: Path) -> None:
    """With the number of notes unknown."""
    columns = "pitch F, K = 1 to 4", "mean", "log loss of K", "wrong over 0.9", "residual"
    print_row("set", *columns, "confidence / right, under 0.9", header=True)
    for name, chords in chord_sets(corpus).items():
        pairs = [(chord, jaxtrans.chord(chord.audio, RATE_HZ)) for chord in chords]
        counts = np.array([len(chord.pitches) for chord in chords])
        scores = np.array([pitch_f(*pair) for pair in pairs])
        chances = [found.posterior["count"][len(chord.pitches)] for chord, found in pairs]
        notes = np.array(
            [(n.confidence, n.pitch in c.pitches) for c, found in pairs for n in found]
        )
        is_sure = notes[:, 0] > 0.9
        print_row(
            name,
            [scores[counts == count].mean() for count in COUNTS],
            [scores.mean()],
            [-np.log(chances).mean()],
            [1 - notes[is_sure, 1].mean()],
            [np.mean([residual_share(found) for _, found in pairs])],
            notes[~is_sure].mean(axis=0),
        )


def r_hats(runs: list[jaxtrans.Transcription]) -> np.ndarray:
    """For the lowest note, the next and so on: of its pitch, and the worse with its presence.

    Every chain of every run counts, so runs that report different notes fail.
    """
    cents, present = (np.concatenate([run.draws[n] for run in runs]) for n in ("cents", "present"))
    of_pitch = split_gelman_rubin(cents)
    return np.column_stack([of_pitch, np.fmax(of_pitch, split_gelman_rubin(1.0 * present))])


def mixing(corpus: Path) -> None:
    """With the number of notes given: every chord of four, and a fifth of all with four seeds."""
    print_row(
        "set", "pitch F, K = 4", "R-hat <= 1.1: pitch / and presence", "median ESS", header=True
    )
    for name, chords in chord_sets(corpus).items():
        scores, r_hat, ess = [], [], []
        for index, chord in enumerate(chords):
            count = len(chord.pitches)
            seeds = range(SEEDS if index % 5 == 0 else count == 4)
            runs = [jaxtrans.chord(chord.audio, RATE_HZ, notes=count, seed=seed) for seed in seeds]
            if count == 4:
                scores.append(pitch_f(chord, runs[0]))
            if len(runs) == SEEDS:
                r_hat += list(r_hats(runs))
                ess += list(runs[0].posterior["ess"])
        converged = np.mean(np.array(r_hat) <= 1.1, axis=0)
        print_row(name, [np.mean(scores)], converged, [np.median(ess)])


def duets(corpus: Path) -> None:
    pieces, scores = recordings(corpus, "duet")[:2], []
    for path, truth in pieces:
        started = time.process_time()
        found = jaxtrans.transcribe(path, model="gabor")
        scores.append(jaxtrans.evaluate(truth, found))
    print_row("two duets: frame F / note F", mean_scores(scores, ["frame_f", "note_f"]))
    print_row("CPU time over length", [(time.process_time() - started) / found.duration_s])


def speed(corpus: Path) -> None:
    path = recordings(corpus, "chords")[-1][0]
    for run in ("first", "compiled", "compiled"):
        started = time.process_time()
        jaxtrans.chord(path)
        print_row(f"a chord of four, {run}, CPU s", [time.process_time() - started])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = {each.__name__: each for each in (accuracy, mixing, duets, speed)}
    tables[sys.argv[2]](Path(sys.argv[1]))
