"""A played note's pitch in cents, from the centres of its partials.

The network's contour follows vibrato well, but overstates a steady mistuning by up to a half.
"""

from dataclasses import replace

import numpy as np

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import pitch_to_hz
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.events.decode.pedal import as_heard
from jaxtrans.models.events.network.proposal import Proposal

_PARTIALS = np.arange(1, 5)
_FFT = 8192
_ATTACK_S, _SHORTEST_S = 0.03, 0.1
_STRUCK_S, _HELD_S = 0.15, _FFT / RATE_HZ  # a string may soon be bent; vibrato needs whole cycles
_REACH = 0.04  # as a share of a partial's frequency, which keeps the next key's out
_MAIN_LOBE = 2.0  # of a Hann window, in cycles over its length
_MOST_CORRECTION_CENTS = 30  # a partial that lies further from the network's pitch is another's


def with_cents(result: Transcription, recording: Recording, proposal: Proposal) -> Transcription:
    """Voices keep the network's measure, which was trained on them, and so do pianos."""
    heard, notes = as_heard(result.notes, proposal), list(result)
    for index in np.flatnonzero(np.maximum(heard.vocal, heard.share_of("piano")) < 0.5).tolist():
        note, held = notes[index], heard.held[index] > 0.5
        if note.duration_s > _ATTACK_S + _SHORTEST_S:
            cents = note.cents + _correction_cents(recording, note, held)
            notes[index] = replace(note, cents=round(cents, 1))
    return replace(result, notes=notes)


def _correction_cents(recording: Recording, note: Note, held: bool) -> float:
    length_s = min(note.duration_s - _ATTACK_S, _HELD_S if held else _STRUCK_S)
    start_s = note.onset_s + _ATTACK_S + held * (note.duration_s - _ATTACK_S - length_s) / 2
    samples = recording.read(round(start_s * RATE_HZ), int(length_s * RATE_HZ))
    power = np.abs(np.fft.rfft(samples * np.hanning(len(samples)), _FFT)) ** 2 + 1e-20
    expected = pitch_to_hz(note.pitch + note.cents / 100) * _PARTIALS * _FFT / RATE_HZ
    reach = np.maximum(_REACH * expected, _MAIN_LOBE * _FFT / len(samples))
    first, last = np.round([expected - reach, expected + reach]).astype(int)
    mass, moment = (
        total.take(last, mode="clip") - total.take(first, mode="clip") + 1e-20
        for total in (power.cumsum(), (power * np.arange(len(power))).cumsum())
    )
    cents = 1200 * np.log2(moment / mass / expected)
    weights = np.sqrt(mass) * _PARTIALS * (np.abs(cents) < _MOST_CORRECTION_CENTS)
    return float(weights @ cents / (weights.sum() + 1e-20))
