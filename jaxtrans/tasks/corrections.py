"""The user's corrections: notes that are given, and notes that are ruled out.

A model infers the rest around them. These functions then enforce them, whatever the model did.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from jaxtrans.core.music.drums import DRUMS
from jaxtrans.core.music.note import Note
from jaxtrans.core.results.transcription import Transcription

_SAME_ONSET_S = 0.05  # the field's usual tolerance for two onsets to be one note's
_AT_THE_CUT_S = 0.1  # a note that was already sounding seems to start this soon after a cut


def in_excerpt(notes: Iterable[Note], start_s: float, end_s: float | None) -> tuple[Note, ...]:
    """The notes that sound in an excerpt, whole. With no excerpt, that is all of them."""
    first_s, last_s = start_s or -math.inf, math.inf if end_s is None else end_s
    return tuple(
        note
        for note in notes
        if (note.offset_s > first_s or note.onset_s >= first_s) and note.onset_s < last_s
    )


def as_heard(notes: Iterable[Note]) -> tuple[Note, ...]:
    """The notes as a model meets them: one that began before the audio starts with the audio."""
    return tuple(
        note if note.onset_s >= 0 else replace(note, onset_s=0.0)
        for note in notes
        if note.offset_s > 0 or note.onset_s >= 0
    )


def corrected(
    notes: Iterable[Note], given: Sequence[Note], ruled_out: Sequence[Note]
) -> list[Note]:
    """The given notes in place of the model's copies of them, and none that was ruled out."""
    spans_s = defaultdict(list)
    for note in (*given, *ruled_out):
        last_s = note.onset_s + _SAME_ONSET_S
        if note.onset_s < 0:
            last_s = max(last_s, min(note.offset_s, _AT_THE_CUT_S))
        spans_s[_key(note)].append((note.onset_s - _SAME_ONSET_S, last_s))

    def is_stated(note: Note) -> bool:
        return any(first_s <= note.onset_s <= last_s for first_s, last_s in spans_s[_key(note)])

    return [*given, *(note for note in notes if not is_stated(note))]


def _key(note: Note) -> tuple[int, bool]:
    """A drum's key is not the pitch of the same number."""
    return note.pitch, note.instrument == DRUMS


def on_recording_clock(
    found: Transcription, start_s: float, given: Sequence[Note] = ()
) -> Transcription:
    """Move an excerpt's result to the recording's clock, on which ``given`` already is.

    Subtracting a time and adding it again changes the last digits, so given notes get theirs back.
    """

    def identity(note: Note) -> tuple[Note, float, float | None]:
        return replace(note, instrument=""), note.cents, note.release_s

    originals = {identity(note.shifted(-start_s)): note for note in given}

    def moved(notes: Sequence[Note]) -> list[Note]:
        return [
            replace(originals.get(identity(n)) or n.shifted(start_s), instrument=n.instrument)
            for n in notes
        ]

    result = found.shifted(start_s)
    if not (start_s and given):
        return result
    return replace(result, notes=moved(found.notes), samples=[*map(moved, found.samples)])
