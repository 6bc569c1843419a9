"""Reading candidate notes from what the network says."""

from collections.abc import Sized
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxtrans.core.music.instruments import TIMBRES
from jaxtrans.models.events.network.features import FRAMES_PER_STEP, HOP_S
from jaxtrans.models.events.network.proposal import PER_LOGIT, Proposal, sigmoid

LEAST_MASS = 0.04  # fainter onsets are not even candidates
PEAK_REACH = 2  # frames on each side of a peak that belong to its onset
PLAYED_MASS = 0.5  # a fainter onset, on a key that a bend has reached, is only the bend
REACHED_SHARE = 0.5  # of the way to a key, since the network understates a wide bend
VOCAL = np.isin(TIMBRES, ("voice", "speech"))

_BLOCK_NOTES = 4096  # at a time, so that a long recording's scratch arrays stay small
_HEAD_FRAMES = 14  # a note is described by how it starts
_FAINTEST_PEAK_LOGIT = -5.0  # five frames as faint as this have less than the least mass
_TWINS_S = 0.07  # two onsets a semitone apart may be one note if they are this close
SAME_PITCH_SEMITONES = 0.55  # and if their measured pitches are
_PEER_NOTES = 60  # on each side of a note, whose timbres speak for its own
_SHARE_WIDTH = 0.08  # of the change from no to yes, about a share of one half
_SETTLED_FRAMES = np.array([np.arange(0, 4), np.arange(4, 8)])  # after an onset: at once, or soon
_STRUCK_PITCH_S = 0.12  # a string may be bent after this
_PITCH_SAMPLES = np.linspace(0.15, 0.85, 29)  # through a note, clear of its scoop and its fall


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

    @property
    def frame(self) -> np.ndarray:
        return np.round(self.onset_s / HOP_S).astype(int)

    @property
    def given(self) -> Bool[np.ndarray, " note"]:
        return ~np.isnan(self.given_offset_s)

    @property
    def vocal(self) -> Float[np.ndarray, " note"]:
        return self.timbre[:, VOCAL].sum(axis=1)

    def share_of(self, *timbres: str) -> Float[np.ndarray, " note"]:
        """The chance that each note is struck, and that the struck ones around it sound so."""
        order, struck = np.argsort(self.onset_s), 1 - self.held
        window, shares = np.bartlett(2 * _PEER_NOTES + 1), np.zeros(len(order))
        if len(order):
            such, every = (
                np.convolve(each[order], window)[_PEER_NOTES:-_PEER_NOTES]
                for each in (struck * (self.timbre @ np.isin(TIMBRES, timbres)), struck)
            )
            shares[order] = sigmoid((such / (every + 1e-6) - 0.5) / _SHARE_WIDTH)
        return struck * shares

    def at(self, index: np.ndarray) -> "Candidates":
        return Candidates(*(each[index] for each in self))

    def joined(self, other: "Candidates") -> "Candidates":
        return Candidates(*map(np.concatenate, zip(self, other, strict=True)))

    def ordered(self) -> "Candidates":
        return self.at(np.lexsort((self.onset_s, self.key)))


def find_candidates(proposal: Proposal) -> Candidates:
    """The peaks of the onset output, each with the probability that lies around it."""
    frames, keys = np.nonzero(proposal.dense[0] > PER_LOGIT * _FAINTEST_PEAK_LOGIT)
    onset = proposal.chances("onset", keys[:, None], frames[:, None] + np.arange(-3, 4))
    smooth = onset[:, :-2] + 2 * onset[:, 1:-1] + onset[:, 2:]
    peaks = (smooth.argmax(axis=1) == PEAK_REACH) & (onset[:, 1:-1].sum(axis=1) >= LEAST_MASS)
    found = _merge_twins(describe(proposal, keys[peaks], frames[peaks]).ordered())
    return found.at((found.mass > PLAYED_MASS) | ~_reached_by_bending(proposal, found))


def blocks(notes: Sized) -> list[np.ndarray]:
    """The indices of the notes, in at least one block, each small enough to keep memory flat."""
    return np.array_split(np.arange(len(notes)), 1 + len(notes) // _BLOCK_NOTES)


def describe(proposal: Proposal, keys: np.ndarray, frames: np.ndarray) -> Candidates:
    """What the network says of notes that start on these keys, near these frames."""
    described = (_describe(proposal, keys[each], frames[each]) for each in blocks(keys))
    return reduce(Candidates.joined, described)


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


def _reached_by_bending(proposal: Proposal, found: Candidates) -> Bool[np.ndarray, " note"]:
    """Whether a note from one or two keys below goes on sounding at each candidate's pitch."""
    semitones = np.array([1, 2])[:, None, None, None]
    below = found.key[:, None, None] - semitones, found.frame[:, None, None] + _SETTLED_FRAMES
    bend = proposal.values("bend", *below)
    there = (bend > REACHED_SHARE * semitones) & (bend < semitones + SAME_PITCH_SEMITONES)
    return np.any(np.mean(there * proposal.chances("sounding", *below), axis=3) > 0.5, axis=(0, 2))


def _merge_twins(found: Candidates) -> Candidates:
    """A note sung between two keys shares its onset between them. The likelier takes it all."""
    if len(found.key) < 2:
        return found
    span_s = found.onset_s.max() + 1
    position = found.key * span_s + found.onset_s  # rising, as the candidates are ordered
    upper = np.searchsorted(position, position + span_s - _TWINS_S).clip(max=len(position) - 1)
    twins = (
        (np.abs(position[upper] - position - span_s) <= _TWINS_S)
        & (1 + found.bend[upper] - found.bend < SAME_PITCH_SEMITONES)
        & (np.minimum(found.held, found.held[upper]) > 0.5)
    )
    mass, onset_s = found.mass.copy(), found.onset_s.copy()
    for pair in zip(np.flatnonzero(twins), upper[twins], strict=True):
        loser, winner = sorted(pair, key=lambda each: mass[each])
        if mass[loser]:
            onset_s[winner] = np.average(onset_s[list(pair)], weights=mass[list(pair)])
            mass[winner], mass[loser] = mass[winner] + mass[loser], 0
    return found._replace(mass=mass, onset_s=onset_s).at(mass > 0).ordered()


def measure_bends(
    proposal: Proposal, notes: Candidates, offsets_s: Float[np.ndarray, " note"]
) -> Float[np.ndarray, " note"]:
    """Semitones from each key to the pitch: a held note's centre, or a struck one's start."""
    length_s = offsets_s - notes.onset_s
    length_s = np.where(notes.held > 0.5, length_s, np.minimum(length_s, _STRUCK_PITCH_S))
    times_s = notes.onset_s[:, None] + length_s[:, None] * _PITCH_SAMPLES
    where = notes.key[:, None], np.round(times_s / HOP_S).astype(int)
    weights = proposal.chances("sounding", *where) + 1e-6
    return np.sum(weights * proposal.values("bend", *where), axis=1) / weights.sum(axis=1)
