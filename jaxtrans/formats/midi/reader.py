"""A MIDI file's notes as they sound: through tempos, pedals and the wheel."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.limits import MOST_BENDS
from jaxtrans.core.music.drums import DRUMS
from jaxtrans.core.music.instruments import instrument_of, known_part
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.midi import events as midi
from jaxtrans.formats.midi.events import Timeline, TrackEvent
from jaxtrans.formats.midi.synthesiser import Synthesiser

_Address = tuple[bytes, int]  # a port, and one of its sixteen channels
_MOST_PORTS = 256  # as many as MIDI can number
_FIRST_PORT = b"\0"


class _Message(NamedTuple):
    time_s: float
    address: _Address
    event: TrackEvent
    hold_s: float | None  # from our own mark before it


def decode_midi(data: bytes, *, drums: bool = False) -> Transcription:
    """Without ``drums``, strokes are read only from a track named as our own drum track is."""
    timeline = midi.read_timeline(data)
    messages, names = list(_messages(timeline)), _track_names(timeline)
    synthesisers: defaultdict[bytes, Synthesiser] = defaultdict(Synthesiser)
    num_bends = 0
    for message, spare_offs in zip(messages, _spare_offs(messages), strict=True):
        time_s, (port, number), event, hold_s = message
        synthesiser = synthesisers[port]
        if len(synthesisers) > _MOST_PORTS:
            raise JaxtransError(f"the file names more than the limit of {_MOST_PORTS} ports")
        channel = synthesiser.channels[number]
        reached = synthesiser.channels if event.kind == midi.SYSEX else [channel]
        num_bends -= sum(each.num_bends for each in reached)
        if event.kind == midi.NOTE_ON and event.data[1]:
            if number not in synthesiser.drums:
                name = _part_name(names.get(event.track), channel.program)
                channel.press(time_s, event.data[0], event.data[1], name)
            elif drums or names.get(event.track) == DRUMS:
                channel.press(time_s, event.data[0], event.data[1], DRUMS)
        elif event.kind in (midi.NOTE_ON, midi.NOTE_OFF):
            channel.release(time_s, event.data[0], spare_offs, hold_s)
        elif event.kind == midi.CONTROL:
            synthesiser.control(time_s, number, event.data[0], event.data[1])
        elif event.kind == midi.PROGRAM:
            synthesiser.program(number, event.data[0])
        elif event.kind == midi.WHEEL:
            channel.bend(time_s, (event.data[1] << 7 | event.data[0]) - midi.WHEEL_STEPS)
        elif event.kind == midi.SYSEX:
            synthesiser.system_exclusive(time_s, event.data)
        if (num_bends := num_bends + sum(each.num_bends for each in reached)) > MOST_BENDS:
            raise JaxtransError(f"the notes are bent more than the limit of {MOST_BENDS:,} times")
    end_s = timeline.events[-1][0] if timeline.events else 0.0
    channels = [channel for each in synthesisers.values() for channel in each.channels]
    notes = [note for channel in channels for note in channel.finish(end_s)]
    notes = [replace(note, bends=()) if note.instrument == DRUMS else note for note in notes]
    pedal = [span for channel in channels for span in channel.pedal]
    return Transcription(notes, pedal=pedal, tempo_map=timeline.tempo_map)


def _messages(timeline: Timeline) -> Iterator[_Message]:
    """The messages for synthesisers. A track chooses its port by number or by name."""
    ports: dict[int, bytes] = {}
    hold_s = None
    for time_s, event in timeline.events:
        if event.kind in (midi.PORT, midi.DEVICE_NAME):
            ports[event.track] = event.data
        elif event.kind >= midi.NOTE_OFF:
            yield _Message(
                time_s, (ports.get(event.track, _FIRST_PORT), event.channel), event, hold_s
            )
        hold_s = None
        if event.kind == midi.SEQUENCER and event.data.startswith(midi.HOLD_MARK):
            payload = event.data[len(midi.HOLD_MARK) :][: midi.HOLD_BYTES]
            hold_s = int.from_bytes(payload, signed=True) / 1e6


def _spare_offs(messages: list[_Message]) -> list[int]:
    """For each message, how many later note-offs on its key no later note-on accounts for.

    Some files end two overlapping notes on a key with two note-offs, and others with one.
    """
    spare: Counter[tuple[_Address, bytes]] = Counter()
    counts = []
    for _, address, event, _ in reversed(messages):
        key = address, event.data[:1]
        counts.append(spare[key])
        if event.kind == midi.NOTE_ON and event.data[1]:
            spare[key] = max(0, spare[key] - 1)
        elif event.kind in (midi.NOTE_ON, midi.NOTE_OFF):
            spare[key] += 1
    return counts[::-1]


def _track_names(timeline: Timeline) -> dict[int, str]:
    """The name of a file's only track is the piece's title, unless it names one instrument."""
    channels = {event.channel for _, event in timeline.events if event.kind == midi.NOTE_ON}
    names: dict[int, str] = {}
    for kind in (midi.TRACK_NAME, midi.INSTRUMENT_NAME):
        for event in (event for _, event in timeline.events if event.kind == kind):
            name = _text(event.data)
            shared = timeline.num_tracks == 1 and len(channels - {midi.DRUMS}) > 1
            title = timeline.num_tracks == 1 and kind == midi.TRACK_NAME and not known_part(name)
            title = title and name != DRUMS
            if not (shared or title or names.get(event.track)):
                names[event.track] = name
    return names


def _part_name(track_name: str | None, program: int | None) -> str:
    """A blank name on the default program is how an unnamed part is written."""
    return track_name or ("" if track_name == "" and not program else instrument_of(program))


def _text(data: bytes) -> str:
    try:
        return data.rstrip(b"\0").replace(midi.ZERO_IN_TEXT, b"\0").decode()
    except UnicodeDecodeError:
        return data.rstrip(b"\0").decode("latin-1")
