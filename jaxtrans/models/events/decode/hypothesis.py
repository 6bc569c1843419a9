"""The candidates that are taken to be alive, and how they are laid out for the kernels."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float

from jaxtrans.audio.chunks import Chunk, chunks
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, PROBABILITY, Checked, count, numeric
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.models.events.data import Data, pack, places_for
from jaxtrans.models.events.decode.candidates import CandidateRules, Candidates, find_candidates
from jaxtrans.models.events.decode.evidence import Evidence
from jaxtrans.models.events.decode.known import as_candidates
from jaxtrans.models.events.decode.offsets import OffsetRules, find_offsets
from jaxtrans.models.events.network.features import HOP_S
from jaxtrans.models.events.sound import STEP_S, Counts

SECTION_STEPS = 832  # about half a minute, with its margins
_SHORT_STEPS = 320  # a recording that fits in this many does not pay for a whole section
_MARGIN_STEPS = 32  # of context on each side of a section


class FitRules(Checked):
    """How the sound of the living candidates is fitted, and how that moves their onsets.

    >>> events.Model(fit=events.FitRules(em_steps=10))

    Attributes:
        em_steps: Of ``events.em``.
        least_held: The onset of a note that is less likely to be held stays as the network has it.
        onset_spread_s: The network's error in the onset of a held note.
        onset_weight: The weight against that of the log likelihood, for each count of the note.
        shortest_s: A note whose onset moves still lasts this long.
    """

    em_steps: int = count(3)
    least_held: float = numeric(0.2, PROBABILITY)
    onset_spread_s: float = numeric(0.03, POSITIVE)
    onset_weight: float = numeric(7.0, NONNEGATIVE)
    shortest_s: float = numeric(0.03, POSITIVE)


class ProposingModel(Protocol):
    candidates: CandidateRules
    offsets: OffsetRules


class Hypothesis(NamedTuple):
    """Candidates, which of them are alive, and where each would end given those."""

    candidates: Candidates
    alive: Bool[np.ndarray, " note"]
    offsets_s: Float[np.ndarray, " note"]

    @classmethod
    def proposed(cls, model: ProposingModel, evidence: Evidence) -> "Hypothesis":
        """The given notes and the network's candidates, of which the likelier are alive."""
        found = as_candidates(evidence.given, evidence.proposal)
        if evidence.proposal:
            found = find_candidates(model.candidates, evidence.proposal).joined(found)
        found = found.ordered()
        first = cls(found, found.given, found.given_offset_s)
        return first.revised(model, evidence, found.mass > model.candidates.first_mass)

    def revised(
        self, model: ProposingModel, evidence: Evidence, alive: Bool[np.ndarray, " note"]
    ) -> "Hypothesis":
        """With these alive, besides the given notes."""
        found, alive, ends_s = self.candidates, alive | self.candidates.given, self.offsets_s
        if evidence.proposal:
            ends_s = find_offsets(model.offsets, model.candidates, evidence.proposal, found, alive)
        return Hypothesis(found, alive, ends_s)

    def at(self, index: np.ndarray) -> "Hypothesis":
        return Hypothesis(self.candidates.at(index), self.alive[index], self.offsets_s[index])

    def within(self, chunk: Chunk, most: int) -> "Hypothesis":
        """The likeliest candidates that sound in a chunk."""
        start_s, onset_s = chunk.start * STEP_S, self.candidates.onset_s
        until_s = np.where(self.alive, self.offsets_s, onset_s)
        inside = np.flatnonzero((until_s >= start_s) & (onset_s < start_s + chunk.size * STEP_S))
        rank = self.candidates.mass[inside] + self.candidates.given[inside]
        return self.at(np.sort(inside[np.argsort(-rank, kind="stable")[:most]]))

    def as_data(
        self, evidence: Evidence, chunk: Chunk, counts: Counts, observed: np.ndarray
    ) -> Data:
        """For a chunk that all the candidates lie ``within``, timed from its start."""
        found, start_s, places = self.candidates, chunk.start * STEP_S, places_for(chunk.size)
        offsets_s = np.maximum(self.offsets_s, found.onset_s + HOP_S)
        times_s = found.onset_s - start_s, offsets_s - start_s
        held_share = _held_share(found) if evidence.held_share is None else evidence.held_share
        return Data(
            counts,
            bend=evidence.bend(chunk),
            held_share=np.asarray(held_share, np.float32),
            start=pack(found.key, *times_s, found.held.clip(1e-3, 1 - 1e-3), self.alive, places),
            given=np.pad(found.given, (0, places - len(found.key))),
            observed=observed,
            strokes=evidence.strokes_in(chunk),
        )


def cut_sections(steps: int, *, whole: bool = False) -> list[Chunk]:
    """They come in few sizes, since each is compiled. With ``whole`` there is only one."""
    needed = steps + 2 * _MARGIN_STEPS
    size = SECTION_STEPS * (-(-needed // SECTION_STEPS) if whole else 1)
    return chunks(steps, _SHORT_STEPS if needed <= _SHORT_STEPS else size, _MARGIN_STEPS)


def _held_share(candidates: Candidates) -> Float[np.ndarray, " key"]:
    """Among each key's surer candidates, drawn towards the share among all keys'."""
    weight = candidates.mass**2
    overall = np.sum(weight * candidates.held) / (weight.sum() + 1e-6)
    held, total = (
        np.bincount(candidates.key, each, NUM_KEYS) for each in (weight * candidates.held, weight)
    )
    return ((held + overall) / (total + 1)).astype(np.float32).clip(0, 1)
