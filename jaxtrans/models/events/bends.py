"""A note's pitch over time, from how fast the phases of its partials turn."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.note import Note
from jaxtrans.core.pitch import hz_to_pitch, pitch_to_hz

_HOP = 160
_PARTIALS = np.arange(1, 5)
_FEWEST_FRAMES = 8
_DISAGREEMENT_CENTS = 20  # partials that differ by more are hearing something else
_LEAST_CENTS = 15  # smaller departures are not heard as a bend
_EDGE_S = 0.03  # the attack and the release have no steady phase
_CLASH_SEMITONES = 1.5


def follow_pitch(
    recording: Recording, note: Note, others: Sequence[Note]
) -> tuple[tuple[float, float], ...]:
    """The note's ``bends``: none if it stays on its key, or ``others`` cover all its partials."""
    hz = pitch_to_hz(note.pitch) * _clear_partials(note, others)
    hz = hz[hz < 0.45 * RATE_HZ]
    count = int((note.duration_s - 2 * _EDGE_S) * RATE_HZ / _HOP) + 1
    if count < _FEWEST_FRAMES or not len(hz):
        return ()
    window = max(768, round(5 * RATE_HZ / pitch_to_hz(note.pitch)))
    start = round((note.onset_s + _EDGE_S) * RATE_HZ) - window // 2
    frames = sliding_window_view(
        recording.read(start, (count - 1) * _HOP + window + 1), window + 1
    )[::_HOP]
    probes = np.hanning(window)[:, None] * np.exp(
        -2j * np.pi * np.outer(np.arange(window), hz) / RATE_HZ
    )
    turn = (frames[:, 1:] @ probes) * (frames[:, :-1] @ probes).conj()
    cents = 1200 * np.log2(np.abs(np.angle(turn)) * RATE_HZ / (2 * np.pi) / hz + 1e-9)
    weights = np.abs(turn) * (np.abs(cents) < 200) + 1e-20
    mean = np.average(cents, axis=1, weights=weights)
    disagreement = np.median(
        np.average(np.abs(cents - mean[:, None]), axis=1, weights=np.sqrt(weights))
    )
    cents = (
        np.median(sliding_window_view(np.pad(mean, 1, "edge"), 3), axis=1).clip(-200, 200).round(1)
    )
    if np.percentile(np.abs(cents), 70) < _LEAST_CENTS or disagreement > _DISAGREEMENT_CENTS:
        return ()
    if np.ptp(np.percentile(cents, [10, 90])) < _LEAST_CENTS:
        return ((0.0, float(np.median(cents))),)
    times_s = np.append(0, _EDGE_S + np.arange(1, count) * _HOP / RATE_HZ).round(3)
    return tuple(zip(times_s, cents, strict=True))


def _clear_partials(note: Note, others: Sequence[Note]) -> np.ndarray:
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
    return _PARTIALS[(np.abs(ours[:, None] - theirs) > _CLASH_SEMITONES).all(axis=1)]
