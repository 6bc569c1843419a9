"""What a file states besides its notes: tempos, metres, keys, drum parts and tuning."""

import io
import json
from dataclasses import replace

import mido
import numpy as np
import pytest
from mido import Message, MetaMessage

import jaxtrans
from jaxtrans import JaxtransError
from jaxtrans.formats.document import decode_json, encode_json
from jaxtrans.formats.midi import decode_midi, encode_midi
from jaxtrans.formats.scores import decode_musicxml
from jaxtrans.rhythm.beats.stated import stated_beats


def note(name, quarters=4):
    pitch = f"<pitch><step>{name[0]}</step><octave>{name[1]}</octave></pitch>"
    return f"<note>{pitch}<duration>{quarters}</duration></note>"


def score(bars):
    measures = "".join(f"<measure>{bar}</measure>" for bar in bars)
    return f"<score-partwise><part>{measures}</part></score-partwise>".encode()


def midi(*tracks, ticks=384):
    data = io.BytesIO()
    mido.MidiFile(ticks_per_beat=ticks, tracks=list(map(mido.MidiTrack, tracks))).save(file=data)
    return data.getvalue()


def quarters(count, channel=0, length=384):
    key = {"note": 60, "channel": channel}
    return [Message("note_on", **key), Message("note_off", time=length, **key)] * count


def conductor(data):
    """Each tempo and signature, with its place in quarter notes."""
    file, now, found = mido.MidiFile(file=io.BytesIO(data)), 0, set()
    for message in file.tracks[0]:
        now += message.time
        names = ("tempo", "numerator", "denominator", "key")
        if values := [getattr(message, name) for name in names if hasattr(message, name)]:
            found.add((now / file.ticks_per_beat, *values))
    return found


WALTZ = midi(
    [
        MetaMessage("set_tempo", tempo=1_071_429),
        MetaMessage("time_signature", numerator=3, denominator=4),
        MetaMessage("key_signature", key="Ebm"),
        MetaMessage("set_tempo", tempo=400_000, time=4 * 384),
        MetaMessage("time_signature", numerator=2, denominator=4, time=2 * 384),
        MetaMessage("key_signature", key="F#"),
    ],
    quarters(10),
)


@pytest.mark.parametrize("by_way_of", ["mid", "json"])
def test_midi_keeps_its_tempos_metres_and_keys(by_way_of, tmp_path):
    (tmp_path / "in.mid").write_bytes(WALTZ)
    jaxtrans.load(tmp_path / "in.mid").save(path := tmp_path / f"again.{by_way_of}")
    again = encode_midi(jaxtrans.load(path))
    assert conductor(again) == conductor(WALTZ)
    assert decode_midi(again) == decode_midi(WALTZ)


@pytest.mark.parametrize("by_s", [0.01, 0.77, 10.0, -0.5, -5.3])
def test_shifted_notes_keep_their_times_and_their_bars(by_s):
    shifted = decode_midi(WALTZ).shifted(by_s)
    shifted = replace(shifted, notes=[each for each in shifted if each.onset_s >= 0])
    again = decode_midi(encode_midi(shifted))
    np.testing.assert_allclose(*([n.onset_s for n in each] for each in (again, shifted)), atol=1e-3)
    assert again.tempo_map.metres[-1][1:] == (2, 4)
    assert again.tempo_map.metres[-1][0] == pytest.approx(
        shifted.notes[-4 if by_s > -5 else -2].onset_s, abs=1e-3
    )


def test_a_score_keeps_its_tempo_pickup_metre_and_sounding_key(tmp_path):
    opening = "<attributes><key><fifths>1</fifths></key><time><beats>6</beats><beat-type>8"
    opening += "</beat-type></time><transpose><chromatic>-2</chromatic></transpose></attributes>"
    bars = [opening + '<sound tempo="90"/>' + note("G4", 0.5), *[note("C5", 1.5) * 2] * 3]
    written = decode_musicxml(score(bars))
    assert conductor(encode_midi(written)) == {(0, 666_667), (0, 1, 8), (0.5, 6, 8), (0, "F")}
    written.save(tmp_path / "again.musicxml")
    again = jaxtrans.load(tmp_path / "again.musicxml")
    assert (again.tempo_map.tempos, again.tempo_map.metres[-1][1:]) == (((0, 90),), (6, 8))
    np.testing.assert_allclose(*(np.diff([n.onset_s for n in each]) for each in (again, written)))


