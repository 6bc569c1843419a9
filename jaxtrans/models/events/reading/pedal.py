"""A piano's sustain pedal, and when the keys that it holds came up."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, zip_longest

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, Checked, numeric
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.events.network.features import HOP_S
from jaxtrans.models.events.network.proposal import Proposal
from jaxtrans.models.events.sound import STEP_S

_FLOOR_AND_TOP = (0.1, 0.98)  # as quantiles, which one stray step cannot move
_NEAR_FRAMES = np.arange(-3, 4)  # around a note's end, in which the network may place its offset
_SHORTEST_PRESS_FRAMES = 2  # the fewest in which the network can see a key go down and up


class PedalRules(Checked):
    """How the network's log odds that the pedal is down become spans.

    A room's reverberation passes for some pedal, so the odds are also read against their floor,
    which is the level that a tenth of them lie under. Their top is the level that a fiftieth pass.

    >>> no_pedal = events.Model(pedal=events.PedalRules(shortest_s=1e6))

    Attributes:
        smoothing_s, floor_s: The odds are averaged over the first; the floor is over the second.
        used_nats, up_nats: If the top is under the first and the floor is over the second, the
            network is never sure either way. It then hears a room, and the player used no pedal.
        sure_nats, sure_above_floor: A span must somewhere pass the lower of these.
        down_nats: It lasts while it passes this.
        lift_nats, lift_s: A dip this deep, from so near on both sides, is a quick change of pedal.
        damped_mass: So is this much chance of an offset, over notes that end within ``together_s``.
        change_s: How long the pedal stays up to damp those notes.
        shortest_s: Of a span.
        late_s: A note that dies this soon after the pedal lifts was held by it.
    """

    smoothing_s: float = numeric(0.12, POSITIVE)
    floor_s: float = numeric(30.0, POSITIVE)
    used_nats: float = numeric(2.0)
    up_nats: float = numeric(-3.0)
    sure_nats: float = numeric(-1.0)
    sure_above_floor: float = numeric(3.0)
    down_nats: float = numeric(-1.6)
    lift_nats: float = numeric(3.0, NONNEGATIVE)
    lift_s: float = numeric(0.48, POSITIVE)
    damped_mass: float = numeric(0.5, NONNEGATIVE)
    together_s: float = numeric(0.06, NONNEGATIVE)
    change_s: float = numeric(0.06, NONNEGATIVE)
    shortest_s: float = numeric(0.1, NONNEGATIVE)
    late_s: float = numeric(0.1, NONNEGATIVE)


def with_pedal(
    rules: PedalRules,
    result: Transcription,
    on_piano: Bool[np.ndarray, " note"],
    proposal: Proposal,
) -> Transcription:
    """The pedal's spans, and the key release of each note that rings on under it."""
    if not on_piano.any():
        return result
    spans = _spans(rules, proposal, list(compress(result, on_piano)))
    spans = np.minimum(spans, result.duration_s)
    notes, next_s = list(result), dict[int, float]()
    for index in np.flatnonzero(on_piano)[::-1]:
        note = notes[index]
        notes[index] = _sustained(rules, note, proposal, spans, next_s.get(note.pitch, np.inf))
        next_s[note.pitch] = note.onset_s
    return replace(result, notes=notes, pedal=spans.tolist())


