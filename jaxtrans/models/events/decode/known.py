"""Bringing in what the user knows: notes that are right, and notes that are wrong."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, Checked, numeric
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY
from jaxtrans.models.events.decode.candidates import Candidates, describe_notes
from jaxtrans.models.events.network.features import HOP_S
from jaxtrans.models.events.network.proposal import IMPOSSIBLE, Proposal


class GivenRules(Checked):
    """How notes that the user gives or rules out bear on the others.

    >>> own_clock = events.Model(given=events.GivenRules(fewest_for_latency=1000))

    Attributes:
        same_onset_s: An onset this near the user's, on the same key, is the same note's.
        fewest_for_latency: With so many given notes, a lag that they share moves the other onsets.
        latency_doubt: The prior that there is no such lag is worth so many notes.
    """

    same_onset_s: float = numeric(0.09, NONNEGATIVE)
    fewest_for_latency: float = numeric(4.0, POSITIVE)
    latency_doubt: float = numeric(1.8, NONNEGATIVE)

    def barred(
        self, given: Sequence[Note], ruled_out: Sequence[Note] = ()
    ) -> Iterator[tuple[int, float, float]]:
        """Keys, and the times between which no other note may start on them.

        A note that began before the recording did would be heard to start with it.
        """
        spans = [(note, note.offset_s - self.same_onset_s) for note in given]
        for note, until_s in spans + [(note, 0) for note in ruled_out]:
            until_s = max(until_s, max(note.onset_s, 0) + self.same_onset_s)
            yield note.pitch - LOWEST_KEY, note.onset_s - self.same_onset_s, until_s

    def bar(self, proposal: Proposal, given: Sequence[Note], ruled_out: Sequence[Note]) -> None:
        for key, *times_s in self.barred(given, ruled_out):
            first, last = (max(0, round(time_s / HOP_S)) for time_s in times_s)
            proposal.dense[0, first : last + 1, key] = IMPOSSIBLE

    def latency_s(self, found: Candidates, given: Sequence[Note]) -> float:
        """The posterior mean of a lag common to all notes, as of a MIDI file behind its audio."""
        lags_s = []
        for note in given:
            distances_s = max(note.onset_s, 0) - found.onset_s[found.key == note.pitch - LOWEST_KEY]
            lags_s += distances_s[np.abs(distances_s) < self.same_onset_s].tolist()
        if len(lags_s) < self.fewest_for_latency:
            return 0.0
        return float(np.median(lags_s) * len(lags_s) / (len(lags_s) + self.latency_doubt))


def as_candidates(given: Sequence[Note], proposal: Proposal | None) -> Candidates:
    rows = [(n.pitch - LOWEST_KEY, max(n.onset_s, 0), n.offset_s) for n in given]
    keys, onsets_s, offsets_s = np.array(rows).reshape(-1, 3).T
    sure = Candidates.plain(keys.astype(int), onsets_s, np.ones(len(keys)))
    heard = sure if proposal is None else describe_notes(proposal, given)
    return heard._replace(onset_s=onsets_s, mass=sure.mass, given_offset_s=offsets_s)
