"""What differs between two files of notes, as changes that can be made to the sound."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from jaxtrans.core.errors import JaxtransError, warn
from jaxtrans.core.music.note import Note
from jaxtrans.models.separation.combs import is_stroke
from jaxtrans.models.separation.model import NoteChange

_SAME_TIME_S = 0.05  # the field's usual tolerance, which covers the rounding of any format
_FURTHEST_SEMITONES = 24


def find_changes(before: Sequence[Note], after: Sequence[Note]) -> list[NoteChange | None]:
    """For each note of ``before``, what becomes of it, or None. Both are in order of onset."""
    if not before:
        raise JaxtransError("--before has no notes")
    changes: list[NoteChange | None] = [NoteChange(0.0, 0)] * len(before)
    resized = []
    for index, new in _pairs(before, after):
        old = before[index]
        if abs(semitones := new.pitch - old.pitch) > _FURTHEST_SEMITONES:
            raise JaxtransError(
                f"{_described(old)} would become {new.pitch}, "
                f"but a note can move by at most {_FURTHEST_SEMITONES} semitones"
            )
        if semitones and is_stroke(old):
            raise JaxtransError(f"{_described(old)} is a drum, which cannot become another")
        gain = (new.velocity / old.velocity) ** 2  # velocity goes as the root of sound pressure
        changes[index] = NoteChange(gain, semitones) if semitones or gain != 1 else None
        if min(abs(new.offset_s - old.offset_s), abs(new.key_up_s - old.key_up_s)) > _SAME_TIME_S:
            resized.append(old)
    if resized:
        warn(f"edit keeps the length of every note, as of {_described(resized[0])}")
    return changes


def _pairs(before: Sequence[Note], after: Sequence[Note]) -> list[tuple[int, Note]]:
    """Each note of ``after`` with its original. Notes that start together are matched at once."""
    onsets_s = np.array([note.onset_s for note in (*before, *after)])
    order, pairs = np.argsort(onsets_s, kind="stable"), []
    for group in np.split(order, 1 + np.flatnonzero(np.diff(onsets_s[order]) > _SAME_TIME_S)):
        olds = [int(n) for n in group if n < len(before)]
        news = [after[n - len(before)] for n in group if n >= len(before)]
        costs = np.reshape(
            [_cost(before[o], n) for n in news for o in olds], (len(news), len(olds))
        )
        matched = dict(zip(*linear_sum_assignment(costs), strict=True))
        for row, new in enumerate(news):
            if row not in matched or not _together(before[olds[matched[row]]], new):
                raise JaxtransError(
                    f"--after has {_described(new)}, which is no note of --before. A note can be "
                    "taken out or given another pitch or velocity, but not added or moved in time"
                )
            pairs.append((olds[matched[row]], new))
    return pairs


def _cost(old: Note, new: Note) -> float:
    """Fewest changes of part, then of pitch; then the nearest times, pitches and velocities."""
    if not _together(old, new):
        return 1e6
    apart_s = abs(old.onset_s - new.onset_s) + min(1, abs(old.key_up_s - new.key_up_s))
    near = 10 * apart_s + abs(old.pitch - new.pitch) / 12 + abs(old.velocity - new.velocity) / 127
    return 200 * (old.instrument != new.instrument) + 100 * (old.pitch != new.pitch) + near


def _together(old: Note, new: Note) -> bool:
    return abs(old.onset_s - new.onset_s) <= _SAME_TIME_S


def _described(note: Note) -> str:
    return f"pitch {note.pitch} at {note.onset_s:.2f} s"
