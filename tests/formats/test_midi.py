import io

import mido
import numpy as np
import pytest
from mido import Message, MetaMessage

from jaxtrans import JaxtransError, Note, Transcription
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
