"""Score following.

python benchmarks/following.py CORPUS accuracy|jumps|splices|speed [SET...]
"""

import sys
from pathlib import Path

import numpy as np
import soundfile
from corpus import print_row, recordings, seconds
from scipy.spatial.distance import cdist

import jaxtrans
from jaxtrans import Note, Transcription
from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import bin_pitches
from jaxtrans.formats.dispatch import as_transcription, is_notes

HOP_S = 0.04
SPLICE_S = 6  # how long each piece of a spliced recording plays
SETS = "tempo", "quartet", "piano_close", "piano_room", "piano_grand", "guitar"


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


def accuracy(corpus: Path, *names: str) -> None:
    print_row("within 100 / 300 ms", "causal", "offline", "chroma DTW", header=True)
    ways = (
        lambda played, score: jaxtrans.follow(played, score=score)[:2],
        lambda played, score: jaxtrans.follow(played, score=score, offline=True)[:2],
        dtw,
    )
    for name in names or SETS:
        every = pieces(corpus, name) or warped_labels(corpus, name)
        print_row(name, *(np.mean([within(t, *way(p, s)) for p, s, t in every], 0) for way in ways))


def jumps(corpus: Path) -> None:
    """The share of true positions that are matched within 0.3 s of the score."""
    print_row("player", "causal", "offline", header=True)
    for score in sorted(corpus.glob("cases/follow/*.score.*")):
        played = score.with_suffix("").with_suffix(".mid")
        time_s, score_s = table(played, "alignment")
        shares = []
        for offline in (False, True):
            found = jaxtrans.follow(played, score=score, offline=offline)
            at = np.searchsorted(found.time_s, time_s + 0.05).clip(max=len(found.time_s) - 1)
            shares.append([np.mean(np.abs(found.score_s[at] - score_s) <= 0.3)])
        print_row(played.stem, *shares)


def spliced(played: Path, score: Path | Transcription, truth: np.ndarray) -> list[float]:
    """For a late start, a skip and a return: the share of frames within 0.5 s, from 3 s after."""
    audio, rate = soundfile.read(played, dtype="float32")
    starts_s = [4, min(len(audio) // rate, int(truth[0, -1])) - SPLICE_S, 1]
    cut = np.concatenate([audio[start * rate :][: SPLICE_S * rate] for start in starts_s])
    time_s, score_s, _ = jaxtrans.follow(cut, rate, score=score)
    piece, into_s = np.divmod(time_s, SPLICE_S)
    true_s = np.interp(np.take(starts_s, piece.astype(int), mode="clip") + into_s, *truth)
    right = np.abs(score_s - true_s) < 0.5
    return [right[(piece == n) & (into_s > 3)].mean() for n in range(len(starts_s))]


def splices(corpus: Path, *names: str) -> None:
    print_row("from audio", "late start / skip / return", header=True)
    for name in names or SETS[2:]:
        print_row(name, np.mean([spliced(*each) for each in warped_labels(corpus, name)], axis=0))


def speed(corpus: Path) -> None:
    """On the first file of a set, once compiled."""
    print_row("work", "times real time", header=True)
    for name in ("tempo", "quartet"):
        played, score, _ = pieces(corpus, name)[0]
        length_s = (
            jaxtrans.load(played).duration_s if name == "tempo" else soundfile.info(played).duration
        )
        jaxtrans.follow(played, score=score)
        print_row(f"follow, {name}", [length_s / seconds(jaxtrans.follow, played, score=score)])


if __name__ == "__main__":
    run = {"accuracy": accuracy, "jumps": jumps, "splices": splices, "speed": speed}[sys.argv[2]]
    run(Path(sys.argv[1]), *sys.argv[3:])
