"""Where each candidate ends, from what the network says."""

import numpy as np
from jaxtyping import Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.music.instruments import TIMBRES
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.models.events.decode.candidates import (
    PLAYED_MASS,
    REACHED_SHARE,
    SAME_PITCH_SEMITONES,
    Candidates,
    blocks,
)
from jaxtrans.models.events.network.features import HOP_S
from jaxtrans.models.events.network.proposal import Proposal, sigmoid
from jaxtrans.models.events.sound import WIDEST_BEND

FINAL_OFFSET = 0.1  # the chance of an offset where a note is cut short

_LINGER = 0.3  # added to the log odds that a held note sounds on, and taken from a struck one's
_FRAME_WEIGHT = 0.2  # neighbouring frames say much the same, so each counts for little
_TAIL_FRAMES = 14  # a note that sounds in these last frames of a search may last longer
_OFFSET_TOLERANCE, _LEAST_TOLERANCE_FRAMES = 0.2, 2.5  # as a share of the length, and at least


def lingering(sounding: AnyArray, held: AnyArray) -> AnyArray:
    """A frame's log odds of lying in a note. A room's echo passes for more of a struck one."""
    return _FRAME_WEIGHT * (sounding + _LINGER * (1 - 2 * (held < 0)))


def find_offsets(
    proposal: Proposal, candidates: Candidates, latest_s: Float[np.ndarray, " note"]
) -> Float[np.ndarray, " note"]:
    """Each candidate's end, by ``latest_s``: where it stops sounding, near an offset."""
    ends_s = [_search(proposal, candidates.at(each), latest_s[each]) for each in blocks(latest_s)]
    return np.concatenate(ends_s)


def _search(
    proposal: Proposal, candidates: Candidates, latest_s: Float[np.ndarray, " note"]
) -> Float[np.ndarray, " note"]:
    """It looks a short way ahead at first, and then further for the notes that still sound."""
    first = np.minimum(candidates.frame, proposal.num_frames - 1)
    limit = np.round(np.minimum(latest_s / HOP_S, proposal.num_frames))
    longest = np.maximum(limit - first, 1)[:, None]
    lengths, pending, width = np.zeros(len(first)), np.arange(len(first)), 32
    while len(pending):
        ahead, last = np.arange(width), longest[pending] - 1
        frames, these = first[pending, None] + ahead, candidates.at(pending)
        sounding = _along(proposal, "sounding", these, frames)
        offset = sigmoid(_along(proposal, "offset", these, frames + 1))
        ending = np.log(np.where(ahead == last, FINAL_OFFSET, offset) + 1e-4)
        held = proposal.values("held", these.key[:, None], frames)
        scores = np.cumsum(lingering(sounding, held), axis=1) + ending
        allowed = (ahead <= last) & (ahead >= np.minimum(1, last))
        lengths[pending] = _safest_lengths(np.where(allowed, scores, -np.inf))
        still_sounding = sounding[:, -_TAIL_FRAMES:].max(axis=1) > -2
        pending, width = pending[(last[:, 0] >= width) & still_sounding], 4 * width
    return np.where(candidates.given, candidates.given_offset_s, (first + lengths) * HOP_S)


def _safest_lengths(scores: Float[np.ndarray, "note length"]) -> Int[np.ndarray, " note"]:
    """In frames, the length that is likeliest to be about right, given their log posterior."""
    chances = np.exp(scores - scores.max(axis=1, keepdims=True))
    below, index = np.pad(chances.cumsum(axis=1), ((0, 0), (1, 0))), np.arange(scores.shape[1])
    tolerance = np.maximum(_LEAST_TOLERANCE_FRAMES, _OFFSET_TOLERANCE * (index + 1))
    nearby = chances / 4  # which settles ties for the likeliest
    for reach in (tolerance.astype(int), (tolerance / 2).astype(int)):
        nearby += below.take(index + reach + 1, 1, mode="clip") - below.take(
            index - reach, 1, mode="clip"
        )
    return 1 + np.where(np.isfinite(scores), nearby, 0).argmax(axis=1)


def _along(proposal: Proposal, plane: str, notes: Candidates, frames: np.ndarray) -> np.ndarray:
    """An output along each note, counting the other keys to which the note's pitch may move."""
    logits = proposal.values(plane, notes.key[:, None], frames)
    plucked = (notes.held < 0.5) & (notes.timbre[:, TIMBRES.index("piano")] < 0.5)
    for which, elsewhere in ((notes.vocal > 0.5, _beside), (plucked, _bent_up)):
        chance = sigmoid(logits[which]) + elsewhere(proposal, plane, notes.at(which), frames[which])
        chance = np.minimum(chance, 0.999)
        logits[which] = np.log(chance / (1 - chance))
    return logits


def _beside(proposal: Proposal, plane: str, notes: Candidates, frames: np.ndarray) -> np.ndarray:
    """A voice between two keys counts on both, while it keeps its pitch."""
    bend = notes.bend[:, None]
    side = np.where(bend > 0, 1, -1)
    other = (notes.key[:, None] + side).clip(0, NUM_KEYS - 1), frames
    same = np.abs(side + proposal.values("bend", *other) - bend) < SAME_PITCH_SEMITONES
    return same * proposal.chances(plane, *other)


def _bent_up(proposal: Proposal, plane: str, notes: Candidates, frames: np.ndarray) -> np.ndarray:
    """A string counts on the key to which it has been bent, until that key is itself played."""
    own = notes.key[:, None], frames
    bend = proposal.values("bend", *own) * (proposal.values("sounding", *own) > 0)
    semitones = np.arange(1, WIDEST_BEND + 1)[:, None, None]
    reached = np.maximum.accumulate(bend, axis=1) > REACHED_SHARE * semitones
    above = notes.key[:, None] + semitones, frames
    unplayed = np.cumsum(reached * proposal.chances("onset", *above), axis=2) < PLAYED_MASS
    return np.sum(reached * unplayed * proposal.chances(plane, *above), axis=0)
