"""A MIDI file's clock: a map that puts every beat on a beat, or the one that a source stated."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from itertools import pairwise

import mido
import numpy as np

from jaxtrans.core.music.key import LETTERS, Key
from jaxtrans.core.music.tempo_map import USUAL_METRE, TempoMap, fitting_metre
from jaxtrans.core.results.beats import Beats, is_compound
from jaxtrans.core.results.transcription import Transcription

TICKS_PER_QUARTER = 960
_FASTEST_US = 20_000  # a stated tempo past this would need more ticks than MIDI can count
_SLOWEST_US = 2**24 - 1  # the longest quarter note that MIDI can store
_TICKS_PER_CLICK = TICKS_PER_QUARTER // 24  # a time signature counts its click in these

Clock = Callable[[float], int]  # from seconds to ticks
_TimedMeta = tuple[int, mido.MetaMessage]  # with its tick


def clock(transcription: Transcription) -> tuple[Clock, mido.MidiTrack]:
    """Also gives the track of tempos and signatures. Times in seconds are the same with any map."""
    stated = transcription.tempo_map or TempoMap()
    to_ticks, events = _of_beats(transcription.beats) if transcription.beats else _as_stated(stated)
    for time_s, fifths, minor in stated.keys:
        sharps, letter = divmod(Key(fifths, minor).tonic + 1, 7)
        name = LETTERS[letter] + ("", "#", "b")[sharps] + "m" * minor
        events.append((max(0, to_ticks(time_s)), mido.MetaMessage("key_signature", key=name)))
    track, now = mido.MidiTrack(), 0
    for tick, message in sorted(events, key=lambda event: event[0]):
        track.append(message.copy(time=tick - now))
        now = tick
    return to_ticks, track


def _as_stated(stated: TempoMap) -> tuple[Clock, list[_TimedMeta]]:
    """Each tempo counts from where the last one really ends, so that rounding does not add up."""
    stated = _from_zero(stated)
    starts_s, ticks, tempos_us = list[float](), list[int](), list[int]()

    def to_ticks(time_s: float) -> int:
        at = max(bisect_right(starts_s, time_s) - 1, 0)
        return ticks[at] + round((time_s - starts_s[at]) * TICKS_PER_QUARTER * 1e6 / tempos_us[at])

    for time_s, bpm in stated.tempos:
        tick = max(ticks[-1], to_ticks(time_s)) if ticks else 0
        span_s = (tick - ticks[-1]) * tempos_us[-1] / TICKS_PER_QUARTER / 1e6 if ticks else 0
        starts_s.append(starts_s[-1] + span_s if ticks else 0.0)
        ticks.append(tick)
        tempos_us.append(round(min(max(6e7 / bpm, _FASTEST_US), _SLOWEST_US)))
    events = [
        (tick, mido.MetaMessage("set_tempo", tempo=tempo_us))
        for tick, tempo_us in zip(ticks, tempos_us, strict=True)
    ]
    for time_s, count, unit in stated.metres:
        beat = TICKS_PER_QUARTER * (12 if is_compound((count, unit)) else 4) // unit
        events.append((max(0, to_ticks(time_s)), _signature(count, unit, beat)))
    return to_ticks, events


def _from_zero(stated: TempoMap) -> TempoMap:
    """A map that was shifted in time gets a short opening bar, to keep its barlines in place."""
    if (origin_s := stated.tempos[0][0]) == 0:
        return stated
    metres = [(origin_s, *USUAL_METRE), *stated.metres]
    since_s, count, unit = [each for each in metres if each[0] <= max(origin_s, 0)][-1]
    zero, since = stated.quarters([0, since_s])
    lead = (since - zero) % (4 * count / unit)
    barline_s, short = float(stated.seconds(zero + lead)), fitting_metre(lead, unit)
    tempos = [
        (barline_s, float(stated.bpm(barline_s))),
        *(t for t in stated.tempos if t[0] > barline_s),
    ]
    metres = [(barline_s, count, unit), *(each for each in stated.metres if each[0] > barline_s)]
    if lead < 1 / 32:  # too short for any bar
        return TempoMap(((0.0, tempos[0][1]), *tempos[1:]), ((0.0, count, unit), *metres[1:]))
    lead_bpm = 240 * short[0] / short[1] / barline_s
    return TempoMap(((0.0, lead_bpm), *tempos), ((0.0, *short), *metres))


def _of_beats(beats: Beats) -> tuple[Clock, list[_TimedMeta]]:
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

    return to_ticks, [*_signatures(beats, np.cumsum(spans)), *_tempos(knots, knots_s)]


def _lead_in(beats: Beats) -> int:
    """The ticks before the first beat: whole beats if that keeps the tempo sane, or else less."""
    per_beat = int(TICKS_PER_QUARTER * beats.quarters)
    count, shortest = beats.time_s[0] * beats.bpm[0] / 60, TICKS_PER_QUARTER // 16
    if count > 0.75:
        return per_beat * round(count)
    return shortest * round(count * per_beat / shortest)


def _tempos(knots: np.ndarray, knots_s: np.ndarray) -> Iterator[_TimedMeta]:
    """A message wherever the tempo changes by more than its rounding."""
    before = -np.inf
    exact_us = 1e6 * TICKS_PER_QUARTER * np.diff(knots_s) / np.diff(knots)
    for tick, tempo_us in zip(knots.tolist(), exact_us, strict=False):
        if abs(tempo_us - before) > 0.6:
            before = min(max(round(tempo_us), 1), _SLOWEST_US)
            yield tick, mido.MetaMessage("set_tempo", tempo=before)


def _signatures(beats: Beats, ticks: np.ndarray) -> Iterator[_TimedMeta]:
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
    lead = [(0, fitting_metre(spare / TICKS_PER_QUARTER, beats.metre[1]))] * (spare > 0)
    lead += [(spare, beats.signature(opening // per_beat))] * (starts[0] > spare or not bars)
    before = None
    for tick, signature in [*lead, *bars]:
        if signature != before:
            before = signature
            yield tick, _signature(*signature, per_beat)


def _signature(count: int, unit: int, beat_ticks: int) -> mido.MetaMessage:
    click = max(1, beat_ticks // _TICKS_PER_CLICK)
    return mido.MetaMessage(
        "time_signature", numerator=count, denominator=unit, clocks_per_click=click
    )
