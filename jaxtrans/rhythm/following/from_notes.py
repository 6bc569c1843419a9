"""Following a score, from notes as they are played."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxtrans.core.music.note import Note
from jaxtrans.rhythm.following.pointer import Chords, Guesses, Scout, Step

_REACH = 12  # chords that one note can move on by
# Log chances, and log densities in time and pitch, for a note:
_MISSING = -2.5  # for one written note; several in a row cost less each
_DUE, _LATE = 2.0, -8.0  # it belongs to the chord being played; and for each second since that
_WRONG, _EXTRA, _ORNAMENT = -6.5, -6.0, -3.0
_AFTER_PAUSE = -3.0  # for each nat of seconds of silence before such a note, beyond one second
_JUMP, _LATE_START = -19.0, -6.0  # it is somewhere else in the score
_OTHER_MUSIC = -1.5  # what the beam gains from a note when the score is the wrong one
_MEMORY, _TOGETHER_S = 0.9, 0.05  # the scout's decay at a note; a chord's spread
_LOOK_AHEAD = 16  # notes that say where a jump lands, when the whole performance is known


class NoteFollower:
    """A note is one that is due, an extra one, or the first of a later chord or of a jump."""

    def __init__(self, chords: Chords) -> None:
        self.chords, self._guesses = chords, Guesses.waiting()
        # The pitches not yet played: of each guess's chord, and of the last few.
        self._due = np.zeros((1, 2, 128), bool)
        self._written = np.cumsum(chords.struck.sum(axis=1))
        self._fits = np.where(chords.struck.T, 0, _WRONG / 2).astype(np.float32)  # by pitch
        self._scout, self._last_s = Scout(len(chords.time_s), _MEMORY), -np.inf

    def update(self, note: Note, promise: Float[np.ndarray, " chord"] | None = None) -> Step:
        """Take the next note. ``promise`` replaces the scout's view of where it may be."""
        chords, guesses, due = self.chords, self._guesses, self._due
        time_s, pitch = note.onset_s, note.pitch
        beside = chords.held[guesses.chord, max(0, pitch - 2) : pitch + 3].any(axis=1)
        on_time = np.maximum(_DUE + _LATE * (time_s - guesses.since_s), _ORNAMENT + 1)
        fit = np.where(beside, _ORNAMENT, _EXTRA)
        fit = np.where(due[:, 1, pitch], np.maximum(on_time - 1, fit), fit)
        fit += (guesses.chord > 0) * _AFTER_PAUSE * np.log(np.clip(time_s - self._last_s, 1, 10))
        stayed = guesses.weighed(np.where(due[:, 0, pitch], on_time, fit))

        parent, ahead = guesses.onward(chords, _REACH)
        before = guesses.at(parent)
        moved = before.moved(chords, before.chord + ahead + 1, time_s)
        skipped = self._written[moved.chord - 1] - self._written[before.chord]
        fit = _MISSING * (due[:, 0].sum(axis=1)[parent] + skipped) ** 0.7
        moved = moved.weighed(fit + np.where(chords.struck[moved.chord, pitch], 0, _WRONG))
        passed = due[parent, 0] | (ahead > 0)[:, None] & chords.struck[moved.chord - 1]

        # Offline, a late start costs more, or it would be chosen in place of an early jump.
        late_start = _LATE_START if promise is None else 1.2 * _JUMP
        if promise is None:
            promise = self._scout.update(self._fits[pitch], _stay(time_s - self._last_s))
        jumped = guesses.jumped(chords, np.where(chords.struck[:, pitch], promise, -np.inf), time_s)
        jumped = jumped.weighed(_JUMP if guesses.chord[0] else late_start)
        landed = chords.struck[jumped.chord]

        every = stayed.joined(moved).joined(jumped)
        kept = every.best(2 * every.chord + (every.since_s == time_s))
        fresh = np.stack([np.r_[chords.struck[moved.chord], landed], np.r_[passed, landed]], axis=1)
        self._guesses, self._due, self._last_s = every.at(kept), np.r_[due, fresh][kept], time_s
        self._due[:, :, pitch] = False
        origins = np.r_[np.arange(len(due)), parent, np.zeros(len(landed), int)]
        gain = self._guesses.log_weight[0] - guesses.log_weight[0]
        return Step(time_s, self._guesses, origins[kept], gain - _OTHER_MUSIC)

    def update_all(self, notes: Sequence[Note]) -> Iterator[Step]:
        """With the scout reading backwards from later notes, so that no jump is found late."""
        for first in range(0, len(notes), 4 * _LOOK_AHEAD):
            own = notes[first : first + 4 * _LOOK_AHEAD]
            scout, next_s, promises = Scout(len(self.chords.time_s), _MEMORY), np.inf, []
            for note in reversed(notes[first : first + 5 * _LOOK_AHEAD]):
                promise = scout.update(self._fits[note.pitch, ::-1], _stay(next_s - note.onset_s))
                promises.append(promise[::-1])
                next_s = note.onset_s
            yield from map(self.update, own, promises[::-1])


def _stay(gap_s: float) -> float:
    """The log odds that two notes so far apart are of one chord."""
    return 3.0 if gap_s < _TOGETHER_S else -3.0
