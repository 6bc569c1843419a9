"""A MIDI file's clock: one steady tempo, or a map that puts every beat on a beat."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import mido
import numpy as np

from jaxtrans.core.beats import Beats

TICKS_PER_QUARTER = 960
USUAL_TEMPO_US = 500_000

Clock = Callable[[float], int]  # from seconds to ticks


def clock(beats: Beats | None) -> tuple[Clock, mido.MidiTrack]:
    """Also gives the track of tempos and metres. Times in seconds are the same either way."""
    if beats is None:
        track = mido.MidiTrack([mido.MetaMessage("set_tempo", tempo=USUAL_TEMPO_US)])
        return lambda time_s: round(time_s * TICKS_PER_QUARTER * 1e6 / USUAL_TEMPO_US), track
    first_s, last_beat_s = beats.time_s[0], 60 / beats.bpm[-1]
    lead = max(1, round(first_s * beats.bpm[0] / 60)) if first_s > 1e-3 else 0
    knots_s = np.r_[
        np.arange(lead) * first_s / max(lead, 1), beats.time_s, beats.time_s[-1] + last_beat_s
    ]
    knots_s[0], ticks = 0, TICKS_PER_QUARTER * (3 if beats.compound else 2) // 2

    def to_ticks(time_s: float) -> int:
        beyond = max(0, time_s - knots_s[-1]) / last_beat_s
        return round(ticks * (np.interp(time_s, knots_s, np.arange(len(knots_s))) + beyond))

    tempos_us = np.round(1e6 * np.diff(knots_s) * TICKS_PER_QUARTER / ticks).astype(int).tolist()
    events = [(beat, mido.MetaMessage("set_tempo", tempo=us)) for beat, us in enumerate(tempos_us)]
    track, now = mido.MidiTrack(), 0
    for beat, message in sorted([*_signatures(beats, lead), *events], key=lambda event: event[0]):
        track.append(message.copy(time=(beat - now) * ticks))
        now = beat
    return to_ticks, track


def _signatures(beats: Beats, lead: int) -> Iterator[tuple[int, mido.MetaMessage]]:
    before = None
    for first, last in pairwise([-lead, *beats.barlines(-lead, len(beats.time_s))]):
        if (signature := beats.signature(last - first)) != before:
            before = numerator, denominator = signature
            yield (
                first + lead,
                mido.MetaMessage("time_signature", numerator=numerator, denominator=denominator),
            )
