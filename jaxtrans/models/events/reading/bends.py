"""A note's pitch over time, from how fast the phases of its partials turn."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, Checked, numeric
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY, hz_to_pitch, pitch_to_hz
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.events.network.features import HOP_S
from jaxtrans.models.events.network.proposal import Proposal

_HOP = 160
_PARTIALS = np.arange(1, 5)
_CAPTURE_CENTS = 150  # the reach of a probe; a partial that lies further off is another note's
_GUIDE_FRAMES = 9  # a cycle of vibrato, over which the network's contour is smoothed


class BendRules(Checked):
    """Which notes get ``bends``, when those are asked for.

    >>> events.Model(bends=events.BendRules(least_cents=5.0))

    Attributes:
        least_cents: Smaller departures are not heard as a bend.
        disagreement_cents: Partials that differ by more are hearing something else.
        edge_s: The attack and the release have no steady phase for this long.
        shortest_s: What lies between them must last this long.
        clash_semitones: A partial this near another note's is left out.
    """

    least_cents: float = numeric(15.0, NONNEGATIVE)
    disagreement_cents: float = numeric(20.0, NONNEGATIVE)
    edge_s: float = numeric(0.03, NONNEGATIVE)
    shortest_s: float = numeric(0.07, POSITIVE)
    clash_semitones: float = numeric(1.5, NONNEGATIVE)


def with_bends(
    rules: BendRules,
    result: Transcription,
    on_piano: Bool[np.ndarray, " note"],
    recording: Recording,
    proposal: Proposal,
) -> Transcription:
    """A piano cannot bend a note, so what beats among its strings is no bend."""
    onsets_s, offsets_s = np.array([(n.onset_s, n.offset_s) for n in result]).reshape(-1, 2).T
    notes = list(result)
    for index in np.flatnonzero(~on_piano).tolist():
        note = result.notes[index]
        overlapping = np.flatnonzero((onsets_s < note.offset_s) & (offsets_s > note.onset_s))
        others = [result.notes[i] for i in overlapping.tolist()]
        notes[index] = replace(note, bends=follow_pitch(rules, recording, proposal, note, others))
    return replace(result, notes=notes)


def follow_pitch(
    rules: BendRules, recording: Recording, proposal: Proposal, note: Note, others: Sequence[Note]
) -> tuple[tuple[float, float], ...]:
    """The note's ``bends``: none if it stays on its key, or ``others`` cover all its partials."""
    hz = pitch_to_hz(note.pitch) * _clear_partials(rules, note, others)
    hz = hz[hz < 0.45 * RATE_HZ]
    count = int((note.duration_s - 2 * rules.edge_s) * RATE_HZ / _HOP) + 1
    if count <= round(rules.shortest_s * RATE_HZ / _HOP) or not len(hz):
        return ()
    window = max(768, round(5 * RATE_HZ / pitch_to_hz(note.pitch)))
    start = round((note.onset_s + rules.edge_s) * RATE_HZ) - window // 2
    frames = sliding_window_view(
        recording.read(start, (count - 1) * _HOP + window + 1), window + 1
    )[::_HOP]
    times_s = rules.edge_s + np.arange(count) * _HOP / RATE_HZ
    guide = recording.tuning_cents + 100 * _contour(proposal, note, times_s)
    rough, _ = _measure(frames, hz, guide)  # it leans towards the guide wherever the sound fades
    cents, disagreement = _measure(frames, hz, _running_median(rough, _GUIDE_FRAMES))
    unbent = np.percentile(np.abs(cents), 70) < rules.least_cents
    if unbent or disagreement > rules.disagreement_cents:
        return ()
    if np.ptp(np.percentile(cents, [10, 90])) < rules.least_cents:
        return ((0.0, float(np.median(cents))),)
    return tuple(zip(np.append(0, times_s[1:]).round(3), cents, strict=True))


def _measure(
    frames: Float[np.ndarray, "frame sample"],
    hz: Float[np.ndarray, " partial"],
    guide: Float[np.ndarray, " frame"],
) -> tuple[Float[np.ndarray, " frame"], float]:
    """The pitch in cents near ``guide``, and how far the partials disagree on it."""
    window = frames.shape[1] - 1
    turn = np.zeros((len(frames), len(hz)), complex)
    for quarter in np.unique(np.round(guide / 50)):  # the probes follow it by quarter tones
        here, sought_hz = np.round(guide / 50) == quarter, hz * 2 ** (quarter / 24)
        phases = np.outer(np.arange(window), -2 * np.pi * sought_hz / RATE_HZ)
        probes = np.hanning(window)[:, None] * np.exp(1j * phases)
        turn[here] = (frames[here, 1:] @ probes) * (frames[here, :-1] @ probes).conj()
    cents = 1200 * np.log2(np.abs(np.angle(turn)) * RATE_HZ / (2 * np.pi) / hz + 1e-9)
    weights = np.abs(turn) * (np.abs(cents - guide[:, None]) < _CAPTURE_CENTS) + 1e-20
    mean = np.average(cents, axis=1, weights=weights)
    disagreement = np.median(
        np.average(np.abs(cents - mean[:, None]), axis=1, weights=np.sqrt(weights))
    )
    cents = _running_median(mean, 3).clip(guide - _CAPTURE_CENTS, guide + _CAPTURE_CENTS)
    return cents.round(1), disagreement


def _running_median(values: Float[np.ndarray, " frame"], size: int) -> Float[np.ndarray, " frame"]:
    return np.median(sliding_window_view(np.pad(values, size // 2, "reflect"), size), axis=1)


def _contour(proposal: Proposal, note: Note, times_s: np.ndarray) -> np.ndarray:
    """The network's bend in semitones, smoothed, at these times into the note.

    It means nothing where the network has stopped hearing the key, so there the last value stands.
    """
    key, frames = note.pitch - LOWEST_KEY, np.round((note.onset_s + times_s) / HOP_S).astype(int)
    heard = proposal.values("sounding", key, frames) > 0
    frames = np.maximum.accumulate(np.where(heard, frames, frames[0]))
    around = frames[:, None] + np.arange(_GUIDE_FRAMES) - _GUIDE_FRAMES // 2
    return proposal.values("bend", key, around.clip(frames[0], frames[-1])).mean(axis=1)


def _clear_partials(rules: BendRules, note: Note, others: Sequence[Note]) -> np.ndarray:
    """The numbers of the partials that no note sounding through much of this one comes near."""
    covering = [
        other.pitch
        for other in others
        if other is not note
        and min(note.offset_s, other.offset_s) - max(note.onset_s, other.onset_s)
        > note.duration_s / 4
    ]
    theirs = hz_to_pitch(np.outer(pitch_to_hz(covering), np.arange(1, 9))).ravel()
    ours = hz_to_pitch(pitch_to_hz(note.pitch) * _PARTIALS)
    return _PARTIALS[(np.abs(ours[:, None] - theirs) > rules.clash_semitones).all(axis=1)]
