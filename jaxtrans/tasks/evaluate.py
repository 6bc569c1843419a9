"""Score a transcription against a reference."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.optimize import linear_sum_assignment

from jaxtrans.audio.sources.source import EXTENSIONS
from jaxtrans.core.errors import JaxtransError, warn
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import pitch_to_hz
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.dispatch import Notes, as_transcription, notes_files

ONSET_TOLERANCE_S = 0.05
_SHORTEST_S = 1e-6  # mir_eval refuses a note of no length
_FRAME_S = 0.01


def evaluate(reference: Notes, estimate: Notes, *, model: str | None = None) -> dict[str, float]:
    """Note, frame and part scores of ``estimate``. docs/commands.md defines each.

    >>> jaxtrans.evaluate("tune.mid", jaxtrans.transcribe("take.wav"))["note_f"]

    Each argument is a ``Transcription`` or a path to notes. Given two folders, files are paired by
    stem and the scores are means over the references. A missing estimate scores as an empty one.
    With ``model``, the estimate is audio, or a folder of it, and that model transcribes it first.
    """
    folders = [
        Path(n)
        for n in (reference, estimate)
        if not isinstance(n, Transcription) and Path(n).is_dir()
    ]
    if len(folders) == 2:
        return _evaluate_folders(folders[0], folders[1], model)
    if folders:
        raise JaxtransError(f"{folders[0]} is a folder; give two folders or two files")
    if model is not None and not isinstance(estimate, Transcription):
        from jaxtrans.tasks.transcribe import transcribe  # it loads JAX

        estimate = transcribe(estimate, model=model)
    truth, found = as_transcription(reference), as_transcription(estimate)
    scores = _note_scores(truth, found) | _frame_scores(truth, found)
    return scores | _part_scores(truth, found)


def _evaluate_folders(reference: Path, estimate: Path, model: str | None) -> dict[str, float]:
    truths, results = notes_files(reference), notes_files(estimate)
    if model is not None:
        results = {p.stem: p for p in sorted(estimate.iterdir()) if p.suffix.lower() in EXTENSIONS}
    if not truths.keys() & results.keys():
        raise JaxtransError(f"no file in {estimate} shares its stem with one in {reference}")
    if missing := sorted(truths.keys() - results.keys()):
        message = f"{estimate} has no notes for {', '.join(missing)}; scored as empty"
        warn(message, stacklevel=3)
    each = [
        evaluate(path, results.get(stem, Transcription()), model=model)
        for stem, path in truths.items()
    ]
    return {name: float(np.mean([scores[name] for scores in each])) for name in each[0]}


def match_notes(
    truth: Sequence[Note], found: Sequence[Note], *, offsets: bool = False
) -> list[tuple[int, int]]:
    """mir_eval's largest one-to-one matching, as (index in ``truth``, index in ``found``) pairs.

    Its tables grow with the square of the notes, so it is given a stretch of nearby ones at a time.
    """
    from mir_eval.transcription import match_notes as match  # it takes a second to load

    tables = [_table(truth), _table(found)]
    pairs = []
    for ours, theirs in _stretches(*tables):
        a, b = tables[0][ours], tables[1][theirs]
        matched = match(
            *(a[:, :2], pitch_to_hz(a[:, 2]), b[:, :2], pitch_to_hz(b[:, 2])),
            onset_tolerance=ONSET_TOLERANCE_S,
            offset_ratio=0.2 if offsets else None,
        )
        pairs += [(int(ours[i]), int(theirs[j])) for i, j in matched]
    return pairs


def merge_unisons(notes: Sequence[Note]) -> list[Note]:
    """Two parts that start one pitch together make one sound, and count as one note."""
    merged: list[Note] = []
    latest: dict[int, int] = {}
    for note in sorted(notes):
        before = merged[latest[note.pitch]] if note.pitch in latest else None
        if (
            before is not None
            and note.onset_s - before.onset_s < ONSET_TOLERANCE_S
            and note.instrument != before.instrument
        ):
            merged[latest[note.pitch]] = replace(
                before, offset_s=max(before.offset_s, note.offset_s)
            )
        else:
            latest[note.pitch] = len(merged)
            merged.append(note)
    return merged


def _table(notes: Sequence[Note]) -> Float[np.ndarray, "note 3"]:
    """Onset, offset and pitch. A steady bend is part of the pitch, as in a fractional label."""
    rows = [
        (
            max(n.onset_s, 0),
            max(n.offset_s, max(n.onset_s, 0) + _SHORTEST_S),
            n.pitch + (n.bends[0][1] / 100 if len(n.bends) == 1 else 0),
        )
        for n in notes
    ]
    return np.array(rows).reshape(-1, 3)


def _stretches(truth: np.ndarray, found: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Indices into both tables, in groups that no match can cross."""
    onsets_s = np.concatenate([truth[:, 0], found[:, 0]])
    order = np.argsort(onsets_s, kind="stable")
    gaps = np.flatnonzero(np.diff(onsets_s[order]) > 1.1 * ONSET_TOLERANCE_S) + 1
    cuts = gaps[np.flatnonzero(np.diff(gaps // 500, prepend=0))]
    groups = [(g[g < len(truth)], g[g >= len(truth)] - len(truth)) for g in np.split(order, cuts)]
    return [(ours, theirs) for ours, theirs in groups if len(ours) and len(theirs)]


def _note_scores(truth: Transcription, found: Transcription) -> dict[str, float]:
    ours, theirs = merge_unisons(truth.notes), merge_unisons(found.notes)
    scores: dict[str, float] = {}
    for name, offsets in (("note", False), ("note_offset", True)):
        hits = len(match_notes(ours, theirs, offsets=offsets))
        scores |= _precision_recall_f(name, hits, len(ours), len(theirs))
    return scores


def _frames(notes: Sequence[Note]) -> Int[np.ndarray, "note 2"]:
    times_s = np.reshape([(note.onset_s, note.offset_s) for note in notes], (-1, 2))
    return np.round(times_s / _FRAME_S).clip(0).astype(int)


def _roll(notes: Sequence[Note], edges: Int[np.ndarray, " edge"]) -> Bool[np.ndarray, "run 128"]:
    """A piano roll with one row for each run of equal frames, so that silence costs nothing."""
    roll = np.zeros((max(0, len(edges) - 1), 128), bool)
    for note, (first, last) in zip(notes, np.searchsorted(edges, _frames(notes)), strict=True):
        roll[first:last, note.pitch] = True
    return roll


def _frame_scores(truth: Transcription, found: Transcription) -> dict[str, float]:
    """On a 10 ms roll, with the errors split as by Poliner and Ellis (2007)."""
    edges = np.unique(_frames([*truth, *found]))
    ours, theirs = _roll(truth.notes, edges), _roll(found.notes, edges)
    true, reported, hits, either = (
        roll.sum(axis=1) * np.diff(edges) for roll in (ours, theirs, ours & theirs, ours | theirs)
    )
    errors = {
        "substitution_error": np.minimum(true, reported) - hits,
        "miss_error": np.maximum(true - reported, 0),
        "false_alarm_error": np.maximum(reported - true, 0),
        "total_error": np.maximum(true, reported) - hits,
    }
    return {
        **_precision_recall_f("frame", hits.sum(), true.sum(), reported.sum()),
        "frame_accuracy": float(hits.sum() / max(either.sum(), 1)),
        **{name: float(count.sum() / max(true.sum(), 1)) for name, count in errors.items()},
    }


def _part_scores(truth: Transcription, found: Transcription) -> dict[str, float]:
    """Grindlay and Ellis's, under the pairing of parts that shares the most frames."""
    ours, theirs = (
        [
            [n for n in notes if n.instrument == name]
            for name in sorted({n.instrument for n in notes})
        ]
        for notes in (truth, found)
    )
    edges = np.unique(_frames([*truth, *found]))
    rolls = [
        [np.packbits(_roll(part, edges), axis=1) for part in parts] for parts in (ours, theirs)
    ]

    def count(packed: np.ndarray) -> int:
        return int(np.bitwise_count(packed).sum(axis=1, dtype=int) @ np.diff(edges))

    shared = np.reshape(
        [count(a & b) for a in rolls[0] for b in rolls[1]], (len(ours), len(theirs))
    )
    pairs = linear_sum_assignment(shared, maximize=True)
    matched = [
        (ours[a][i], theirs[b][j])
        for a, b in zip(*pairs, strict=True)
        for i, j in match_notes(ours[a], theirs[b])
    ]
    cells = [sum(map(count, each)) for each in rolls]
    return {
        **_precision_recall_f("part_frame", shared[pairs].sum(), *cells),
        **_precision_recall_f("part_note", len(matched), len(truth), len(found)),
        "overlap_ratio": sum(_overlap(*pair) for pair in matched) / max(len(matched), 1),
    }


def _overlap(one: Note, other: Note) -> float:
    onsets_s = sorted((one.onset_s, other.onset_s))
    offsets_s = sorted((one.offset_s, other.offset_s))
    whole_s = offsets_s[1] - onsets_s[0]
    return max(0, offsets_s[0] - onsets_s[1]) / whole_s if whole_s else 1.0


def _precision_recall_f(name: str, hits: int, true: int, reported: int) -> dict[str, float]:
    return {
        f"{name}_precision": float(hits / max(reported, 1)),
        f"{name}_recall": float(hits / max(true, 1)),
        f"{name}_f": float(2 * hits / max(true + reported, 1)),
    }
