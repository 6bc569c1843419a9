"""The accuracy of the two models of the waveform on real recordings.

python benchmarks/oscillator.py CORPUS pitch [SET ...]
python benchmarks/oscillator.py CORPUS transcribe
python benchmarks/oscillator.py CORPUS recipe
python benchmarks/oscillator.py CORPUS performance
"""

import argparse
import time
from pathlib import Path

import mir_eval
import numpy as np
import soundfile
from corpus import mean_scores, print_row, recordings

import jaxtrans
from jaxtrans import oscillator

MELODIES = ("singing", "flute", "voice_pitch", "voice", "solo")


def melody_scores(path: Path) -> list[float]:
    """NaN where the file has no truth of that kind."""
    melody, measures, scores = jaxtrans.pitch(path), mir_eval.melody, [np.nan] * 4
    if (contour := path.with_suffix(".f0.csv")).exists():
        true = np.loadtxt(contour, delimiter=",", skiprows=1).T
        aligned = measures.to_cent_voicing(*true, *melody.contour[:2])
        scores[0] = measures.raw_pitch_accuracy(*aligned)
        scores[1] = measures.raw_pitch_accuracy(*aligned, cent_tolerance=10)
        scores[2] = measures.overall_accuracy(*aligned)
    if (notes := path.with_suffix(".notes.csv")).exists():
        scores[3] = jaxtrans.evaluate(jaxtrans.load(notes), melody.transcription)["note_f"]
    return scores


def share_right(path: Path) -> float:
    """Of the voiced frames in the first second of a single note, which is named by its pitch."""
    audio, rate = soundfile.read(path)
    hz = jaxtrans.pitch(audio[:rate], rate).contour.f0_hz
    errors = np.abs(mir_eval.util.hz_to_midi(hz[hz > 0]) - int(path.stem[:3]))
    return np.sum(errors < 0.5) / max(1, len(errors))


def pitch(corpus: Path, names: list[str]) -> None:
    """The name ``bass`` stands for the single notes from MIDI 28 to 42."""
    print_row("`pitch`", "50 cents / 10 cents / overall / note F", header=True)
    for name in names or MELODIES:
        if name == "bass":
            bass = [
                path for path in corpus.glob("notes/*/*.flac") if 28 <= int(path.stem[:3]) <= 42
            ]
            print_row(f"{len(bass)} bass notes", [np.mean([share_right(path) for path in bass])])
        else:
            paths = sorted((corpus / name).glob("*.flac"))
            print_row(name, np.mean([melody_scores(path) for path in paths], axis=0))


def transcribe(corpus: Path, names: list[str]) -> None:
    print_row("`oscillator`", "frame F / note F", header=True)
    for name in names or ("duet", "quartet"):
        scores = [
            jaxtrans.evaluate(truth, jaxtrans.transcribe(path, model="oscillator"))
            for path, truth in recordings(corpus, name)
        ]
        print_row(name, mean_scores(scores, ["frame_f", "note_f"]))


def recipe(corpus: Path, names: list[str]) -> None:
    """``best_path`` and ``notes``, on the recordings whose notes all lie in the model's range."""
    model = oscillator.Model(lowest_pitch=48, highest_pitch=84)
    print_row("`best_path`", "frame F / note F", header=True)
    for name in names or ("solo",):
        scores = []
        for path, truth in recordings(corpus, name):
            if all(model.lowest_pitch <= note.pitch <= model.highest_pitch for note in truth):
                data = model.prepare(path)
                found = model.notes(oscillator.best_path(model, data, keep=8).latents, data)
                scores.append(jaxtrans.evaluate(truth, found))
        print_row(f"{len(scores)} of {name}", mean_scores(scores, ["frame_f", "note_f"]))


def performance(corpus: Path, names: list[str]) -> None:
    """On the first four files of a set, once compiled."""
    print_row("`performance`", "frame F / note F", "times real time / in CPU time", header=True)
    for name in names or ("solo",):
        files, scores = recordings(corpus, name)[:4], []
        jaxtrans.transcribe(files[0][0], model="performance", end_s=2)
        for path, truth in files:
            started = np.array([time.perf_counter(), time.process_time()])
            found = jaxtrans.transcribe(path, model="performance")
            speeds = found.duration_s / ([time.perf_counter(), time.process_time()] - started)
            scores.append(jaxtrans.evaluate(truth, found))
            print_row(path.stem, mean_scores(scores[-1:], ["frame_f", "note_f"]), speeds)
        print_row(name, mean_scores(scores, ["frame_f", "note_f"]), "")


if __name__ == "__main__":
    benchmarks = {each.__name__: each for each in (pitch, transcribe, recipe, performance)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("what", choices=benchmarks)
    parser.add_argument("sets", nargs="*")
    arguments = parser.parse_args()
    benchmarks[arguments.what](arguments.corpus, arguments.sets)
