"""A piano's sustain pedal, and when the keys that it holds came up."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.events.decode.candidates import Candidates, describe
from jaxtrans.models.events.network.features import HOP_S
from jaxtrans.models.events.network.proposal import Proposal
from jaxtrans.models.events.sound import STEP_S

_SMOOTHING_STEPS = 3
# A room's reverberation passes for some pedal, so the log odds are read against their median.
_MEDIAN_STEPS = 750
_USED_NATS, _USED_ABOVE_MEDIAN = 2.5, 3.5  # with neither anywhere, the player used no pedal
_SURE_NATS, _SURE_ABOVE_MEDIAN = 1.2, 2.5  # a span must somewhere pass the lower of these two
_DOWN_NATS, _DOWN_BELOW_SURE = -0.9, 0.8  # and lasts while it passes the lower of these
_LIFT_NATS, _LIFT_STEPS = 2.4, 12  # a dip this deep, from both sides, is a quick change of pedal
_SHORTEST_S = 0.15  # of a span
_DAMPED_MASS = 0.4  # the network's chance of an offset, over notes that end together, for a damper
_TOGETHER_S = 0.06  # notes that end this close end together
_NEAR_FRAMES = np.arange(-3, 4)  # around a note's end, in which the network may place its offset
_CHANGE_S = 0.06  # how long the pedal stays up to damp them
_LATE_S = 0.06  # a note that dies this soon after the pedal lifts was held by it
_SHORTEST_PRESS_FRAMES = 2


def as_heard(notes: Sequence[Note], proposal: Proposal) -> Candidates:
    """What the network says of each note."""
    rows = [(note.pitch - LOWEST_KEY, round(note.onset_s / HOP_S)) for note in notes]
    return describe(proposal, *np.array(rows, int).reshape(-1, 2).T)


def piano_shares(notes: Sequence[Note], proposal: Proposal) -> Float[np.ndarray, " note"]:
    """The chance that each note is a piano's."""
    return as_heard(notes, proposal).share_of("piano", "electric_piano")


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
    blocks = np.array_split(smooth, max(1, round(len(smooth) / _MEDIAN_STEPS)))
    median = np.concatenate([np.full(len(block), np.median(block)) for block in blocks])
    if smooth.max() < _USED_NATS and np.max(smooth - median) < _USED_ABOVE_MEDIAN:
        return np.zeros((0, 2))
    sure = np.minimum(_SURE_NATS, median + _SURE_ABOVE_MEDIAN)
    highest = sliding_window_view(np.pad(smooth, _LIFT_STEPS, "edge"), _LIFT_STEPS + 1).max(axis=1)
    lifted = smooth < np.minimum(highest[:-_LIFT_STEPS], highest[_LIFT_STEPS:]) - _LIFT_NATS
    down = sounding & ~lifted & (smooth > np.minimum(_DOWN_NATS, sure - _DOWN_BELOW_SURE))
    runs = [(a, b) for a, b in _runs(down) if np.any(smooth[a:b] > sure[a:b])]
    spans = _lifted_at(_dampings_s(proposal, notes), np.reshape(runs, (-1, 2)) * STEP_S).round(4)
    return spans[spans[:, 1] - spans[:, 0] >= _SHORTEST_S]


def _dampings_s(proposal: Proposal, notes: Sequence[Note]) -> Float[np.ndarray, " damping"]:
    """When notes are heard to stop, in order. A note that fades or is struck again does not."""
    by_key = sorted(notes, key=lambda note: (note.pitch, note.onset_s))
    stopped = [
        note
        for note, after in zip_longest(by_key, by_key[1:])
        if not (after and after.pitch == note.pitch and after.onset_s < note.offset_s + _TOGETHER_S)
    ]
    stopped.sort(key=lambda note: note.offset_s)
    ends_s = np.array([note.offset_s for note in stopped])
    keys = np.array([note.pitch - LOWEST_KEY for note in stopped])
    frames = np.round(ends_s / HOP_S).astype(int)[:, None] + _NEAR_FRAMES
    so_far = np.append(0, proposal.chances("offset", keys[:, None], frames).sum(axis=1).cumsum())
    first, last = np.searchsorted(ends_s, [ends_s - _TOGETHER_S, ends_s + _TOGETHER_S])
    return ends_s[so_far[last] - so_far[first] > _DAMPED_MASS]


def _lifted_at(
    dampings_s: Float[np.ndarray, " damping"], spans: Float[np.ndarray, "span 2"]
) -> Float[np.ndarray, "piece 2"]:
    """No damper can fall while the pedal is down, so one that does shows a change of pedal."""
    pieces = []
    for down_s, up_s in spans:
        for time_s in dampings_s[slice(*np.searchsorted(dampings_s, [down_s, up_s - _CHANGE_S]))]:
            if time_s > down_s:
                pieces.append((down_s, time_s))
                down_s = time_s + _CHANGE_S
        pieces.append((down_s, up_s))
    return np.reshape(pieces, (-1, 2))


def _runs(flags: Bool[np.ndarray, " step"]) -> np.ndarray:
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _sustained(note: Note, proposal: Proposal, spans: np.ndarray, next_s: float) -> Note:
    """A note that ends under the pedal rings until that lifts, or until its key is struck again."""
    index = np.searchsorted(spans[:, 0], note.offset_s - HOP_S) - 1
    if index < 0 or note.offset_s > spans[index, 1] + _LATE_S:
        return note
    down_s, up_s = spans[index]
    frames = np.arange(round(note.onset_s / HOP_S), round(note.offset_s / HOP_S))
    pressed = np.cumsum(proposal.values("pressed", note.pitch - LOWEST_KEY, frames))
    length = max(_SHORTEST_PRESS_FRAMES, 1 + int(np.argmax(pressed))) if len(frames) else 0
    release_s = round(max(note.onset_s + length * HOP_S, down_s + HOP_S / 2), 4)
    if release_s >= up_s:
        return note
    return replace(note, offset_s=min(up_s, next_s), release_s=release_s)
