"""The bytes of a MIDI file as events on one clock, after the Standard MIDI Files 1.0 specification.

mido, which writes our files, loses the time of a meta event that it does not know, and refuses
wrappers and chunks that the specification allows.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.tempo_map import USUAL_BPM, TempoMap

# The high half of a status byte, whose low half is the channel.
NOTE_OFF, NOTE_ON, CONTROL, PROGRAM, PRESSURE, WHEEL = 0x80, 0x90, 0xB0, 0xC0, 0xD0, 0xE0
# The types of meta event. All are below any status byte.
TRACK_NAME, INSTRUMENT_NAME, DEVICE_NAME, PORT = 0x03, 0x04, 0x09, 0x21
END_OF_TRACK, TEMPO, TIME_SIGNATURE, KEY_SIGNATURE, SEQUENCER = 0x2F, 0x51, 0x58, 0x59, 0x7F
SYSEX = 0xF0  # a system-exclusive message

DRUMS = 9  # the channel, until a file says otherwise
SUSTAIN = 64  # the controller
WHEEL_SEMITONES = 2  # General MIDI's range, until a file sets another
WHEEL_STEPS = 8192  # on each side of the centre

# Our sequencer-specific event, under the number kept for non-commercial use. It comes just before
# a note-off that the pedal alone would misread, with the microseconds from there to the end of the
# sound or, if negative, back to the release of the key.
HOLD_MARK = b"\x7djt"
HOLD_BYTES = 6

# Readers strip zeros from the end of a name, so we write that character as Modified UTF-8 does.
ZERO_IN_TEXT = b"\xc0\x80"

_META, _END_OF_SYSEX = 0xFF, 0xF7
_LONGEST_SYSEX = 1024  # bytes; longer ones are dumps of sounds
_SYSTEM_LENGTHS = {0xF1: 1, 0xF2: 2, 0xF3: 1}  # not allowed in a file, but some recorders keep them


class TrackEvent(NamedTuple):
    """``kind`` is a channel message's status without its channel, a meta type or ``SYSEX``."""

    tick: int
    track: int
    kind: int
    channel: int
    data: bytes


class Timeline(NamedTuple):
    events: list[tuple[float, TrackEvent]]  # with their seconds, in order
    tempo_map: TempoMap
    num_tracks: int


def read_timeline(data: bytes) -> Timeline:
    """The tracks of a type 2 file are separate pieces, so they follow one another."""
    try:
        kind, division, tracks = _chunks(_unwrapped(data))
        events: list[TrackEvent] = []
        for index, track in enumerate(tracks):
            events += _track_events(track, index, events[-1].tick if kind == 2 and events else 0)
    except (IndexError, struct.error):
        raise _unreadable("cut short") from None
    events.sort(key=lambda event: event.tick)
    timed, tempos, metres, keys = [], {0.0: USUAL_BPM}, {}, {}
    tick_s, from_tick, from_s = _tick_s(division, USUAL_BPM), 0, 0.0
    for event in events:
        time_s = round(from_s + (event.tick - from_tick) * tick_s, 9)
        if event.kind == TEMPO and len(event.data) >= 3:
            tempos[time_s] = 6e7 / max(1, int.from_bytes(event.data[:3]))
            tick_s, from_tick, from_s = _tick_s(division, tempos[time_s]), event.tick, time_s
        elif event.kind == TIME_SIGNATURE and len(event.data) >= 2:
            if event.data[0] and event.data[1] < 8:
                metres[time_s] = time_s, event.data[0], 2 ** event.data[1]
        elif event.kind == KEY_SIGNATURE and len(event.data) >= 2:
            fifths, mode = struct.unpack_from("bB", event.data)
            if abs(fifths) <= 7:
                keys[time_s] = time_s, fifths, mode == 1
        timed.append((time_s, event))
    tempo_map = TempoMap(tuple(tempos.items()), tuple(metres.values()), tuple(keys.values()))
    return Timeline(timed, tempo_map, len(tracks))


def _unreadable(cause: str) -> JaxtransError:
    return JaxtransError(f"not a readable MIDI file ({cause})")


def _tick_s(division: int, bpm: float) -> float:
    """A negative division counts ticks in a frame of SMPTE time code, which no tempo changes."""
    if division > 0:
        return 60 / bpm / division
    frames, ticks = -(division >> 8), division & 0xFF
    if not ticks:
        raise _unreadable("its header gives a tick no length")
    return 1 / ticks / (30_000 / 1001 if frames == 29 else frames)


def _unwrapped(data: bytes) -> bytes:
    """An RMID file holds the MIDI file as its RIFF chunk named data."""
    position = 12
    while data[:4] == b"RIFF" and data[8:12] == b"RMID":
        name, size = struct.unpack_from("<4sI", data, position)
        if name == b"data":
            return data[position + 8 : position + 8 + size]
        position += 8 + size + size % 2
    return data


def _chunks(data: bytes) -> tuple[int, int, list[bytes]]:
    """The file's type, its division of time and its tracks. Other chunks are passed over."""
    if data[:4] != b"MThd":
        raise _unreadable("it does not start with MThd")
    size, kind, count, division = struct.unpack_from(">IHHh", data, 4)
    position, tracks = 8 + size, list[bytes]()
    while len(tracks) < count:
        name, size = struct.unpack_from(">4sI", data, position)
        body, position = data[position + 8 : position + 8 + size], position + 8 + size
        if len(body) < size and not body.endswith(bytes([_META, END_OF_TRACK, 0])):
            raise _unreadable("cut short")
        if name == b"MTrk":
            tracks.append(body)
    return kind, division, tracks


def _track_events(data: bytes, track: int, tick: int) -> Iterator[TrackEvent]:
    position, running, sysex = 0, 0, b""
    while position < len(data):
        delta, position = _quantity(data, position)
        tick, status = tick + delta, data[position]
        if status >= 0x80:
            position += 1
        elif not (status := running):
            raise _unreadable(f"track {track + 1} has data before any status")
        if status < 0xF0:
            running, kind = status, status & 0xF0
            size = 1 if kind in (PROGRAM, PRESSURE) else 2
            values = bytes([min(127, data[position + each]) for each in range(size)])
            position += size
            yield TrackEvent(tick, track, kind, status & 0x0F, values)
        elif status == _META:
            kind = data[position]
            size, position = _quantity(data, position + 1)
            if kind < 0x80:
                yield TrackEvent(tick, track, kind, 0, data[position : position + size])
            if kind == END_OF_TRACK:
                return
            position += size
        elif status in (SYSEX, _END_OF_SYSEX):  # the second goes on with a message, or holds one
            size, position = _quantity(data, position)
            sysex = (bytes([SYSEX]) if status == SYSEX else sysex) + data[
                position : position + size
            ]
            if sysex[:1] == bytes([SYSEX]) and sysex[-1] == _END_OF_SYSEX:
                yield TrackEvent(tick, track, SYSEX, 0, sysex[1:-1])
            if (
                sysex[:1] != bytes([SYSEX])
                or sysex[-1] == _END_OF_SYSEX
                or len(sysex) > _LONGEST_SYSEX
            ):
                sysex = b""
            position += size
        else:
            position += _SYSTEM_LENGTHS.get(status, 0)
    if position > len(data):
        raise _unreadable("cut short")


def _quantity(data: bytes, position: int) -> tuple[int, int]:
    """A number of up to four bytes, seven bits in each, and the position after it."""
    value = 0
    for place in range(position, position + 4):
        value = value << 7 | data[place] & 0x7F
        if data[place] < 0x80:
            return value, place + 1
    raise _unreadable("a time or a length runs past four bytes")
