import json

import numpy as np
import pytest

from jaxtrans import JaxtransError, JaxtransWarning, Note, Transcription
from jaxtrans.formats.document import decode_json, encode_json
from jaxtrans.formats.jams import decode_jams
from jaxtrans.formats.table import decode_csv, encode_csv

PLAIN = "onset_s,offset_s,pitch\n0.5,1.25,60\n"
# Written by format version 1. It must open whole in every later release: never edit it.
VERSION_1 = b"""{"format": "jaxtrans.transcription", "version": 1, "model": "events",
"duration_s": 2.0, "tuning_cents": -3.5,
"notes": [{"onset_s": 0.5, "offset_s": 1.0, "pitch": 60, "velocity": 70, "instrument": "harp",
           "confidence": 0.75, "bends": [[0.0, 20.0]]}],
"samples": [[], [{"onset_s": 0.5, "offset_s": 1.5, "pitch": 72, "velocity": 80, "instrument": "",
                  "confidence": 1.0, "bends": []}]],
"posterior": {"roll": {"dtype": "|u1", "shape": [1, 3], "zlib_base64": "eJxjZGIGAAANAAc="}}}"""
# Likewise by version 2.
VERSION_2 = b"""{"format": "jaxtrans.transcription", "version": 2, "model": "events",
"duration_s": 3.0, "tuning_cents": 0.0, "samples": [], "posterior": {}, "beats": null,
"notes": [{"onset_s": 1.5, "offset_s": 2.5, "pitch": 60, "velocity": 70, "instrument": "",
           "confidence": 1.0, "bends": [], "cents": 7.5, "release_s": 1.75}],
"pedal": [[1.625, 2.5]], "key": "F# minor", "start_s": 1.0}"""
PEDALLED = Transcription(
    [Note(1.5, 2.5, 60, 70, cents=7.5, release_s=1.75)],
    duration_s=3,
    model="events",
    pedal=[(1.625, 2.5)],
    key="F# minor",
    start_s=1,
)
NOTE = {"onset_s": 0.5, "offset_s": 1.25, "pitch": 60}
STORED = Transcription(
    [Note(0.5, 1, 60, 70, "harp", 0.75, bends=((0, 20),))],
    duration_s=2,
    model="events",
    tuning_cents=-3.5,
    samples=[[], [Note(0.5, 1.5, 72)]],
    posterior={"roll": np.array([[1, 2, 3]], np.uint8)},
)


def test_csv_has_the_promised_columns_and_reads_back():
    notes = (Note(0.5, 1.25, 60, 70, 'horn, "first"', 0.875, cents=-12.5),)
    data = encode_csv(Transcription(notes))
    assert data.startswith(b"onset_s,offset_s,pitch,velocity,instrument,confidence,cents\n")
    assert decode_csv(data) == Transcription(notes)


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.replace("\n", "\r").encode(),
        b"My notes\r\n\r\nPitch;Onset (s);OFFSET_S\r\n;;\r\nC4; 0,5;1,25\r\n",
        b"OnsetTime\tOffsetTime\tMidiPitch\n0.5\t1.25\t60\n",
        b"start_time_s,end_time_s,pitch_midi,velocity,pitch_bend\n0.5,1.25,60,80,1,1,0\n",
        PLAIN.encode("utf-16-be"),
        b"onset,offset,pitch,note\n0.5,1.25,60,a remark\n",
        b"# onset offset frequency\n0.5 1.25 261.63\n",
        b"start_time,end_time,note\n0.5,1.25,60\n",
        b"TIME,VALUE,DURATION,LEVEL,LABEL\n0.500,60,0.750,0.63,\n",  # Sonic Visualiser
        b"TIME,VALUE,DURATION,LEVEL,LABEL\n0.500,261.626,0.750,0.63,\n",
        b"0.500\t1.250\t261.63\n",  # MIREX
        b"0.500 1.250 60\n",
        b"0,5;1,25;60\n",
        b"0.500000\t1.250000\tC4\n\\\t100.0\t900.0\n",  # Audacity, with a range of frequencies
        b"0.500000000,261.626,0.750000000\n",  # Tony
        b"0.500000000,261.626,0.750000000,0.8,\n",
    ],
)
def test_tables_as_other_programs_write_them(data):
    assert decode_csv(data).notes == (Note(0.5, 1.25, 60),)


