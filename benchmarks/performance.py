"""Beats, score following and the particle filter.

python benchmarks/performance.py CORPUS accuracy|speed
"""

import sys
from pathlib import Path

import mir_eval
import numpy as np
import soundfile
from corpus import mean_scores, print_row, recordings, seconds
from scipy.spatial.distance import cdist

import jaxtrans
from jaxtrans import Note, Transcription
from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import bin_pitches
from jaxtrans.formats.dispatch import as_transcription, is_notes

HOP_S = 0.04


def pieces(corpus: Path, name: str) -> list[tuple[Path, Path, np.ndarray]]:
    """Each performance, its score and their true alignment."""
    stems = [p.with_suffix("").with_suffix("") for p in sorted((corpus / name).glob("*.score.mid"))]
    played = ".mid" if name == "tempo" else ".flac"
    return [
        (s.with_suffix(played), s.with_suffix(".score.mid"), table(s, "alignment")) for s in stems
    ]


def warped_labels(corpus: Path, name: str) -> list[tuple[Path, Transcription, np.ndarray]]:
    """Recordings that have no score get their own labels, at a tempo that swings, with no pedal."""

    def warp(time_s: np.ndarray) -> np.ndarray:
        return 1.15 * time_s + 0.5 * np.sin(time_s / 2)

    every = []
    for path, truth in recordings(corpus, name):
        notes = [note for note in truth if note.onset_s > 0]
        onsets_s = np.array([note.onset_s for note in notes])
        chords_s = onsets_s[np.diff(onsets_s, prepend=-1) > 0.04]
        starts_s = chords_s[np.searchsorted(chords_s, onsets_s, "right") - 1]
        score = [
            Note(warp(start_s), warp(min(note.offset_s, note.onset_s + 0.5)), note.pitch)
            for note, start_s in zip(notes, starts_s, strict=True)
        ]
        every.append((path, Transcription(score), np.stack([chords_s, warp(chords_s)])))
    return every


def table(path: Path, kind: str) -> np.ndarray:
    return np.loadtxt(path.with_suffix(f".{kind}.csv"), delimiter=",", skiprows=1).T


def within(truth: np.ndarray, time_s: np.ndarray, score_s: np.ndarray) -> list[float]:
    """By when each true position is first reached."""
    reached = np.searchsorted(np.maximum.accumulate(score_s), truth[1] - 1e-3)
    errors_s = np.abs(time_s[reached.clip(max=len(time_s) - 1)] - truth[0])
    return [np.mean(errors_s <= 0.1), np.mean(errors_s <= 0.3)]


def chroma(source: Path | Transcription) -> np.ndarray:
    if is_notes(source):
        frames, pitches = as_transcription(source).piano_roll(hop_s=HOP_S) > 0, np.arange(128)
    else:
        with Recording(source) as recording:
            frames, pitches = Analyser(recording, 640).whole() ** 2, bin_pitches().round()
    return frames @ (pitches[:, None] % 12 == np.arange(12)) + 0.01


def dtw(played: Path, score: Path | Transcription) -> tuple[np.ndarray, np.ndarray]:
    """Chroma DTW with cosine costs, free to end anywhere in the score."""
    costs = cdist(chroma(played), chroma(score), "cosine") + 0.05
    totals = np.cumsum(costs, axis=1)
    for row in range(1, len(costs)):
        above = np.minimum(totals[row - 1], np.r_[np.inf, totals[row - 1, :-1]])
        totals[row] += np.minimum.accumulate(above + costs[row] - totals[row])
    row = len(costs) - 1
    column = int((totals[-1] / (len(costs) + np.arange(costs.shape[1]))).argmin())
    path = []
    while row and column:
        path.append((row, column))
        row, column = min(
            (row - 1, column - 1), (row - 1, column), (row, column - 1), key=totals.__getitem__
        )
    return tuple(HOP_S * np.array(path[::-1]).T)


def beat_scores(played: Path, hinted: bool) -> list[float]:
    """The hint is the true median tempo, to the nearest ten and within the range allowed."""
    time_s, downbeat = table(played, "beats")
    bpm = max(30, round(60 / np.median(np.diff(time_s)), -1))
    found = jaxtrans.beats(played, bpm=bpm if hinted else None).beats
    pairs = (time_s, found.time_s), (time_s[downbeat > 0], found.time_s[found.downbeat])
    return [mir_eval.beat.f_measure(*pair) for pair in pairs]


def accuracy(corpus: Path) -> None:
    for hinted in (False, True):
        scores = [beat_scores(played, hinted) for played, _, _ in pieces(corpus, "tempo")]
        print_row("beat F / downbeat F" + ", with --bpm" * hinted, np.mean(scores, axis=0))
    print_row("within 100 / 300 ms", "causal", "offline", "chroma DTW", header=True)
    ways = (
        lambda played, score: jaxtrans.follow(played, score=score)[:2],
        lambda played, score: jaxtrans.follow(played, score=score, offline=True)[:2],
        dtw,
    )
    for name in ("tempo", "quartet", "piano_close", "piano_room", "piano_grand", "guitar"):
        every = pieces(corpus, name) or warped_labels(corpus, name)
        print_row(name, *(np.mean([within(t, *way(p, s)) for p, s, t in every], 0) for way in ways))
    scores = [
        jaxtrans.evaluate(truth, jaxtrans.transcribe(path, model="performance"))
        for path, truth in recordings(corpus, "solo")[:2]
    ]
    print_row("two solos, frame F / note F", mean_scores(scores, ["frame_f", "note_f"]))


def speed(corpus: Path) -> None:
    """On the first file of a set, once compiled."""
    print_row("work", "times real time", header=True)
    for name in ("tempo", "quartet"):
        played, score, _ = pieces(corpus, name)[0]
        length_s = (
            jaxtrans.load(played).duration_s if name == "tempo" else soundfile.info(played).duration
        )
        for run, options in ((jaxtrans.beats, {}), (jaxtrans.follow, {"score": score})):
            run(played, **options)
            print_row(f"{run.__name__}, {name}", [length_s / seconds(run, played, **options)])
    audio, rate = soundfile.read(recordings(corpus, "solo")[0][0])
    jaxtrans.transcribe(audio[:rate], rate, model="performance")
    print_row(
        "the particle filter",
        [10 / seconds(jaxtrans.transcribe, audio[: 10 * rate], rate, model="performance")],
    )


if __name__ == "__main__":
    {"accuracy": accuracy, "speed": speed}[sys.argv[2]](Path(sys.argv[1]))
