"""The parts of a song: a bass line, a lead voice, and the families that accompany them.

Sung and bass notes often start softly, or under a drum. So each line is first traced through the
steps in which it sounds, and the onsets that were found only divide it.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, PROBABILITY, Checked, numeric
from jaxtrans.core.music.instruments import TIMBRES, WINDS
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY
from jaxtrans.core.viterbi import viterbi
from jaxtrans.models.parts.ensemble import Timbres

LINES = {"bass": ("electric_bass",), "voice": ("voice",)}  # with their timbres
FAMILIES = {
    "guitar": ("guitar", "electric_guitar"),
    "piano": ("piano", "electric_piano", "vibraphone"),
    "organ": ("organ",),
    "strings": ("violin",),
    WINDS: ("flute", "oboe", "clarinet", "bassoon", "saxophone", "trumpet"),
}
_MEMBERSHIP = np.array([np.isin(TIMBRES, each) for each in FAMILIES.values()]).T
_LINE_TIMBRES = [TIMBRES.index(timbre) for (timbre,) in LINES.values()]
_CHORDAL = _MEMBERSHIP[:, :3].any(axis=1)
_REST = -1  # in place of a key
_VOTERS = np.r_[-12:0, 1:13]  # the notes before and after one, in order of onset


class SongRules(Checked):
    """How a recording is found to be a song, and how its notes are given to its parts.

    A field with two values has the bass's first, and then the voice's.

    >>> model = events.Model(song=events.SongRules(least_share=0.2))

    Attributes:
        least_accompanied: A line is a part if it is heard over chords for this share of the time.
        least_salience: A line rests where its chance of sounding is lower.
        change_cost: What a change of key must gain, in that chance summed over steps.
        same_onset_s: An onset this near the start of a traced note is that note's.
        shortest_s: A shorter traced note, in which no onset was found, is left out.
        least_timbre: A note that was found can be a line's if it has this chance of its timbre.
        least_share: An accompanying family with less of the accompaniment's notes is not there.
        vote_s: Notes that start about this near one another vote on each other's family,
        vote_semitones: if they are about this near in pitch.
    """

    least_accompanied: Any = numeric(np.array([0.25, 0.12]), PROBABILITY, (2,))
    least_salience: Any = numeric(np.array([0.3, 0.18]), PROBABILITY, (2,))
    change_cost: float = numeric(0.2, NONNEGATIVE)
    same_onset_s: float = numeric(0.1, NONNEGATIVE)
    shortest_s: float = numeric(0.1, NONNEGATIVE)
    least_timbre: float = numeric(0.1, PROBABILITY)
    least_share: float = numeric(0.1, PROBABILITY)
    vote_s: float = numeric(0.5, POSITIVE)
    vote_semitones: float = numeric(6.0, POSITIVE)


class Salience(NamedTuple):
    """The chance that each of ``LINES`` sounds each key, in steps of ``step_s``."""

    chances: Float[np.ndarray, "2 step key"]
    step_s: float

    def steps(self, note: Note) -> slice:
        first = max(round(note.onset_s / self.step_s), 0)
        return slice(first, max(round(note.offset_s / self.step_s), first + 1))


def lines_heard(
    rules: SongRules, salience: Salience, notes: Sequence[Note], timbres: Timbres
) -> list[str]:
    """Those of ``LINES`` that sound over chords. A reed or a low string alone can pass for one."""
    keys, strongest = salience.chances.argmax(axis=2), salience.chances.max(axis=2)
    sounding, accompanied = np.zeros(keys.shape[1], bool), np.zeros(keys.shape, bool)
    for note, timbre in zip(notes, timbres, strict=True):
        steps = salience.steps(note)
        sounding[steps] = True
        if timbre @ _CHORDAL + timbre[_LINE_TIMBRES[0]] > 0.5:
            accompanied[:, steps] |= abs(LOWEST_KEY + keys[:, steps] - note.pitch) > 1
    shares = np.sum(accompanied & (strongest > 0.5), axis=1) / max(sounding.sum(), 1)
    return [
        line for line, there in zip(LINES, shares >= rules.least_accompanied, strict=True) if there
    ]


def follow_line(
    rules: SongRules, line: str, salience: Salience, notes: Sequence[Note], timbres: Timbres
) -> tuple[list[Note], Bool[np.ndarray, " note"]]:
    """A line's notes, one at a time, and which of the given ``notes`` they take the place of."""
    index, step_s = list(LINES).index(line), salience.step_s
    own = salience.chances[index].astype(np.float32)
    # A pitch between two keys shares its chance between them, and the likelier key takes it all.
    beside = np.pad(own, ((0, 0), (1, 1)))
    chances = own + sum(each * (each < own) for each in (beside[:, 2:], beside[:, :-2]))
    path = _trace(chances - rules.least_salience[index], rules.change_cost)
    onsets_s, pitches = np.reshape([(n.onset_s, n.pitch) for n in notes], (-1, 2)).T
    velocity = round(np.median([note.velocity for note in notes] or [80]))
    edges = np.flatnonzero(np.diff(path, prepend=_REST, append=_REST))
    suited = timbres[:, _LINE_TIMBRES[index]]
    found, taken = list[Note](), np.zeros(len(notes), bool)
    for first, last in pairwise(edges):
        if (key := path[first]) == _REST:
            continue
        start_s, end_s = round(first * step_s, 4), round(last * step_s, 4)
        inside = (onsets_s > start_s - rules.same_onset_s) & (onsets_s < end_s - step_s)
        rows = np.flatnonzero(
            inside & ~taken & (pitches == LOWEST_KEY + key) & (suited > rules.least_timbre)
        )
        taken[rows], run = True, [notes[row] for row in rows.tolist()]
        unheard_s = (run[0].onset_s if run else end_s) - start_s
        if unheard_s > (rules.same_onset_s if run else rules.shortest_s):
            confidence = round(min(float(chances[first:last, key].mean()), 1.0), 4)
            run.insert(0, Note(start_s, end_s, LOWEST_KEY + key, velocity, "", confidence))
        found += [replace(note, offset_s=end_s, release_s=None) for note in run]
    # What is left with the line's timbre is its note if the line rests there, and else its echo.
    for row in np.flatnonzero(~taken & (suited > 0.5)).tolist():
        taken[row] = True
        if np.all(path[salience.steps(notes[row])] == _REST):
            found.append(notes[row])
    found.sort()
    ends_s = [*(note.onset_s for note in found[1:]), np.inf]
    ended = (replace(n, offset_s=min(n.offset_s, s)) for n, s in zip(found, ends_s, strict=False))
    return [note for note in ended if note.duration_s > 0], taken