def test_a_fractional_pitch_is_kept_as_a_bend():
    assert decode_csv(PLAIN.replace("60", "59.75").encode()).notes[0] == Note(
        0.5, 1.25, 60, bends=((0, -25),)
    )


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"a,b\n1,2\n", "no header row"),
        (PLAIN.encode() + b"1,soon,60\n", "line 3: offset_s 'soon' is not a number"),
        (PLAIN.encode() + b"#VALUE!,2,60\n", "line 3: onset_s '#VALUE!'"),
        (PLAIN.encode() + b"1,2\n", "line 3: pitch is missing"),
        (PLAIN.encode() + b"1,2,440\n", "line 3: pitch 440"),
        (PLAIN.encode() + b"1,2,60,fl\x81te\n", "line 3 is not cp1252"),
        (PLAIN.encode() + b"0,25,0,75,60\n", "line 3: 5 cells.*decimal"),
        (b"0,25,0,75,60\n", "line 1: 5 cells|third column"),
        (b"time_s,f0_hz,confidence\n0.01,440,0.9\n", "no header row"),
        (b"onset,offset,hz\n0,1,0\n", "line 2: 0.0 Hz"),
    ],
)
def test_bad_tables_name_the_line(data, cause):
    with pytest.raises(JaxtransError, match=cause):
        decode_csv(data)


@pytest.mark.parametrize("stored", [STORED, PEDALLED])
def test_json_keeps_everything(stored):
    assert decode_json(encode_json(stored)) == stored


def test_json_version_2_opens_whole():
    assert decode_json(VERSION_2) == PEDALLED
    assert decode_json(VERSION_2.replace(b"1.75", b"null")) != PEDALLED


def test_a_null_instrument_is_an_unknown_one():
    document = json.loads(VERSION_1) | {"notes": [NOTE | {"instrument": None}]}
    assert decode_json(json.dumps(document).encode()).notes == (Note(0.5, 1.25, 60),)


def test_json_version_1_opens_whole():
    assert decode_json(VERSION_1) == STORED


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 4}, "upgrade jaxtrans"),
        ({"format": "x"}, "not a jaxtrans"),
        ({"notes": [1]}, "note 1: the note is 1, not an object"),
        ({"notes": [NOTE, NOTE | {"colour": "red"}]}, "note 2: 'colour' is not a field"),
        ({"notes": [NOTE | {"pitch": None}]}, "note 1: pitch is null, not a number"),
        ({"notes": [NOTE | {"bends": [[0, float("nan")]]}]}, "note 1: one of bends is NaN"),
        ({"samples": [[], [{"onset_s": 0}]]}, "sample 2, note 1: offset_s is missing"),
        ({"duration_s": None}, "duration_s is null"),
        ({"beats": {"time_s": [0]}}, "beats: downbeat is missing"),
    ],
)
def test_bad_json_is_named(change, cause):
    with pytest.raises(JaxtransError, match=cause):
        decode_json(json.dumps(json.loads(VERSION_1) | change).encode())


def test_a_table_that_excel_saved_in_windows_1252():
    data = "onset;offset;pitch;instrument\r\n0,5;1,25;60;flûte\r\n".encode("cp1252")
    assert decode_csv(data).notes == (Note(0.5, 1.25, 60, instrument="flûte"),)


def test_musicnet_counts_samples_and_programs():
    data = b"start_time,end_time,instrument,note,start_beat,end_beat,note_value\n"
    data += b"22050,55125,41,60,1.0,1.0,Quarter\n"
    assert decode_csv(data).notes == (Note(0.5, 1.25, 60, instrument="violin"),)


@pytest.mark.parametrize(
    ("column", "velocities"),
    [("0.4 1.0", [51, 127]), ("0.4 1", [51, 127]), ("1.0", [127]), ("1 100", [1, 100]), ("1", [1])],
)
def test_the_whole_column_tells_the_scale_of_velocities(column, velocities):
    rows = [f"{n},{n + 1},60,{text}\n" for n, text in enumerate(column.split())]
    notes = decode_csv("".join(["onset,offset,pitch,velocity\n", *rows]).encode())
    assert [note.velocity for note in notes] == velocities


