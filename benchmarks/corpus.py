"""What the benchmarks share: the files of a set, and a Markdown table."""

import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

import jaxtrans
from jaxtrans import Transcription
from jaxtrans.tasks.evaluate import match_notes, merge_unisons

SETS = (
    "piano_close",
    "piano_room",
    "piano_grand",
    "guitar",
    "quartet",
    "duet",
    "trio",
    "solo",
    "voice",
)


def recordings(corpus: Path, name: str) -> list[tuple[Path, Transcription]]:
    """Each X.flac of a set, with the notes in X.notes.csv."""
    paths = sorted((corpus / name).glob("*.flac"))
    if not paths:
        raise SystemExit(f"{corpus / name} has no .flac files")
    return [(path, jaxtrans.load(path.with_suffix(".notes.csv"))) for path in paths]


def mean_scores(scores: Sequence[dict[str, float]], names: Sequence[str]) -> np.ndarray:
    return np.mean([[each[name] for name in names] for each in scores], axis=0)


def outcomes(truth: Transcription, found: Transcription) -> list[tuple[float, bool]]:
    """Each reported note's confidence, and whether it is right."""
    right = {index for _, index in match_notes(merge_unisons(truth.notes), found.notes)}
    return [(note.confidence, index in right) for index, note in enumerate(found)]


def calibration_error(pairs: list[tuple[float, bool]]) -> float:
    """The gap between confidence and accuracy in ten equal bins, weighted by their notes."""
    confidence, right = np.array(pairs).T
    bins = np.minimum(confidence * 10, 9).astype(int)
    return float(np.abs(np.bincount(bins, confidence - right)).sum() / len(pairs))


def seconds(run: Callable, *arguments: object, **options: object) -> float:
    started = time.perf_counter()
    run(*arguments, **options)
    return time.perf_counter() - started


def print_row(*cells: str | Iterable[float], header: bool = False) -> None:
    texts = [
        cell if isinstance(cell, str) else " / ".join(f"{v:.3f}" for v in cell) for cell in cells
    ]
    print("|", " | ".join(texts), "|", flush=True)
    if header:
        print("|---" * len(cells) + "|")
