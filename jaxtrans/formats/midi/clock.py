"""A MIDI file's clock: one steady tempo, or a map that puts every beat on a beat."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import mido
import numpy as np

from jaxtrans.core.results.beats import Beats

TICKS_PER_QUARTER = 960
USUAL_TEMPO_US = 500_000
_SLOWEST_US = 2**24 - 1  # the longest quarter note that MIDI can store
_TICKS_PER_CLICK = TICKS_PER_QUARTER // 24  # a time signature counts its click in these

Clock = Callable[[float], int]  # from seconds to ticks
Signature = tuple[int, int]


def clock(beats: Beats | None) -> tuple[Clock, mido.MidiTrack]:
    """Also gives the track of tempos and metres. Times in seconds are the same either way."""
    if beats is None:
        track = mido.MidiTrack([mido.MetaMessage("set_tempo", tempo=USUAL_TEMPO_US)])
        return lambda time_s: round(time_s * TICKS_PER_QUARTER * 1e6 / USUAL_TEMPO_US), track
    per_beat, last_beat_s = int(TICKS_PER_QUARTER * beats.quarters), 60 / beats.bpm[-1]
    opening = beats.metre[0] // 3 if beats.compound else beats.metre[0]
    knots_s = np.r_[0, beats.time_s, beats.time_s[-1] + last_beat_s]
    spans = np.r_[_lead_in(beats), np.full(len(beats.time_s), per_beat)]
    for beat in np.flatnonzero(
        np.diff(knots_s[1:]) * 1e6 > _SLOWEST_US * min(float(beats.quarters), 1)
    ):
        bars = (knots_s[beat + 2] - knots_s[beat + 1]) * beats.bpm[beat] / 60 // opening
        spans[beat + 1] += int(bars) * opening * per_beat  # a long silence takes whole bars
    knots = np.r_[0, np.cumsum(spans)]
    if spans[0] == 0:
        knots, knots_s = knots[1:], np.r_[0, knots_s[2:]]

    def to_ticks(time_s: float) -> int:
        beyond = max(0, time_s - knots_s[-1]) / last_beat_s
        return round(float(np.interp(time_s, knots_s, knots) + per_beat * beyond))

    events = [*_signatures(beats, np.cumsum(spans)), *_tempos(knots, knots_s)]
    track, now = mido.MidiTrack(), 0
    for tick, message in sorted(events, key=lambda event: event[0]):
        track.append(message.copy(time=tick - now))
        now = tick
    return to_ticks, track


def _lead_in(beats: Beats) -> int:
    """The ticks before the first beat: whole beats if that keeps the tempo sane, or else less."""
    per_beat = int(TICKS_PER_QUARTER * beats.quarters)
    count, shortest = beats.time_s[0] * beats.bpm[0] / 60, TICKS_PER_QUARTER // 16
    if count > 0.75:
        return per_beat * round(count)
    return shortest * round(count * per_beat / shortest)


def _tempos(knots: np.ndarray, knots_s: np.ndarray) -> Iterator[tuple[int, mido.MetaMessage]]:
    """A message wherever the tempo changes by more than its rounding."""
    before = -np.inf
    exact_us = 1e6 * TICKS_PER_QUARTER * np.diff(knots_s) / np.diff(knots)
    for tick, tempo_us in zip(knots.tolist(), exact_us, strict=False):
        if abs(tempo_us - before) > 0.6:
            before = min(max(round(tempo_us), 1), _SLOWEST_US)
            yield tick, mido.MetaMessage("set_tempo", tempo=before)


def _signatures(beats: Beats, ticks: np.ndarray) -> Iterator[tuple[int, mido.MetaMessage]]:
    """``ticks`` has each beat's. What comes before the first downbeat starts with a short bar."""
    per_beat = int(TICKS_PER_QUARTER * beats.quarters)
    barlines = beats.barlines(-1, len(beats.time_s))
    starts = [
        int(ticks[min(beat, len(ticks) - 1)]) + per_beat * max(beat - len(ticks) + 1, 0)
        for beat in barlines
    ]
    bars = [
        (tick, beats.signature(last - first))
        for tick, (first, last) in zip(starts, pairwise(barlines), strict=False)
    ]
    opening = beats.metre[0] * 4 * TICKS_PER_QUARTER // beats.metre[1]
    spare = starts[0] % opening
    lead = [(0, _fitting(spare, beats.metre[1]))] * (spare > 0)
    lead += [(spare, beats.signature(opening // per_beat))] * (starts[0] > spare or not bars)
    before = None
    for tick, signature in [*lead, *bars]:
        if signature != before:
            before = numerator, denominator = signature
            click = per_beat // _TICKS_PER_CLICK
            fields = {"numerator": numerator, "denominator": denominator, "clocks_per_click": click}
            yield tick, mido.MetaMessage("time_signature", **fields)


def _fitting(ticks: int, denominator: int) -> Signature:
    """The time signature of a bar of so many ticks, in the longest note value that measures it."""
    while ticks % (4 * TICKS_PER_QUARTER // denominator):
        denominator *= 2
    return min(ticks * denominator // (4 * TICKS_PER_QUARTER), 255), denominator
