import io
import struct

import mido
import numpy as np
import pytest
from mido import Message, MetaMessage

from jaxtrans import JaxtransError, JaxtransWarning, Note, Transcription
from jaxtrans.core.music.instruments import INSTRUMENTS, program_of
from jaxtrans.formats.midi import decode_midi, encode_midi


def round_trip(notes):
    return decode_midi(encode_midi(Transcription(notes)))


def messages(notes):
    return list(mido.MidiFile(file=io.BytesIO(encode_midi(Transcription(notes)))))


def test_times_survive_an_hour_within_a_millisecond():
    rng = np.random.default_rng(0)
    onsets = np.cumsum(rng.uniform(0.01, 3.6, 2000))
    notes = [
        Note(t, t + rng.uniform(0.02, 2), rng.integers(21, 109), rng.integers(1, 128))
        for t in onsets
    ]
    back = round_trip(notes)
    assert back.duration_s > 3500
    for a, b in zip(notes, back, strict=True):
        assert (a.pitch, a.velocity, a.instrument) == (b.pitch, b.velocity, b.instrument)
        assert max(abs(a.onset_s - b.onset_s), abs(a.offset_s - b.offset_s)) < 1e-3


def test_a_repeated_key_is_released_before_it_is_struck_again():
    played = messages([Note(k / 4, (k + 1) / 4, 60) for k in range(3)])
    assert [m.type for m in played if m.type.startswith("note")] == ["note_on", "note_off"] * 3


def test_nested_notes_on_one_key_keep_their_own_ends():
    notes = (Note(0, 2, 60), Note(0.5, 1, 60))
    assert round_trip(notes).notes == notes


def test_parts_keep_their_names_and_get_their_programs():
    notes = (Note(0, 1, 60, instrument="violin"), Note(0, 1, 60, instrument="琴 é"))
    assert round_trip(notes).notes == notes
    assert [m.program for m in messages(notes) if m.type == "program_change"] == [40, 0]


def test_a_bend_moves_only_its_own_note_and_the_wheel_returns():
    notes = (
        Note(0, 1, 60, bends=((0, 50), (0.5, -100))),
        Note(0, 2, 64),
        Note(1, 2, 67, bends=((0.5, 25),)),
    )
    assert round_trip(notes).notes == notes
    assert [m.pitch for m in messages(notes) if m.type == "pitchwheel"] == [2048, -4096, 0, 1024, 0]


def test_reading_follows_tempo_and_pedal_and_skips_drums():
    track = mido.MidiTrack(
        [
            Message("note_on", note=60, velocity=70),
            Message("note_on", note=36, channel=9),
            Message("control_change", control=64, value=127),
            Message("note_on", note=60, velocity=0, time=100),
            MetaMessage("set_tempo", tempo=1_000_000),
            Message("note_on", note=60, velocity=50, time=100),
            Message("note_off", note=60, time=50),
            Message("control_change", control=64, value=0, time=50),
        ]
    )
    data = io.BytesIO()
    mido.MidiFile(type=0, ticks_per_beat=100, tracks=[track]).save(file=data)
    assert decode_midi(data.getvalue()).notes == (Note(0, 1.5, 60, 70), Note(1.5, 2.5, 60, 50))


@pytest.mark.parametrize(
    "data", [b"hello, this is text", encode_midi(Transcription([Note(0, 1, 60)]))[:-6]]
)
def test_damage_is_named(data):
    with pytest.raises(JaxtransError, match="not a readable MIDI"):
        decode_midi(data)


# Files by the specification. An event is a delta time and its bytes, at 100 ticks a second.
ON, OFF = "90 3c 50", "80 3c 00"


def track(*events):
    body = b"".join(bytes([delta]) + bytes.fromhex(text) for delta, text in events) + b"\0\xff/\0"
    return b"MTrk" + struct.pack(">I", len(body)) + body


def file(*chunks, kind=1, division=50):
    count = sum(chunk.startswith(b"MTrk") for chunk in chunks)
    return b"MThd" + struct.pack(">IHHh", 6, kind, count, division) + b"".join(chunks)


def name(text):
    return 0, f"ff 03 {len(text):02x} {text.encode().hex()}"


def spans(data):
    return [(note.onset_s, note.offset_s) for note in decode_midi(data)]


SIMPLE = track((50, ON), (50, OFF))
RIFF_BODY = b"RMIDINFO\1\0\0\0x\0data" + struct.pack("<I", len(file(SIMPLE))) + file(SIMPLE)
SPECIFIED = {
    "an unknown meta event": file(track((25, "ff 08 01 41"), (25, ON), (50, OFF))),
    "a key that does not exist": file(track((25, "ff 59 02 20 09"), (25, ON), (50, OFF))),
    "system exclusive": file(track((25, "f0 02 7e 7f"), (5, "f7 01 f7"), (20, ON), (50, OFF))),
    "running status": file(track((50, ON), (50, "3c 00"))),
    "an unknown chunk": file(b"XFIH\0\0\0\3abc", SIMPLE),
    "bytes after the last track": file(SIMPLE) + bytes(5),
    "RMID": b"RIFF" + struct.pack("<I", len(RIFF_BODY)) + RIFF_BODY,
    "SMPTE": file(track((0, "ff 51 03 01 00 00"), (50, ON), (50, OFF)), division=-25 << 8 | 4),
    "type 2": file(track((50, "ff 01 00")), track((0, ON), (50, OFF)), kind=2),
    "all notes off": file(track((50, ON), (50, "b0 7b 00"), (99, "ff 01 00"))),
    "a change of mode": file(track((50, ON), (50, "b0 7f 00"), (99, "ff 01 00"))),
    "all sound off": file(track((0, "b0 40 7f"), (50, ON), (50, "b0 78 00"), (99, "b0 40 00"))),
    "all notes off under the pedal": file(
        track((0, "b0 40 7f"), (50, ON), (25, "b0 7b 00"), (25, "b0 40 00"))
    ),
    "reset controllers": file(
        track((0, "b0 40 7f"), (50, ON), (25, OFF), (25, "b0 79 00"), (99, "ff 01 00"))
    ),
    "sostenuto": file(track((50, ON), (5, "b0 42 7f"), (5, OFF), (40, "b0 42 00"), (9, "c0 00"))),
    "sostenuto before the note": file(track((0, "b0 42 7f"), (50, ON), (50, OFF), (9, "b0 42 00"))),
    "a pedal on another port": file(
        track((0, "ff 21 01 01"), (0, "b0 40 7f"), (127, "b0 40 00")), SIMPLE
    ),
}


