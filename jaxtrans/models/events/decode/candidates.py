"""Reading candidate notes from what the network says."""

from collections.abc import Sequence, Sized
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, PROBABILITY, Checked, numeric
from jaxtrans.core.music.instruments import TIMBRES
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY
from jaxtrans.models.events.network.features import FRAMES_PER_STEP, HOP_S
from jaxtrans.models.events.network.proposal import PER_LOGIT, Proposal

PEAK_REACH = 2  # frames on each side of a peak over which the network was taught to spread an onset
VOCAL = np.isin(TIMBRES, ("voice", "speech"))

_BLOCK_NOTES = 4096  # at a time, so that a long recording's scratch arrays stay small
_HEAD_FRAMES = 14  # of a note, over which the features that the rescoring was fitted on are taken
_SETTLED_FRAMES = np.array([np.arange(0, 4), np.arange(4, 8)])  # after an onset: at once, or soon


class CandidateRules(Checked):
    """Which peaks of the network's onset output are candidate notes.

    A peak's *mass* is the network's chance of an onset there.

    >>> events.Model(candidates=events.CandidateRules(least_mass=0.2))

    Attributes:
        least_mass: A fainter peak is not a candidate.
        first_mass: Candidates with more are alive while the templates are fitted.
        played_mass: A fainter peak, on a key to which another note has been bent, is only the bend.
        reached_share: How much of the way to a key such a bend must go. The network understates it.
        twins_s, same_pitch_semitones: Two held notes on neighbouring keys are one note if their
            onsets and their measured pitches are this close.
    """

    least_mass: float = numeric(0.04, POSITIVE)
    first_mass: float = numeric(0.35, PROBABILITY)
    played_mass: float = numeric(0.5, PROBABILITY)
    reached_share: float = numeric(0.5, PROBABILITY)
    twins_s: float = numeric(0.07, NONNEGATIVE)
    same_pitch_semitones: float = numeric(0.55, NONNEGATIVE)


class Candidates(NamedTuple):
    """Places where a note may start, in order of key and then of time.

    Attributes:
        mass: The network's chance of an onset there.
        held: Its chance that the note is not struck.
        bend: How many semitones above its key the note starts.
        timbre: The chance of each of ``TIMBRES``.
        given_offset_s: Where the note ends, if the user gave it, and otherwise NaN.
    """

    key: np.ndarray
    onset_s: Float[np.ndarray, " note"]
    mass: Float[np.ndarray, " note"]
    held: Float[np.ndarray, " note"]
    bend: Float[np.ndarray, " note"]
    timbre: Float[np.ndarray, "note timbre"]
    given_offset_s: Float[np.ndarray, " note"]

    @classmethod
    def plain(cls, key: np.ndarray, onset_s: np.ndarray, mass: np.ndarray) -> "Candidates":
        """Struck notes of which no network has said anything."""
        zeros = np.zeros(len(key))
        return cls(key, onset_s, mass, zeros, zeros, np.outer(zeros, VOCAL), zeros * np.nan)

    @property
    def frame(self) -> np.ndarray:
        return np.round(self.onset_s / HOP_S).astype(int)

    @property
    def given(self) -> Bool[np.ndarray, " note"]:
        return ~np.isnan(self.given_offset_s)

    @property
    def vocal(self) -> Float[np.ndarray, " note"]:
        return self.timbre[:, VOCAL].sum(axis=1)

    def at(self, index: np.ndarray) -> "Candidates":
        return Candidates(*(each[index] for each in self))

    def joined(self, other: "Candidates") -> "Candidates":
        return Candidates(*map(np.concatenate, zip(self, other, strict=True)))

    def ordered(self) -> "Candidates":
        return self.at(np.lexsort((self.onset_s, self.key)))


def find_candidates(rules: CandidateRules, proposal: Proposal) -> Candidates:
    """The peaks of the onset output, each with the probability that lies around it."""
    faintest = np.log(rules.least_mass / (2 * PEAK_REACH + 2))  # that a peak's own frame can be
    frames, keys = np.nonzero(proposal.dense[0] > PER_LOGIT * faintest)
    onset = proposal.chances("onset", keys[:, None], frames[:, None] + np.arange(-3, 4))
    smooth = onset[:, :-2] + 2 * onset[:, 1:-1] + onset[:, 2:]
    peaks = (smooth.argmax(axis=1) == PEAK_REACH) & (onset[:, 1:-1].sum(axis=1) >= rules.least_mass)
    found = _merge_twins(rules, describe(proposal, keys[peaks], frames[peaks]).ordered())
    return found.at((found.mass > rules.played_mass) | ~_reached_by_bending(rules, proposal, found))


