"""Writing a type 1 file: a named track for each part, after one for the tempo map."""

import io
import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import mido

from jaxtrans.core.errors import warn
from jaxtrans.core.music.drums import DRUMS
from jaxtrans.core.music.instruments import INSTRUMENTS, known_part, members, program_of
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.midi import events as midi
from jaxtrans.formats.midi.clock import TICKS_PER_QUARTER, Clock, clock
from jaxtrans.formats.midi.placing import Placed, place

_CHANNELS = [channel for channel in range(16) if channel != midi.DRUMS]
_EARLY_DAMPER_S = 0.15  # a sound may outlast the pedal by this much and still be held by it

# The order within a tick. The pedal is pressed after the note-offs, so that it catches none.
_SETUP, _PEDAL_UP, _OFF, _CENTRE, _PEDAL_DOWN, _BEND, _ON = range(7)
_OrderedMessage = tuple[int, int, Any]  # a tick, a place in that order, and a message of mido's


def encode_midi(transcription: Transcription) -> bytes:
    ticks, conductor = clock(transcription)
    names = list(dict.fromkeys(note.instrument for note in transcription)) or [""]
    tracks: dict[str, list[_OrderedMessage]] = {name: [] for name in names}
    names = [name for name in names if name != DRUMS] or [""]
    pedalled = _pedalled_parts(transcription, names)
    # The pedal holds a whole channel, so the parts that have it keep to channels of their own.
    share = min(14, max(1, round(len(_CHANNELS) * len(pedalled) / len(names))))
    share = {0: 0, len(names): len(_CHANNELS)}.get(len(pedalled), share)
    for parts, channels, spans in (
        (pedalled, _CHANNELS[:share], transcription.pedal),
        (set(names) - pedalled, _CHANNELS[share:], ()),
        ({DRUMS}, [midi.DRUMS], ()),
    ):
        timed = [
            Placed(n, start := max(0, ticks(n.onset_s)), max(start + 1, ticks(n.offset_s)))
            for n in transcription
            if n.instrument in parts
        ]
        by_channel: dict[int, list[Placed]] = {channels[0]: []} if spans else {}
        for each in place(timed, channels):
            by_channel.setdefault(each.channel, []).append(each)
        _warn_of_lost_bends([each for notes in by_channel.values() for each in notes])
        for channel, notes in by_channel.items():
            for name, event in _channel_events(channel, notes, _Pedal(spans, ticks), ticks):
                tracks.setdefault(min(parts) if name is None else name, []).append(event)
    file = mido.MidiFile(ticks_per_beat=TICKS_PER_QUARTER, charset="latin-1")  # names are bytes
    file.tracks += [conductor, *(_track(name, events) for name, events in tracks.items() if events)]
    data = io.BytesIO()
    file.save(file=data)
    return data.getvalue()


def _pedalled_parts(transcription: Transcription, names: Sequence[str]) -> set[str]:
    """Those with notes that the pedal holds; or else the keyboards and unknown parts; or all."""
    if not transcription.pedal:
        return set()
    held = {note.instrument for note in transcription if note.release_s is not None} - {DRUMS}
    keyboards = {
        name
        for name in names
        if all(INSTRUMENTS[each].family == "keyboard" for each in members(known_part(name)))
    }
    return held or keyboards or set(names)


def _warn_of_lost_bends(notes: Sequence[Placed]) -> None:
    if lost := sum(bool(each.note.bends) and not each.bent for each in notes):
        message = f"MIDI has too few channels to bend {lost} of the notes; JSON keeps every bend"
        warn(message)


def _track(name: str, events: Sequence[_OrderedMessage]) -> mido.MidiTrack:
    data = name.encode(errors="replace").replace(b"\0", midi.ZERO_IN_TEXT)
    track, now = mido.MidiTrack([mido.MetaMessage("track_name", name=data.decode("latin-1"))]), 0
    for tick, _, message in sorted(events, key=lambda event: event[:2]):
        message.time, now = tick - now, tick
        track.append(message)
    return track