def _trace(gains: Float[np.ndarray, "step key"], change_cost: float) -> Int[np.ndarray, " step"]:
    """The key of each step. A rest gains nothing."""
    keys = np.append(_REST, np.flatnonzero(gains.max(axis=0) > 0))
    fits = np.where(keys == _REST, 0, gains[:, keys])
    return keys[viterbi(fits, change_cost * (np.eye(len(keys)) - 1))]


def accompanists(rules: SongRules, notes: Sequence[Note], timbres: Timbres) -> list[str]:
    """Each note's family. ``notes`` are in order of onset."""
    onsets_s, pitches = np.reshape([(n.onset_s, n.pitch) for n in notes], (-1, 2)).T
    heard = timbres @ _MEMBERSHIP + 1e-6
    others = np.arange(len(notes))[:, None] + _VOTERS
    real, others = (others >= 0) & (others < len(notes)), others.clip(0, len(notes) - 1)
    distance = abs(onsets_s[others] - onsets_s[:, None]) / rules.vote_s
    distance += abs(pitches[others] - pitches[:, None]) / rules.vote_semitones
    votes = heard + np.einsum("nv,nvf->nf", real * np.exp(-distance), heard[others])
    votes /= votes.sum(axis=1, keepdims=True)
    shares = np.bincount(votes.argmax(axis=1), minlength=len(FAMILIES)) / max(len(notes), 1)
    present = shares >= min(rules.least_share, shares.max())
    return [list(FAMILIES)[index] for index in np.argmax(votes * present, axis=1)]
