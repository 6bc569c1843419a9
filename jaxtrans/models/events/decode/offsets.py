"""Where each candidate ends, from what the network says."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, PROBABILITY, Checked, numeric
from jaxtrans.core.music.instruments import TIMBRES
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.models.events.decode.candidates import CandidateRules, Candidates, blocks
from jaxtrans.models.events.network.features import HOP_S
from jaxtrans.models.events.network.proposal import Proposal, sigmoid
from jaxtrans.models.events.sound import WIDEST_BEND

_FIRST_WIDTH = 32  # frames that a search looks ahead, before it looks further
_TAIL_FRAMES, _TAIL_LOGIT = 14, -2.0  # it looks further while so late a frame may be sounding


class OffsetRules(Checked):
    """How the network's frames say where a note ends. The program's network factor uses them too.

    >>> events.Model(offsets=events.OffsetRules(linger=1.0))

    Attributes:
        frame_weight: The power on each frame's odds of sounding. Neighbours say much the same.
        linger: Nats added to those odds for a held note, and taken from them for a struck one,
            since a room's echo passes for more of it.
        cut_chance: The chance of an offset where the next note or the recording cuts a note short.
        rarest: The chance of an offset in a frame where the network sees none.
        tolerance, least_tolerance_s: The offset that is reported is the likeliest to be right
            within this share of the note's length, or else within so many seconds.
        touching_s: A note that ends this near its key's next onset would sound on without it.
        longest_bridge_s: A key that sounds on both sides of an unobserved stretch, up to this
            length, holds one note through it.
    """

    frame_weight: float = numeric(0.2, NONNEGATIVE)
    linger: float = numeric(0.3)
    cut_chance: float = numeric(0.1, PROBABILITY)
    rarest: float = numeric(1e-4, POSITIVE)
    tolerance: float = numeric(0.2, NONNEGATIVE)
    least_tolerance_s: float = numeric(0.05, NONNEGATIVE)
    touching_s: float = numeric(0.03, NONNEGATIVE)
    longest_bridge_s: float = numeric(1.0, NONNEGATIVE)

    def lingering(self, sounding: AnyArray, held: AnyArray) -> AnyArray:
        """A frame's log odds of lying in a note, from the network's two outputs of those names."""
        return self.frame_weight * (sounding + self.linger * (1 - 2 * (held < 0)))


def find_offsets(
    rules: OffsetRules,
    bends: CandidateRules,
    proposal: Proposal,
    candidates: Candidates,
    alive: Bool[np.ndarray, " note"],
) -> Float[np.ndarray, " note"]:
    """Offsets as ``Notes`` wants them: a note that reaches its key's next runs on through it."""
    living = np.append(np.flatnonzero(alive), len(alive))
    following = living[np.searchsorted(living, np.arange(len(alive)), side="right")]
    same_key = np.append(candidates.key, -1)[following] == candidates.key
    next_s = np.where(same_key, np.append(candidates.onset_s, 0)[following], np.inf)
    ends_s = np.concatenate(
        [_search(rules, bends, proposal, candidates.at(i), next_s[i]) for i in blocks(next_s)]
    )
    for place in np.flatnonzero((ends_s > next_s - rules.touching_s) & ~candidates.given)[::-1]:
        ends_s[place] = ends_s[following[place]]
    return ends_s