class _Pedal:
    def __init__(self, spans_s: Sequence[tuple[float, float]], ticks: Clock) -> None:
        spans = ((max(0, ticks(down_s)), ticks(up_s), up_s) for down_s, up_s in spans_s)
        self.spans = [span for span in spans if span[0] < span[1]]
        self.downs = {span[0] for span in self.spans}

    def holding(self, tick: int) -> tuple[int, float] | None:
        """The tick and the time at which it comes up, if it would catch a note-off at ``tick``."""
        before = bisect_left(self.spans, tick, key=lambda span: span[0]) - 1
        return self.spans[before][1:] if before >= 0 and tick < self.spans[before][1] else None


def _channel_events(
    channel: int, notes: Sequence[Placed], pedal: _Pedal, ticks: Clock
) -> Iterator[tuple[str | None, _OrderedMessage]]:
    """Each event with the part whose track it goes in, or None where any will do."""

    def control(number: int, value: int) -> mido.Message:
        return mido.Message("control_change", channel=channel, control=number, value=value)

    names = list(dict.fromkeys(each.note.instrument for each in notes))
    first = names[0] if names else None
    for down, up, _ in pedal.spans:
        yield first, (down, _PEDAL_DOWN, control(midi.SUSTAIN, 127))
        yield first, (up, _PEDAL_UP, control(midi.SUSTAIN, 0))
    widest = max((abs(c) for each in notes if each.bent for _, c in each.note.bends), default=0)
    semitones = min(127, max(midi.WHEEL_SEMITONES, math.ceil(widest / 100)))
    if semitones != midi.WHEEL_SEMITONES:  # select registered parameter 0, set it, and select none
        for pair in ((101, 0), (100, 0), (6, semitones), (38, 0), (101, 127), (100, 127)):
            yield first, (0, _SETUP, control(*pair))
    strikes = defaultdict(list)
    for each in notes:
        strikes[each.note.pitch].append(each.start)
    for index, each in enumerate(notes):
        name = each.note.instrument
        if len(names) > 1 or index == 0:  # a shared channel is given its program for every note
            program = mido.Message("program_change", channel=channel, program=program_of(name))
            yield name, (each.start, _ON, program) if len(names) > 1 else (0, _SETUP, program)
        for event in _key_events(each, pedal, strikes[each.note.pitch], ticks):
            yield name, event
        for event in _wheel_events(each, semitones, ticks) if each.bent else ():
            yield name, event


def _key_events(
    placed: Placed, pedal: _Pedal, strikes: Sequence[int], ticks: Clock
) -> Iterator[_OrderedMessage]:
    """The note-off is at the key's release if the pedal holds the sound, and else at its end."""
    note, start, stop, channel, _ = placed
    key = {"channel": channel, "note": note.pitch}
    yield start, _ON, mido.Message("note_on", velocity=note.velocity, **key)
    release = min(stop, max(start + 1, ticks(note.key_up_s)))
    held = pedal.holding(release)
    off = release if held and note.offset_s <= held[1] + _EARLY_DAMPER_S else stop
    heard_until = off  # as a synthesiser would play it
    if held := pedal.holding(off):
        again = bisect_left(strikes, off)
        heard_until = min([held[0], *strikes[again : again + 1]])
    if (off, heard_until) != (release, stop) or off in pedal.downs:
        hold_us = round(1e6 * (note.offset_s - note.key_up_s)) * (1 if off == release else -1)
        data = midi.HOLD_MARK + hold_us.to_bytes(midi.HOLD_BYTES, signed=True)
        yield off, _OFF, mido.MetaMessage("sequencer_specific", data=tuple(data))
    yield off, _OFF, mido.Message("note_off", **key)


def _wheel_events(placed: Placed, semitones: int, ticks: Clock) -> Iterator[_OrderedMessage]:
    note, start, stop, channel, _ = placed
    for after_s, cents in note.bends:
        tick = min(max(start, ticks(note.onset_s + after_s)), stop - 1)
        steps = round(midi.WHEEL_STEPS * cents / (100 * semitones))
        wheel = max(-midi.WHEEL_STEPS, min(midi.WHEEL_STEPS - 1, steps))
        yield tick, _BEND, mido.Message("pitchwheel", channel=channel, pitch=wheel)
    yield stop, _CENTRE, mido.Message("pitchwheel", channel=channel, pitch=0)
