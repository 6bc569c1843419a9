"""Standard MIDI files."""

import io
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import cycle

import mido

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.instruments import instrument_of, program_of
from jaxtrans.core.note import Note
from jaxtrans.core.transcription import Transcription
from jaxtrans.formats.tempo import TICKS_PER_QUARTER, USUAL_TEMPO_US, Clock, clock

_DRUMS = 9
_CHANNELS = [channel for channel in range(16) if channel != _DRUMS]
_WHEEL_CENTS = 200  # the General MIDI range of the pitch wheel
_SUSTAIN_PEDAL = 64

# At one tick, notes end before the wheel moves, and both before notes start.
_OFF, _CENTRE, _BEND, _ON = range(4)


def encode_midi(transcription: Transcription) -> bytes:
    """A type 1 file with a named track for each instrument, and a tempo map if there are beats."""
    parts = defaultdict(list)
    for note in transcription.notes:
        parts[note.instrument].append(note)
    file = mido.MidiFile(ticks_per_beat=TICKS_PER_QUARTER, charset="utf-8")
    ticks, conductor = clock(transcription.beats)
    file.tracks.append(conductor)
    for (name, notes), first in zip(parts.items(), cycle(range(len(_CHANNELS)))):
        file.tracks.append(_track(name, notes, _CHANNELS[first :: len(parts)], ticks))
    data = io.BytesIO()
    file.save(file=data)
    return data.getvalue()


def _track(
    name: str, notes: Sequence[Note], channels: Sequence[int], ticks: Clock
) -> mido.MidiTrack:
    placed = list(_place(notes, channels))
    track = mido.MidiTrack([mido.MetaMessage("track_name", name=name)])
    for channel in sorted({channel for _, channel, _ in placed}):
        track.append(mido.Message("program_change", channel=channel, program=program_of(name)))
    events = [event for each in placed for event in _events(*each, ticks)]
    now = 0
    for tick, _, message in sorted(events, key=lambda event: event[:2]):
        message.time, now = tick - now, tick
        track.append(message)
    return track


def _place(notes: Sequence[Note], channels: Sequence[int]) -> Iterator[tuple[Note, int, bool]]:
    """Each note, its channel, and whether it may use that channel's wheel.

    The wheel bends a whole channel, and one channel cannot hold a key twice, so such notes move to
    spare channels. When none is free the note shares the first one, unbent.
    """
    key_free_s: dict[int, float] = {}
    spare_free_s = dict.fromkeys(channels[1:], -float("inf"))
    for note in notes:
        alone = note.bends or note.onset_s < key_free_s.get(note.pitch, note.onset_s)
        spare = next((c for c, free_s in spare_free_s.items() if free_s <= note.onset_s), None)
        if alone and spare is not None:
            spare_free_s[spare] = note.offset_s
            yield note, spare, True
        else:
            key_free_s[note.pitch] = note.offset_s
            yield note, channels[0], False


def _events(
    note: Note, channel: int, bent: bool, ticks: Clock
) -> Iterator[tuple[int, int, mido.Message]]:
    start = max(0, ticks(note.onset_s))
    stop = max(start + 1, ticks(note.offset_s))
    key = {"channel": channel, "note": note.pitch}
    yield start, _ON, mido.Message("note_on", velocity=note.velocity, **key)
    yield stop, _OFF, mido.Message("note_off", **key)
    if bent and note.bends:
        for after_s, cents in note.bends:
            tick = min(max(start, ticks(note.onset_s + after_s)), stop - 1)
            wheel = max(-8192, min(8191, round(8192 * cents / _WHEEL_CENTS)))
            yield tick, _BEND, mido.Message("pitchwheel", channel=channel, pitch=wheel)
        yield stop, _CENTRE, mido.Message("pitchwheel", channel=channel, pitch=0)


@dataclass
class _Sounding:
    onset_s: float
    pitch: int
    velocity: int
    instrument: str
    bends: list[tuple[float, float]]


