"""A piano's sustain pedal, and when the keys that it holds came up."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxtrans.core.instruments import TIMBRES
from jaxtrans.core.note import Note
from jaxtrans.core.pitch import LOWEST_KEY
from jaxtrans.core.transcription import Transcription
from jaxtrans.models.events.candidates import describe
from jaxtrans.models.events.features import HOP_S
from jaxtrans.models.events.proposal import Proposal
from jaxtrans.models.events.sound import STEP_S

_KEYBOARDS = np.isin(TIMBRES, ("piano", "electric_piano"))
_PEER_NOTES = 60  # on each side of a note, whose timbres speak for its own
_BIAS = 0.0  # added to the network's log odds of the pedal being down
_SMOOTHING_STEPS = 3
_SHORTEST_S = 0.2  # of a span
_REACH_S = 0.25  # a note that dies this soon before the pedal lifts was held by it
_SHORTEST_PRESS_FRAMES = 2


def piano_shares(notes: Sequence[Note], proposal: Proposal) -> Float[np.ndarray, " note"]:
    """The chance that each note is a piano's: that it is struck, and that those around it are."""
    if not notes:
        return np.zeros(0)
    keys, frames = np.array([(n.pitch - LOWEST_KEY, round(n.onset_s / HOP_S)) for n in notes]).T
    heard = describe(proposal, keys, frames)

    def among_peers(values: np.ndarray) -> np.ndarray:
        return np.convolve(values, np.bartlett(2 * _PEER_NOTES + 1))[_PEER_NOTES:][: len(notes)]

    struck, keyboard = 1 - heard.held, heard.timbre @ _KEYBOARDS
    return struck * np.minimum(1, among_peers(keyboard * struck) / (among_peers(struck) + 1e-6))


def with_pedal(result: Transcription, proposal: Proposal) -> Transcription:
    """The pedal's spans, and the key release of each note that rings on under it."""
    on_piano = piano_shares(result.notes, proposal) > 0.5
    if not on_piano.any():
        return result
    spans = _spans(proposal, [n for n, piano in zip(result, on_piano, strict=True) if piano])
    spans = np.minimum(spans, result.duration_s)
    notes, next_s = list(result), dict[int, float]()
    for index in np.flatnonzero(on_piano)[::-1]:
        note = notes[index]
        notes[index] = _sustained(note, proposal, spans, next_s.get(note.pitch, np.inf))
        next_s[note.pitch] = note.onset_s
    return replace(result, notes=notes, pedal=spans.tolist())


def _spans(proposal: Proposal, notes: Sequence[Note]) -> Float[np.ndarray, "span 2"]:
    """Where the network hears the pedal, while the piano sounds."""
    sounding = np.zeros(proposal.num_steps, bool)
    for note in notes:
        sounding[int(note.onset_s / STEP_S) : round(note.offset_s / STEP_S)] = True
    window = np.ones(_SMOOTHING_STEPS) / _SMOOTHING_STEPS
    smooth = np.convolve(proposal.pedal, window)[_SMOOTHING_STEPS // 2 :][: len(sounding)]
    spans = (_runs(sounding & (smooth + _BIAS > 0)) * STEP_S).round(4)
    return spans[spans[:, 1] - spans[:, 0] >= _SHORTEST_S]


def _runs(flags: Bool[np.ndarray, " step"]) -> np.ndarray:
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _sustained(note: Note, proposal: Proposal, spans: np.ndarray, next_s: float) -> Note:
    """A note that ends under the pedal rings until that lifts, or until its key is struck again."""
    index = np.searchsorted(spans[:, 0], note.offset_s - HOP_S) - 1
    if index < 0 or note.offset_s > spans[index, 1] + _REACH_S / 2:
        return note
    down_s, up_s = spans[index]
    frames = np.arange(round(note.onset_s / HOP_S), round(note.offset_s / HOP_S))
    pressed = np.cumsum(proposal.values("pressed", note.pitch - LOWEST_KEY, frames))
    length = max(_SHORTEST_PRESS_FRAMES, 1 + int(np.argmax(pressed))) if len(frames) else 0
    release_s = round(max(note.onset_s + length * HOP_S, down_s + HOP_S / 2), 4)
    if release_s >= up_s:
        return note
    return replace(note, offset_s=min(up_s, next_s), release_s=release_s)