@pytest.mark.parametrize("case", SPECIFIED)
def test_what_the_specification_allows(case):
    assert spans(SPECIFIED[case]) == [(0.5, 1)]


def test_overlapping_notes_on_a_key_end_with_one_note_off_or_two():
    later = (50, ON), (50, OFF)
    assert spans(file(track((0, ON), (50, ON), (50, OFF), *later))) == [(0, 1), (0.5, 1), (1.5, 2)]
    assert spans(file(track((0, ON), (50, ON), (50, OFF), (25, OFF)))) == [(0, 1), (0.5, 1.25)]


@pytest.mark.parametrize(
    ("setting", "cents"),
    [
        ("", 100),
        ("65 00, 64 00, 06 0c", 600),
        ("65 00, 64 00, 06 01, 26 32", 75),
        ("65 00, 64 00, 63 01, 06 0c", 100),  # the data goes to an unregistered parameter
        ("65 00, 64 02, 06 41", 200),  # tuned a semitone up
    ],
)
def test_the_range_of_the_wheel_is_the_files(setting, cents):
    controls = [(0, f"b0 {pair}") for pair in setting.split(",") if pair]
    (note,) = decode_midi(file(track(*controls, (0, "e0 00 60"), (50, ON), (50, OFF))))
    assert note.bends == ((0, cents),)


def test_the_name_of_the_only_track_is_a_title():
    def instrument(*tracks):
        return decode_midi(file(*tracks)).notes[0].instrument

    played = (0, "c0 28"), (50, ON), (50, OFF)
    assert instrument(track(name("Evening Walk"), *played)) == "violin"
    assert instrument(track(name("Viola 2"), *played)) == "Viola 2"
    assert instrument(track(name("Evening Walk")), track(name("Descant"), *played)) == "Descant"


def test_the_pedal_and_releases_are_written_as_a_pianist_plays_them():
    notes = [Note(0, 2, 60, release_s=0.5), Note(0.5, 1.5, 64, release_s=1), Note(1.5, 2.5, 64)]
    played = Transcription(notes, pedal=[(0.25, 2)])
    time_s, seen = 0, []
    for message in mido.MidiFile(file=io.BytesIO(encode_midi(played))):
        time_s += message.time
        assert message.type != "sequencer_specific"
        if message.type in ("note_off", "control_change"):
            seen.append((round(time_s, 3), *message.bytes()[1:]))
    assert seen == [(0.25, 64, 127), (0.5, 60, 64), (1, 64, 64), (2, 64, 0), (2.5, 64, 64)]
    assert decode_midi(encode_midi(played)) == played


def test_only_the_piano_is_pedalled_and_odd_holds_come_back():
    notes = [
        Note(0, 1, 60, instrument="piano", release_s=0.5),  # dies away under the pedal
        Note(0, 1, 62, instrument="piano"),
        Note(0, 3, 64, instrument="piano", release_s=0.5),  # outlasts it
        Note(0, 1, 72, instrument="violin"),
    ]
    played = Transcription(notes, pedal=[(0.25, 2), (2, 2.5)])
    assert decode_midi(encode_midi(played)) == played
    *_, violin = mido.MidiFile(file=io.BytesIO(encode_midi(played))).tracks
    assert "control_change" not in {message.type for message in violin}


def test_a_wide_bend_sets_the_range():
    (note,) = round_trip([Note(0, 1, 60, bends=((0, -1150), (0.5, 730)))])
    np.testing.assert_allclose(note.bends, ((0, -1150), (0.5, 730)), atol=0.1)


@pytest.mark.parametrize(("count", "apart_s", "bends"), [(20, 1, ((0, 50),)), (20, 0, ())])
def test_many_parts_keep_their_programs_and_bends(count, apart_s, bends):
    names = list(INSTRUMENTS)[:count]
    notes = [
        Note(n * apart_s, n * apart_s + 1, 40 + n, instrument=name, bends=bends)
        for n, name in enumerate(names)
    ]
    assert round_trip(notes).notes == tuple(notes)
    programs, heard = {}, {}
    for message in messages(notes):
        if message.type == "program_change":
            programs[message.channel] = message.program
        elif message.type == "note_on":
            heard[message.note] = programs[message.channel]
    assert heard == {note.pitch: program_of(note.instrument) for note in notes}


def test_bends_beyond_the_channels_are_reported():
    with pytest.warns(JaxtransWarning, match="bend 6 of the notes"):
        back = round_trip([Note(0, 1, 40 + n, bends=((0, 50),)) for n in range(20)])
    assert sorted(note.bends for note in back) == [()] * 6 + [((0, 50),)] * 14
