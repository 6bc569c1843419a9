"""Following a score, from notes as they are played."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxtrans.core.note import Note
from jaxtrans.models.performance.pointer import Chords, Guesses, Step

_REACH = 12  # chords that one note can move on by
# Log chances, and log densities in time and pitch, for a note:
_MISSING = -2.5
_DUE = 2.0  # it belongs to the chord that is being played
_WRONG, _EXTRA, _ORNAMENT = -6.5, -6.0, -3.0


def hear_notes(chords: Chords, notes: Sequence[Note]) -> Iterator[Step]:
    """A note is one that is due, an extra one, or the first of a later chord."""
    guesses, due = Guesses.waiting(), np.zeros((1, 2, 128), bool)  # of this chord, and the last few
    written = np.cumsum(chords.struck.sum(axis=1))
    for note in notes:
        time_s, pitch, count = note.onset_s, note.pitch, len(due)
        beside = chords.held[guesses.chord, max(0, pitch - 2) : pitch + 3].any(axis=1)
        on_time = np.maximum(_DUE - 8 * (time_s - guesses.since_s), _ORNAMENT + 1)
        fit = np.where(beside, _ORNAMENT, _EXTRA)
        fit = np.where(due[:, 1, pitch], np.maximum(on_time - 1, fit), fit)
        fit = np.where(due[:, 0, pitch], on_time, fit)
        stayed = guesses.weighed(fit)

        parent, ahead = guesses.onward(chords, _REACH)
        before = guesses.at(parent)
        moved = before.moved(chords, before.chord + ahead + 1, time_s)
        missing = due[parent, 0].sum(axis=1) + written[moved.chord - 1] - written[before.chord]
        fit = _MISSING * missing**0.7 + np.where(chords.struck[moved.chord, pitch], 0, _WRONG)
        passed = due[parent, 0] | (ahead > 0)[:, None] & chords.struck[moved.chord - 1]
        fresh = np.stack([chords.struck[moved.chord], passed], axis=1)

        every = stayed.joined(moved.weighed(fit))
        kept = every.best(2 * every.chord + (every.since_s == time_s))
        guesses, due = every.at(kept), np.concatenate([due, fresh])[kept]
        due[:, :, pitch] = False
        yield Step(time_s, guesses, np.r_[np.arange(count), parent][kept])