@dataclass
class _Channel:
    """The state of one MIDI channel, and the notes that it has finished."""

    program: int | None = None
    cents: float = 0.0
    pedal: bool = False
    pressed: defaultdict[int, deque[_Sounding]] = field(default_factory=lambda: defaultdict(deque))
    sustained: list[_Sounding] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    def receive(self, message: mido.Message, time_s: float, track_name: str | None) -> None:
        if message.type == "note_on" and message.velocity > 0:
            self.damp(time_s, message.note)
            bends = [(0.0, self.cents)] if self.cents else []
            name = instrument_of(self.program) if track_name is None else track_name
            struck = _Sounding(time_s, message.note, message.velocity, name, bends)
            self.pressed[message.note].append(struck)
        elif message.type in ("note_on", "note_off") and self.pressed[message.note]:
            self.sustained.append(self.pressed[message.note].popleft())
        elif message.type == "control_change" and message.control == _SUSTAIN_PEDAL:
            self.pedal = message.value >= 64
        elif message.type == "program_change":
            self.program = message.program
        elif message.type == "pitchwheel":
            self.cents = message.pitch * _WHEEL_CENTS / 8192
            for note in self.held():
                note.bends.append((time_s - note.onset_s, self.cents))
        if not self.pedal:
            self.damp(time_s)

    def held(self) -> list[_Sounding]:
        return [note for queue in self.pressed.values() for note in queue]

    def damp(self, time_s: float, pitch: int | None = None) -> None:
        """End the notes whose keys are up: those of one pitch, or all."""
        for n in [note for note in self.sustained if pitch in (None, note.pitch)]:
            self.sustained.remove(n)
            note = Note(n.onset_s, time_s, n.pitch, n.velocity, n.instrument, bends=tuple(n.bends))
            self.notes.append(note)


def _open(data: bytes) -> mido.MidiFile:
    try:
        file = mido.MidiFile(file=io.BytesIO(data), clip=True)
    except (OSError, EOFError, ValueError, IndexError, KeyError, mido.KeySignatureError) as error:
        raise JaxtransError(f"not a readable MIDI file ({str(error) or 'cut short'})") from error
    if file.type == 2 or file.ticks_per_beat <= 0:
        raise JaxtransError("only MIDI files of type 0 or 1, timed in beats, can be read")
    return file


def decode_tempos(data: bytes) -> list[tuple[float, float]]:
    """Each tempo's time in seconds, and its quarter notes a minute."""
    changes = [(t, m.tempo) for t, m, _ in _timeline(_open(data)) if m.type == "set_tempo"]
    return [(time_s, 6e7 / max(us, 1)) for time_s, us in [(0.0, USUAL_TEMPO_US), *changes]]


def decode_midi(data: bytes) -> Transcription:
    """Pitched notes as they sound: through tempo changes and the sustain pedal, without drums."""
    channels: defaultdict[int, _Channel] = defaultdict(_Channel)
    time_s = 0.0
    for time_s, message, track_name in _timeline(_open(data)):
        if not message.is_meta and getattr(message, "channel", _DRUMS) != _DRUMS:
            channels[message.channel].receive(message, time_s, track_name)
    for channel in channels.values():
        channel.sustained += channel.held()
        channel.damp(time_s)
    return Transcription([note for channel in channels.values() for note in channel.notes])


def _timeline(file: mido.MidiFile) -> Iterator[tuple[float, mido.Message, str | None]]:
    """Every message in time order, with its time and its track's name."""
    events = []
    for track in file.tracks:
        name = next((_decode_name(m.name) for m in track if m.type == "track_name"), None)
        tick = 0
        for message in track:
            tick += message.time
            events.append((tick, message, name))
    now, time_s, tempo_us = 0, 0.0, USUAL_TEMPO_US
    for tick, message, name in sorted(events, key=lambda event: event[0]):
        now, time_s = tick, time_s + mido.tick2second(tick - now, file.ticks_per_beat, tempo_us)
        if message.type == "set_tempo":
            tempo_us = message.tempo
        yield time_s, message, name


def _decode_name(latin1: str) -> str:
    try:
        return latin1.encode("latin-1").decode("utf-8")
    except UnicodeDecodeError:
        return latin1
