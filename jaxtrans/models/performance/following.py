"""Following a score, from notes as they are played or from audio frame by frame."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.loudness import COMPRESSION, WINDOW, emphasis
from jaxtrans.core.note import Note
from jaxtrans.core.pitch import HIGHEST_KEY, LOWEST_KEY
from jaxtrans.models.performance.pointer import Chords, Guesses, Step
from jaxtrans.priors.templates import harmonic_combs, normalised

_BEAM = 48
_REACH = 12  # chords that one note can move on by
# Log chances, and log densities in time and pitch, for a note:
_MISSING = -2.5
_DUE = 2.0  # it belongs to the chord that is being played
_WRONG, _EXTRA, _ORNAMENT = -6.5, -6.0, -3.0
# For a frame of audio: the counts that its spectrum is worth, and that a rise in it is.
_SPECTRUM, _ATTACK = 6.0, 20.0


def hear_notes(chords: Chords, notes: Sequence[Note]) -> Iterator[Step]:
    """A note is one that is due, an extra one, or the first of a later chord."""
    guesses, due = Guesses.waiting(), np.zeros((1, 2, 128), bool)  # of this chord, and the last few
    written, final = np.cumsum(chords.struck.sum(axis=1)), len(chords.time_s) - 1
    for note in notes:
        time_s, pitch, count = note.onset_s, note.pitch, len(due)
        beside = chords.held[guesses.chord, max(0, pitch - 2) : pitch + 3].any(axis=1)
        on_time = np.maximum(_DUE - 8 * (time_s - guesses.since_s), _ORNAMENT + 1)
        fit = np.where(beside, _ORNAMENT, _EXTRA)
        fit = np.where(due[:, 1, pitch], np.maximum(on_time - 1, fit), fit)
        fit = np.where(due[:, 0, pitch], on_time, fit)
        stayed = guesses._replace(log_weight=guesses.log_weight + fit)

        parent, ahead = np.nonzero(guesses.chord[:, None] + np.arange(_REACH) < final)
        before = guesses.at(parent)
        moved = before.moved(chords, before.chord + ahead + 1, time_s)
        missing = due[parent, 0].sum(axis=1) + written[moved.chord - 1] - written[before.chord]
        fit = _MISSING * missing**0.7 + np.where(chords.struck[moved.chord, pitch], 0, _WRONG)
        passed = due[parent, 0] | (ahead > 0)[:, None] & chords.struck[moved.chord - 1]
        fresh = np.stack([chords.struck[moved.chord], passed], axis=1)

        every = stayed.joined(moved._replace(log_weight=moved.log_weight + fit))
        kept = every.best(2 * every.chord + (every.since_s == time_s), _BEAM)
        guesses, due = every.at(kept), np.concatenate([due, fresh])[kept]
        due[:, :, pitch] = False
        yield Step(time_s, guesses, np.r_[np.arange(count), parent][kept])


def hear_audio(
    chords: Chords, frames: Iterable[tuple[float, Float[np.ndarray, " bin"]]], hop_s: float
) -> Iterator[Step]:
    """Each frame is scored by the notes held, and its rise by those struck, at any level."""
    combs = normalised((harmonic_combs(WINDOW) * emphasis()) ** COMPRESSION)
    flat = normalised(combs[12:72].mean(axis=0))
    held, struck = (
        np.log(
            0.9 * normalised(roll[:, LOWEST_KEY : HIGHEST_KEY + 1] @ combs + 1e-6 * flat) / flat
            + 0.1
        )
        for roll in (chords.held, chords.struck)
    )
    guesses, final, loudest = Guesses.waiting(), len(chords.time_s) - 1, 1e-9
    recent, in_tune = np.zeros((3, len(flat))), np.zeros(3)
    for time_s, counts in frames:
        loudest = max(0.999 * loudest, counts.sum())
        in_tune += (counts**2).reshape(-1, 3).sum(axis=0) / loudest**2
        counts = np.roll(counts, 1 - in_tune.argmax())  # to the third of a semitone
        scale = counts.sum() + 0.2 * loudest
        rise, recent = np.maximum(counts - recent.max(axis=0), 0), np.vstack([counts, recent[:-1]])

        count = len(guesses.chord)
        parent, ahead = np.nonzero(guesses.chord[:, None] + np.arange(3) < final)
        before = guesses.at(parent)
        moved = before.moved(chords, before.chord + ahead + 1, time_s)
        # A guess's weight holds its chance of having waited this long, which its move replaces.
        waited = guesses.log_survival(chords, time_s - hop_s)
        fit = np.log(hop_s) + 2 * _MISSING * ahead - waited[parent]
        fit += _ATTACK * struck[moved.chord] @ rise / scale
        stayed = guesses.log_weight + guesses.log_survival(chords, time_s) - waited
        every = guesses._replace(log_weight=stayed).joined(
            moved._replace(log_weight=moved.log_weight + fit)
        )
        fits = _SPECTRUM * held[every.chord] @ counts / scale
        every = every._replace(log_weight=every.log_weight + fits)
        kept = every.best(every.chord + 1j * (every.since_s // (3 * hop_s)), _BEAM)
        guesses = every.at(kept)
        yield Step(time_s, guesses, np.r_[np.arange(count), parent][kept])