def test_late_and_low_notes_with_no_header():
    assert decode_csv(b"100.5 101.0 60\n").notes == (Note(100.5, 101, 60),)
    assert decode_csv(b"100.5,110.000,0.5\n").notes == (Note(100.5, 101, 45),)
    assert [n.pitch for n in decode_csv(b"0 1 82.41\n1 2 110.00\n")] == [40, 45]
    with pytest.warns(JaxtransWarning, match="no unit.*MIDI numbers"):
        assert decode_csv(b"0 1 60.3\n").notes[0].cents == pytest.approx(30)


def test_jams_annotations_are_merged_in_either_layout():
    def jams(*annotations):
        listed = [{"namespace": name, "data": data} for name, data in annotations]
        return json.dumps({"annotations": listed}).encode()

    sparse = [{"time": 0.5, "duration": 0.75, "value": 60, "confidence": None}]
    dense = {"time": [2], "duration": [1], "value": [64], "confidence": [0.5]}
    both = jams(("beat", sparse), ("note_midi", sparse), ("note_midi", dense))
    assert decode_jams(both).notes == (Note(0.5, 1.25, 60), Note(2, 3, 64, confidence=0.5))
    assert decode_jams(jams(("note_hz", [sparse[0] | {"value": 440}]))).notes[0].pitch == 69
    with pytest.raises(JaxtransError, match="no note_midi or note_hz"):
        decode_jams(jams(("beat", sparse)))


def test_text_in_another_code_page_is_not_misread_in_silence():
    with pytest.warns(JaxtransWarning, match="save it as UTF-8"):
        decode_csv("onset,offset,pitch,instrument\n0,1,60,флейта\n".encode("cp1251"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("heading", "cells", "pitches"),
    [
        ("pitch", "110.00 98.00 82.41", [45, 43, 40]),
        ("pitch", "110.0 55.0", [45, 33]),
        ("pitch", "440 262 330", [69, 60, 64]),
        ("pitch", "98.6 131.9", [43, 48]),
        ("note", "110Hz 98Hz", [45, 43]),
        ("pitch", "110 98 55", [110, 98, 55]),
        ("pitch", "60.0 64.0", [60, 64]),
        ("pitch", "60.12 63.9 67.05", [60, 64, 67]),
        ("midi_pitch", "110.00 98.00 82.41", [110, 98, 82]),
    ],
)
def test_the_values_tell_hertz_from_midi_numbers(heading, cells, pitches):
    rows = "".join(f"{n},{n + 1},{cell}\n" for n, cell in enumerate(cells.split()))
    assert [n.pitch for n in decode_csv(f"start,end,{heading}\n{rows}".encode())] == pitches


@pytest.mark.parametrize(
    "text",
    [
        "onset\toffset\tpitch\n1\t10.5\t11.0\t60\n2\t11.5\t12.0\t64\n",
        '"onset" "offset" "pitch" "velocity"\n"7" 10.5 11 60 NA\n"3" 11.5 12 64 80\n',
        '"pitch","onset","duration"\n"a",60,10.5,0.5\n"b",64,11.5,0.5\n',
        '"","onset","offset","pitch"\n"1",10.5,11,60\n"2",11.5,12,64\n',
        "onset;offset;pitch\n1;10,5;11;60\n2;11,5;12;64\n",
        "onset\toffset\tpitch\t\n1\t10.5\t11.0\t60\t\n2\t11.5\t12.0\t64\t\n",
        "1 10.5 11 60\n2 11.5 12 64\n",
        "onset\toffset\tpitch\n10.5\t11\t60\t90\n11.5\t12\t64\t90\n",  # a spare cell at the end
    ],
)
def test_row_names_shift_no_column(text):
    assert decode_csv(text.encode()).notes == (Note(10.5, 11, 60), Note(11.5, 12, 64))


def test_a_spare_cell_that_could_be_at_either_end_is_refused():
    with pytest.raises(JaxtransError, match=r"line 2: .* heading"):
        decode_csv(b"onset offset pitch\n1 30 60 64\n2 31 62 65\n")
