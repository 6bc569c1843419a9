"""From a recording to ``Data``: run the network, and lay its candidates out in places."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxtrans.audio.chunks import Chunk
from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.source import Source
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.models.events.data import Data, Layout, pack, places_for
from jaxtrans.models.events.decode.candidates import Candidates
from jaxtrans.models.events.decode.known import candidates_around
from jaxtrans.models.events.decode.offsets import find_offsets
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.network.proposal import Proposal, propose
from jaxtrans.models.events.network.speech import silence_speech
from jaxtrans.models.events.sound import STEP, STEP_S

_LONGEST_S = 300  # of one ``Data``, whose program compares every pair of places
_TOUCHING_S = 0.03
_SHORTEST_S = 0.02
_MORE_LIKELY_THAN_NOT = 0.5


class Hearing(NamedTuple):
    """What the network makes of a whole recording.

    Attributes:
        alive: The candidates with which inference starts.
        offsets_s: Where each would end, given those.
        latency_s: How far the user's given notes lag behind the network's.
    """

    proposal: Proposal
    candidates: Candidates
    alive: Bool[np.ndarray, " note"]
    offsets_s: Float[np.ndarray, " note"]
    latency_s: float

    @classmethod
    def of(
        cls,
        proposal: Proposal,
        least_mass: float,
        given: Sequence[Note] = (),
        ruled_out: Sequence[Note] = (),
    ) -> "Hearing":
        silence_speech(proposal)
        candidates, latency_s = candidates_around(proposal, given, ruled_out)
        alive = candidates.mass > least_mass
        return cls(proposal, candidates, alive, run_ends(proposal, candidates, alive), latency_s)

    def within(self, chunk: Chunk, most: int) -> "Hearing":
        """The likeliest candidates that sound in a chunk."""
        start_s, onset_s = chunk.start * STEP_S, self.candidates.onset_s
        until_s = np.where(self.alive, self.offsets_s, onset_s)
        inside = np.flatnonzero((until_s >= start_s) & (onset_s < start_s + chunk.size * STEP_S))
        rank = self.candidates.mass[inside] + self.candidates.given[inside]
        chosen = np.sort(inside[np.argsort(-rank, kind="stable")[:most]])
        return self._replace(
            candidates=self.candidates.at(chosen),
            alive=self.alive[chosen],
            offsets_s=self.offsets_s[chosen],
        )

    def layout(self, chunk: Chunk, places: int) -> Layout:
        """For a chunk that all the candidates lie ``within``, timed from its start."""
        found, start_s = self.candidates, chunk.start * STEP_S
        offsets_s = np.maximum(self.offsets_s, found.onset_s + _SHORTEST_S)
        times_s = found.onset_s - start_s, offsets_s - start_s
        return Layout(
            bend=self.proposal.bend(chunk.start, chunk.size),
            held_share=_held_share(found),
            start=pack(found.key, *times_s, found.held.clip(1e-3, 1 - 1e-3), self.alive, places),
            given=np.pad(found.given, (0, places - len(found.key))),
        )


def prepare(
    model: Model,
    audio: Source,
    rate: float | None,
    a4: float | None,
    given: Sequence[Note],
    ruled_out: Sequence[Note],
) -> Data:
    with Recording(audio, rate, a4=a4) as recording:
        if recording.duration_s > _LONGEST_S:
            raise JaxtransError(
                f"prepare holds every variable at once, so give it {_LONGEST_S} s at most; "
                "transcribe takes a recording of any length"
            )
        proposal = propose(model.network, recording)
        steps, places = proposal.num_steps, places_for(proposal.num_steps)
        whole = Chunk(0, steps, 0, steps)
        hearing = Hearing.of(proposal, _MORE_LIKELY_THAN_NOT, given, ruled_out)
        layout = hearing.within(whole, places).layout(whole, places)
        inside = layout.start.onset_s.clip(1e-4, steps * STEP_S - 1e-4)  # the prior's open support
        return Data(
            np.asarray(Analyser(recording, STEP)(whole)),
            tuning_cents=recording.tuning_cents,
            proposal=proposal.output(0, steps),
            **layout._replace(start=layout.start._replace(onset_s=inside))._asdict(),
        )


def run_ends(
    proposal: Proposal, candidates: Candidates, alive: Bool[np.ndarray, " note"]
) -> Float[np.ndarray, " note"]:
    """Offsets as ``Notes`` wants them: a note that reaches its key's next runs on through it."""
    count = len(alive)
    living = np.append(np.flatnonzero(alive), count)
    following = living[np.searchsorted(living, np.arange(count), side="right")]
    same_key = np.append(candidates.key, -1)[following] == candidates.key
    next_s = np.where(same_key, np.append(candidates.onset_s, 0)[following], np.inf)
    ends_s = find_offsets(proposal, candidates, next_s)
    for place in np.flatnonzero((ends_s > next_s - _TOUCHING_S) & ~candidates.given)[::-1]:
        ends_s[place] = ends_s[following[place]]
    return ends_s


def _held_share(candidates: Candidates) -> Float[np.ndarray, " key"]:
    """Among each key's surer candidates, drawn towards the share among all keys'."""
    weight = candidates.mass**2
    overall = np.sum(weight * candidates.held) / (weight.sum() + 1e-6)
    held, total = (
        np.bincount(candidates.key, each, NUM_KEYS) for each in (weight * candidates.held, weight)
    )
    return ((held + overall) / (total + 1)).astype(np.float32).clip(0, 1)
