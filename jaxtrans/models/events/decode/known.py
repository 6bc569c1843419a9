"""Bringing in what the user knows: notes that are right, and notes that are wrong."""

from collections.abc import Sequence

import numpy as np

from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY
from jaxtrans.models.events.decode.candidates import Candidates, describe, find_candidates
from jaxtrans.models.events.decode.timing import onset_shifts_s
from jaxtrans.models.events.network.features import HOP_S
from jaxtrans.models.events.network.proposal import IMPOSSIBLE, Proposal
from jaxtrans.models.family import on_keyboard

_SAME_ONSET_S = 0.09  # an onset this near the user's is the same note's
_SHORTEST_S = 0.03
_LATENCY_SPREAD_S = 0.015  # of the lag between a user's onsets and ours, before any is seen
_ONSET_SPREAD_S = 0.02  # of one note about that lag
_FEWEST_FOR_LATENCY = 4


def candidates_around(
    proposal: Proposal, given: Sequence[Note], ruled_out: Sequence[Note]
) -> tuple[Candidates, float]:
    """The network's candidates with the given notes among them, and the user's lag behind ours.

    No other note may start on a given note's key while it lasts, nor where one was ruled out.
    """
    duration_s = proposal.num_frames * HOP_S
    given = [n for n in on_keyboard(given) if n.onset_s < duration_s and n.offset_s > 0]
    found = find_candidates(proposal)
    if not (given or ruled_out):
        return found, 0.0
    spans = [(n, n.offset_s - _SAME_ONSET_S) for n in given]
    spans += [(n, n.onset_s) for n in on_keyboard(ruled_out)]
    rows = [(n.pitch - LOWEST_KEY, max(n.onset_s, 0), n.offset_s) for n in given]
    keys, onsets_s, offsets_s = np.array(rows).reshape(-1, 3).T
    known = describe(proposal, keys.astype(int), np.round(onsets_s / HOP_S).astype(int))._replace(
        onset_s=onsets_s,
        mass=np.ones(len(keys)),
        given_offset_s=np.maximum(offsets_s, onsets_s + _SHORTEST_S),
    )
    allowed = np.ones(len(found.key), bool)
    for note, until_s in spans:
        key, from_s = note.pitch - LOWEST_KEY, note.onset_s - _SAME_ONSET_S
        until_s = max(until_s, note.onset_s + _SAME_ONSET_S)
        allowed &= (found.key != key) | (found.onset_s < from_s) | (found.onset_s > until_s)
        first, last = (max(0, round(time_s / HOP_S)) for time_s in (from_s, until_s))
        proposal.dense[0, first : last + 1, key] = IMPOSSIBLE
    return found.at(allowed).joined(known).ordered(), _latency_s(found.at(found.mass > 0.5), known)


def _latency_s(found: Candidates, known: Candidates) -> float:
    """The posterior mean of a lag common to all notes, as of a MIDI file behind its audio."""
    lags_s, found_s = [], found.onset_s + onset_shifts_s(found)
    for key, onset_s in zip(known.key, known.onset_s, strict=True):
        distances_s = onset_s - found_s[found.key == key]
        lags_s += distances_s[np.abs(distances_s) < _SAME_ONSET_S].tolist()
    if len(lags_s) < _FEWEST_FOR_LATENCY:
        return 0.0
    doubt = (_ONSET_SPREAD_S / _LATENCY_SPREAD_S) ** 2
    return float(np.median(lags_s) * len(lags_s) / (len(lags_s) + doubt))
