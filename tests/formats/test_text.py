import json

import numpy as np
import pytest

from jaxtrans import JaxtransError, Note, Transcription
from jaxtrans.formats.document import decode_json, encode_json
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
STORED = Transcription(
    [Note(0.5, 1, 60, 70, "harp", 0.75, bends=((0, 20),))],
    duration_s=2,
    model="events",
    tuning_cents=-3.5,
    samples=[[], [Note(0.5, 1.5, 72)]],
    posterior={"roll": np.array([[1, 2, 3]], np.uint8)},
)


def test_csv_has_the_promised_columns_and_reads_back():
    notes = (Note(0.5, 1.25, 60, 70, 'horn, "first"', 0.875),)
    data = encode_csv(Transcription(notes))
    assert data.startswith(b"onset_s,offset_s,pitch,velocity,instrument,confidence\n")
    assert decode_csv(data).notes == notes


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.replace("\n", "\r").encode(),
        b"My notes\r\n\r\nPitch;Onset (s);OFFSET_S\r\n;;\r\nC4; 0,5;1,25\r\n",
        b"OnsetTime\tOffsetTime\tMidiPitch\n0.5\t1.25\t60\n",
        b"start_time_s,end_time_s,pitch_midi,velocity,pitch_bend\n0.5,1.25,60,80,1,1,0\n",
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
        (PLAIN.encode() + b"1,2,60,fl\xfbte\n", "line 3 is not utf-8"),
    ],
)
def test_bad_tables_name_the_line(data, cause):
    with pytest.raises(JaxtransError, match=cause):
        decode_csv(data)


def test_json_keeps_everything():
    assert decode_json(encode_json(STORED)) == STORED


def test_json_version_1_opens_whole():
    assert decode_json(VERSION_1) == STORED


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "upgrade jaxtrans"),
        ({"format": "x"}, "not a jaxtrans"),
        ({"notes": [1]}, "not a readable"),
    ],
)
def test_bad_json_is_named(change, cause):
    with pytest.raises(JaxtransError, match=cause):
        decode_json(json.dumps(json.loads(VERSION_1) | change).encode())