def test_a_midi_files_bars_are_used_only_if_its_notes_keep_to_them():
    beats = stated_beats(decode_midi(WALTZ))
    assert (beats.metre, np.flatnonzero(beats.downbeat).tolist()) == ((3, 4), [0, 3, 6, 8])
    assert beats.bpm.round().tolist() == [56] * 4 + [150] * 6
    three, four = (MetaMessage("time_signature", numerator=n, denominator=4) for n in (3, 4))
    assert stated_beats(decode_midi(midi([three], quarters(20, length=411)))) is None
    assert stated_beats(decode_midi(midi([four], quarters(20)))) is None


@pytest.mark.parametrize(
    "change",
    [{"tempos": []}, {"tempos": [[0, 0]]}, {"metres": [[0, 3, 5]]}, {"keys": [[0, [], True]]}],
)
def test_a_wrong_tempo_map_in_json_is_refused(change):
    document = json.loads(encode_json(decode_midi(WALTZ)))
    document["tempo_map"] |= change
    with pytest.raises(JaxtransError, match="tempo_map"):
        decode_json(json.dumps(document).encode())


@pytest.mark.parametrize(
    ("words", "bpm"),
    [
        ("q = 72", 72),
        ("Andante (\u2669=c. 72)", 72),
        ("Allegro q. = 60-66", 90),
        ("h = 40", 80),
        ("\u266a = 144", 72),
        ("\U0001d15e = 50", 100),
        ("\U0001d160 = 50", 25),
        ("\ueca5\uecb7 = 60", 90),
        ("Dotted Crotchet = 50", 75),
        ("quarter note = 92.5", 92.5),
        ("96 BPM", 96),
        ("M.M. 84", 84),
        ("Tempo = 84", 84),
        ("Lento </words><symbol>metNoteHalfUp</symbol><words> = 30", 60),
        ("q</words></direction-type><direction-type><words> = 66", 66),
        *((words, 120) for words in ("q = q.", "A = 440", "E = 82", "see mm. 12-16", "take = 20")),
    ],
)
def test_a_tempo_in_words_is_played(words, bpm):
    mark = f"<direction><direction-type><words>{words}</words></direction-type></direction>"
    assert decode_musicxml(score([mark + note("C4")])).duration_s == pytest.approx(240 / bpm)


def sysex(text):
    return Message("sysex", data=bytes.fromhex(text))


def bank(number):
    return [
        Message("control_change", channel=1, control=0, value=number),
        Message("program_change", channel=1),
    ]


XG_ON, GS_RESET = sysex("43 10 4c 00 00 7e 00"), sysex("41 10 42 12 40 00 7f 00 41")
GS_DRUMS = sysex("41 10 42 12 40 12 15 02 17")


@pytest.mark.parametrize(
    ("setup", "counts"),
    [
        ([], 1),
        ([GS_DRUMS], 0),
        ([GS_DRUMS, GS_RESET], 1),
        ([sysex("41 10 42 12 40 10 15 00 1b")], 3),
        ([sysex("43 10 4c 08 01 07 02")], 0),
        ([sysex("43 10 4c 08 09 07 00")], 3),
        ([XG_ON, *bank(127)], 0),
        ([GS_RESET, *bank(127)], 1),
        (bank(120), 0),
        ([MetaMessage("midi_port", port=1), GS_DRUMS], 1),
        ([sysex(""), sysex("41 10 42"), sysex("00 20 29 01")], 1),
    ],
)
def test_a_file_may_choose_its_drum_parts(setup, counts):
    assert len(decode_midi(midi(setup, quarters(1, channel=1), quarters(2, channel=9)))) == counts


@pytest.mark.parametrize(
    ("messages", "cents"),
    [
        (["7f 7f 04 03 00 20"], -50),
        (["7f 7f 04 04 00 3f", "7f 7f 04 03 00 50"], -75),
        (["41 10 42 12 40 00 00 00 04 04 0f 69"], 7.9),
        (["41 10 42 12 40 00 05 42 79"], 200),
        (["41 10 42 12 40 11 16 34 65"], -1200),
        (["43 10 4c 00 00 00 00 03 09 0c"], -10),
        (["43 10 4c 00 00 06 41"], 100),
        (["7f 7f 04 04 00 3f", "7e 7f 09 01"], 0),
    ],
)
def test_master_tuning_bends_every_note(messages, cents):
    (found,) = decode_midi(midi(list(map(sysex, messages)), quarters(1)))
    assert dict(found.bends).get(0, 0) == pytest.approx(cents)
