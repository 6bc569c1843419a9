"""The oscillator model on real recordings.

python benchmarks/oscillator.py CORPUS accuracy
python benchmarks/oscillator.py CORPUS speed --librosa PYTHON

PYTHON is the interpreter of a separate environment with librosa. Speed needs a quiet machine.
"""

import argparse
import subprocess
from pathlib import Path

import mir_eval
import numpy as np
import soundfile
from corpus import mean_scores, print_row, recordings, seconds

import jaxtrans

PYIN = """import sys, time, librosa
audio, _ = librosa.load(sys.argv[1], sr=16000, duration=20)
for part in (audio[:16000], audio):
    started = time.perf_counter()
    librosa.pyin(part, fmin=55, fmax=1400, sr=16000, frame_length=1024, hop_length=160)
print(time.perf_counter() - started)"""


def melody_scores(path: Path, truth: jaxtrans.Transcription) -> list[float]:
    melody, measures = jaxtrans.pitch(path), mir_eval.melody
    true = np.loadtxt(path.with_suffix(".f0.csv"), delimiter=",", skiprows=1).T
    aligned = measures.to_cent_voicing(*true, *melody.contour[:2])
    return [
        measures.raw_pitch_accuracy(*aligned),
        measures.raw_pitch_accuracy(*aligned, cent_tolerance=10),
        measures.overall_accuracy(*aligned),
        jaxtrans.evaluate(truth, melody.transcription)["note_f"],
    ]


def share_right(path: Path) -> float:
    """Of the voiced frames in the first second of a single note, which is named by its pitch."""
    audio, rate = soundfile.read(path)
    hz = jaxtrans.pitch(audio[:rate], rate).contour[1]
    errors = np.abs(mir_eval.util.hz_to_midi(hz[hz > 0]) - int(path.stem[:3]))
    return np.sum(errors < 0.5) / max(1, len(errors))


def accuracy(corpus: Path) -> None:
    print_row("`pitch`", "50 cents / 10 cents / overall / note F", header=True)
    for name in ("solo", "voice"):
        print_row(name, np.mean([melody_scores(*each) for each in recordings(corpus, name)], 0))
    bass = [path for path in corpus.glob("notes/*/*.flac") if 28 <= int(path.stem[:3]) <= 42]
    print_row(f"{len(bass)} bass notes", [np.mean([share_right(path) for path in bass])])
    print_row("`transcribe`", "frame F / note F", header=True)
    for name in ("duet", "quartet"):
        scores = [
            jaxtrans.evaluate(truth, jaxtrans.transcribe(path, model="oscillator"))
            for path, truth in recordings(corpus, name)
        ]
        print_row(name, mean_scores(scores, ["frame_f", "note_f"]))


def speed(corpus: Path, librosa: Path) -> None:
    """On the first 20 s of one file, once compiled."""
    solo, duet = (recordings(corpus, name)[0][0] for name in ("solo", "duet"))
    print_row("program", "seconds for 20 s", header=True)
    print_row("pYIN", [float(subprocess.check_output([librosa, "-c", PYIN, solo]))])
    for path, run in (
        (solo, jaxtrans.pitch),
        (duet, lambda *audio: jaxtrans.transcribe(*audio, model="oscillator")),
    ):
        audio, rate = soundfile.read(path)
        run(audio[: 2 * rate], rate)
        print_row(path.parent.name, [seconds(run, audio[: 20 * rate], rate)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("what", choices=["accuracy", "speed"])
    parser.add_argument("--librosa", type=Path)
    arguments = parser.parse_args()
    if arguments.what == "speed":
        speed(arguments.corpus, arguments.librosa)
    else:
        accuracy(arguments.corpus)