def blocks(notes: Sized) -> list[np.ndarray]:
    """The indices of the notes, in at least one block, each small enough to keep memory flat."""
    return np.array_split(np.arange(len(notes)), 1 + len(notes) // _BLOCK_NOTES)


def describe(proposal: Proposal, keys: np.ndarray, frames: np.ndarray) -> Candidates:
    """What the network says of notes that start on these keys, near these frames."""
    described = (_describe(proposal, keys[each], frames[each]) for each in blocks(keys))
    return reduce(Candidates.joined, described)


def describe_notes(proposal: Proposal, notes: Sequence[Note]) -> Candidates:
    rows = [(note.pitch - LOWEST_KEY, round(max(note.onset_s, 0) / HOP_S)) for note in notes]
    return describe(proposal, *np.array(rows, int).reshape(-1, 2).T)


def _describe(proposal: Proposal, keys: np.ndarray, frames: np.ndarray) -> Candidates:
    near = np.arange(-PEAK_REACH, PEAK_REACH + 1)
    onset = proposal.chances("onset", keys[:, None], frames[:, None] + near)
    mass = onset.sum(axis=1)
    onset_s = np.maximum(frames + onset @ near / (mass + 1e-3), 0) * HOP_S
    head = keys[:, None], frames[:, None] + np.arange(_HEAD_FRAMES)
    sounding = proposal.chances("sounding", *head) + 1e-6
    weights = sounding / sounding.sum(axis=1, keepdims=True)
    held = np.sum(weights * proposal.chances("held", *head), axis=1)
    bend = np.sum(weights * proposal.values("bend", *head), axis=1)
    timbres = proposal.timbres(head[0], head[1][:, ::FRAMES_PER_STEP] // FRAMES_PER_STEP)
    timbre = np.einsum("ns,nst->nt", weights[:, ::FRAMES_PER_STEP], timbres)
    timbre /= timbre.sum(axis=1, keepdims=True)
    return Candidates(keys, onset_s, mass, held, bend, timbre, np.full(len(keys), np.nan))


def _reached_by_bending(
    rules: CandidateRules, proposal: Proposal, found: Candidates
) -> Bool[np.ndarray, " note"]:
    """Whether a note from one or two keys below goes on sounding at each candidate's pitch."""
    semitones = np.array([1, 2])[:, None, None, None]
    below = found.key[:, None, None] - semitones, found.frame[:, None, None] + _SETTLED_FRAMES
    bend = proposal.values("bend", *below)
    there = (bend > rules.reached_share * semitones) & (
        bend < semitones + rules.same_pitch_semitones
    )
    return np.any(np.mean(there * proposal.chances("sounding", *below), axis=3) > 0.5, axis=(0, 2))


def _merge_twins(rules: CandidateRules, found: Candidates) -> Candidates:
    """A note sung between two keys shares its onset between them. The likelier takes it all."""
    if len(found.key) < 2:
        return found
    span_s = found.onset_s.max() + 1
    position = found.key * span_s + found.onset_s  # rising, as the candidates are ordered
    upper = np.searchsorted(position, position + span_s - rules.twins_s).clip(max=len(position) - 1)
    twins = (
        (np.abs(position[upper] - position - span_s) <= rules.twins_s)
        & (1 + found.bend[upper] - found.bend < rules.same_pitch_semitones)
        & (np.minimum(found.held, found.held[upper]) > 0.5)
    )
    mass, onset_s = found.mass.copy(), found.onset_s.copy()
    for pair in zip(np.flatnonzero(twins), upper[twins], strict=True):
        loser, winner = sorted(pair, key=lambda each: mass[each])
        if mass[loser]:
            onset_s[winner] = np.average(onset_s[list(pair)], weights=mass[list(pair)])
            mass[winner], mass[loser] = mass[winner] + mass[loser], 0
    return found._replace(mass=mass, onset_s=onset_s).at(mass > 0).ordered()