def _spans(
    rules: PedalRules, proposal: Proposal, notes: Sequence[Note]
) -> Float[np.ndarray, "span 2"]:
    """Where the network hears the pedal, while the piano sounds."""
    sounding = np.zeros(proposal.num_steps, bool)
    for note in notes:
        sounding[int(note.onset_s / STEP_S) : round(note.offset_s / STEP_S)] = True
    smoothing, lift = (max(1, round(s / STEP_S)) for s in (rules.smoothing_s, rules.lift_s))
    window = np.ones(smoothing) / smoothing
    smooth = np.convolve(proposal.pedal, window)[smoothing // 2 :][: len(sounding)]
    count = np.clip(round(len(smooth) * STEP_S / rules.floor_s), 1, len(smooth))
    blocks = np.array_split(smooth, count)
    floor, top = np.transpose([np.quantile(block, _FLOOR_AND_TOP) for block in blocks])
    if top.max() < rules.used_nats and floor.min() > rules.up_nats:
        return np.zeros((0, 2))
    sure = np.minimum(rules.sure_nats, floor + rules.sure_above_floor).repeat(
        list(map(len, blocks))
    )
    highest = sliding_window_view(np.pad(smooth, lift, "edge"), lift + 1).max(axis=1)
    lifted = smooth < np.minimum(highest[:-lift], highest[lift:]) - rules.lift_nats
    down = sounding & ~lifted & (smooth > rules.down_nats)
    runs = [(a, b) for a, b in _runs(down) if np.any(smooth[a:b] > sure[a:b])]
    dampings_s = _dampings_s(rules, proposal, notes)
    spans = _lifted_at(rules, dampings_s, np.reshape(runs, (-1, 2)) * STEP_S).round(4)
    return spans[spans[:, 1] - spans[:, 0] >= rules.shortest_s]


def _dampings_s(
    rules: PedalRules, proposal: Proposal, notes: Sequence[Note]
) -> Float[np.ndarray, " damping"]:
    """When notes are heard to stop, in order. A note that fades or is struck again does not."""
    by_key = sorted(notes, key=lambda note: (note.pitch, note.onset_s))
    stopped = [
        note
        for note, after in zip_longest(by_key, by_key[1:])
        if not (after and after.pitch == note.pitch)
        or after.onset_s >= note.offset_s + rules.together_s
    ]
    stopped.sort(key=lambda note: note.offset_s)
    ends_s = np.array([note.offset_s for note in stopped])
    keys = np.array([note.pitch - LOWEST_KEY for note in stopped])
    frames = np.round(ends_s / HOP_S).astype(int)[:, None] + _NEAR_FRAMES
    so_far = np.append(0, proposal.chances("offset", keys[:, None], frames).sum(axis=1).cumsum())
    first, last = np.searchsorted(ends_s, [ends_s - rules.together_s, ends_s + rules.together_s])
    return ends_s[so_far[last] - so_far[first] > rules.damped_mass]


def _lifted_at(
    rules: PedalRules, dampings_s: Float[np.ndarray, " damping"], spans: Float[np.ndarray, "span 2"]
) -> Float[np.ndarray, "piece 2"]:
    """No damper can fall while the pedal is down, so one that does shows a change of pedal."""
    pieces = []
    for down_s, up_s in spans:
        first, last = np.searchsorted(dampings_s, [down_s, up_s - rules.change_s])
        for time_s in dampings_s[first:last]:
            if time_s > down_s:
                pieces.append((down_s, time_s))
                down_s = time_s + rules.change_s
        pieces.append((down_s, up_s))
    return np.reshape(pieces, (-1, 2))


def _runs(flags: Bool[np.ndarray, " step"]) -> np.ndarray:
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _sustained(
    rules: PedalRules, note: Note, proposal: Proposal, spans: np.ndarray, next_s: float
) -> Note:
    """A note that ends under the pedal rings until that lifts, or until its key is struck again."""
    index = np.searchsorted(spans[:, 0], note.offset_s - HOP_S) - 1
    if index < 0 or note.offset_s > spans[index, 1] + rules.late_s:
        return note
    down_s, up_s = spans[index]
    frames = np.arange(round(note.onset_s / HOP_S), round(note.offset_s / HOP_S))
    pressed = np.cumsum(proposal.values("pressed", note.pitch - LOWEST_KEY, frames))
    length = max(_SHORTEST_PRESS_FRAMES, 1 + int(np.argmax(pressed))) if len(frames) else 0
    release_s = round(max(note.onset_s + length * HOP_S, down_s + HOP_S / 2), 4)
    if release_s >= up_s:
        return note
    return replace(note, offset_s=min(up_s, next_s), release_s=release_s)