def _search(
    rules: OffsetRules,
    bends: CandidateRules,
    proposal: Proposal,
    candidates: Candidates,
    latest_s: Float[np.ndarray, " note"],
) -> Float[np.ndarray, " note"]:
    """It looks a short way ahead at first, and then further for the notes that still sound."""
    first = np.minimum(candidates.frame, proposal.num_frames - 1)
    limit = np.round(np.minimum(latest_s / HOP_S, proposal.num_frames))
    longest = np.maximum(limit - first, 1)[:, None]
    lengths, pending, width = np.zeros(len(first)), np.arange(len(first)), _FIRST_WIDTH
    while len(pending):
        ahead, last = np.arange(width), longest[pending] - 1
        frames, these = first[pending, None] + ahead, candidates.at(pending)
        sounding = _along(bends, proposal, "sounding", these, frames)
        offset = sigmoid(_along(bends, proposal, "offset", these, frames + 1))
        ending = np.log(np.where(ahead == last, rules.cut_chance, offset) + rules.rarest)
        held = proposal.values("held", these.key[:, None], frames)
        scores = np.cumsum(rules.lingering(sounding, held), axis=1) + ending
        allowed = (ahead <= last) & (ahead >= np.minimum(1, last))
        lengths[pending] = _safest_lengths(rules, np.where(allowed, scores, -np.inf))
        still_sounding = sounding[:, -_TAIL_FRAMES:].max(axis=1) > _TAIL_LOGIT
        pending, width = pending[(last[:, 0] >= width) & still_sounding], 4 * width
    return np.where(candidates.given, candidates.given_offset_s, (first + lengths) * HOP_S)


def _safest_lengths(
    rules: OffsetRules, scores: Float[np.ndarray, "note length"]
) -> Int[np.ndarray, " note"]:
    """In frames, the length that is likeliest to be about right, given their log posterior."""
    chances = np.exp(scores - scores.max(axis=1, keepdims=True))
    below, index = np.pad(chances.cumsum(axis=1), ((0, 0), (1, 0))), np.arange(scores.shape[1])
    tolerance = np.maximum(rules.least_tolerance_s / HOP_S, rules.tolerance * (index + 1))
    nearby = chances / 4  # which settles ties for the likeliest
    for reach in (tolerance.astype(int), (tolerance / 2).astype(int)):
        nearby += below.take(index + reach + 1, 1, mode="clip") - below.take(
            index - reach, 1, mode="clip"
        )
    return 1 + np.where(np.isfinite(scores), nearby, 0).argmax(axis=1)


def _along(
    rules: CandidateRules, proposal: Proposal, plane: str, notes: Candidates, frames: np.ndarray
) -> np.ndarray:
    """An output along each note, counting the other keys to which the note's pitch may move."""
    logits = proposal.values(plane, notes.key[:, None], frames)
    plucked = (notes.held < 0.5) & (notes.timbre[:, TIMBRES.index("piano")] < 0.5)
    for which, elsewhere in ((notes.vocal > 0.5, _beside), (plucked, _bent_up)):
        moved = elsewhere(rules, proposal, plane, notes.at(which), frames[which])
        chance = np.minimum(sigmoid(logits[which]) + moved, 0.999)
        logits[which] = np.log(chance / (1 - chance))
    return logits


def _beside(
    rules: CandidateRules, proposal: Proposal, plane: str, notes: Candidates, frames: np.ndarray
) -> np.ndarray:
    """A voice between two keys counts on both, while it keeps its pitch."""
    bend = notes.bend[:, None]
    side = np.where(bend > 0, 1, -1)
    other = (notes.key[:, None] + side).clip(0, NUM_KEYS - 1), frames
    same = np.abs(side + proposal.values("bend", *other) - bend) < rules.same_pitch_semitones
    return same * proposal.chances(plane, *other)


def _bent_up(
    rules: CandidateRules, proposal: Proposal, plane: str, notes: Candidates, frames: np.ndarray
) -> np.ndarray:
    """A string counts on the key to which it has been bent, until that key is itself played."""
    own = notes.key[:, None], frames
    bend = proposal.values("bend", *own) * (proposal.values("sounding", *own) > 0)
    semitones = np.arange(1, WIDEST_BEND + 1)[:, None, None]
    reached = np.maximum.accumulate(bend, axis=1) > rules.reached_share * semitones
    above = notes.key[:, None] + semitones, frames
    unplayed = np.cumsum(reached * proposal.chances("onset", *above), axis=2) < rules.played_mass
    return np.sum(reached * unplayed * proposal.chances(plane, *above), axis=0)
