"""Seeded properties of the readers and writers."""

import csv
import io
import json
import xml.etree.ElementTree as ET
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtrans
from jaxtrans import Beats, JaxtransError, Note, Transcription
from jaxtrans.formats.dispatch import DECODERS, ENCODERS

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
names = st.lists(
    st.text(max_size=4)
    | st.sampled_from([*"\r\n\t\0 ,;\"'=#\x1a\x85\ufeff\ufffe", "\r\n", "<b>&", "NA", "violin"]),
    max_size=3,
).map("".join)


@st.composite
def transcriptions(draw, longest_ms=20_000):
    """No key sounds twice, and times are whole milliseconds, so that every format can hold them."""
    notes = []
    for pitch in draw(st.lists(st.integers(21, 108), unique=True, min_size=1, max_size=10)):
        onset, length = draw(st.integers(0, longest_ms)), draw(st.integers(2, 2000))
        notes.append(
            Note(
                onset / 1000, (onset + length) / 1000, pitch, draw(st.integers(1, 127)), draw(names)
            )
        )
    return Transcription(notes)


@pytest.mark.parametrize("kind", ["mid", "csv", "json"])
@settings(seeded, max_examples=100)
@given(transcriptions())
def test_notes_come_back(kind, notes):
    back = DECODERS[kind](ENCODERS[kind](notes))
    ours, theirs = (sorted(each, key=lambda note: note.pitch) for each in (notes, back))
    assert [(n.pitch, n.velocity, n.instrument) for n in theirs] == [
        (n.pitch, n.velocity, n.instrument) for n in ours
    ]
    np.testing.assert_allclose(
        *([(n.onset_s, n.offset_s) for n in each] for each in (ours, theirs)), atol=5e-4
    )


@seeded
@given(st.lists(names, min_size=1, max_size=3), names)
def test_names_come_back_from_a_score(parts, title):
    notes = [Note(n / 2, n / 2 + 0.5, 60 + n, instrument=name) for n, name in enumerate(parts)]
    bpm = np.full(4, 120.0)
    beats = Beats(np.arange(4) / 2, np.arange(4) == 0, bpm, bpm, bpm, (4, 4))
    back = DECODERS["musicxml"](
        ENCODERS["musicxml"](Transcription(notes, beats=beats, title=title))
    )
    assert [(n.onset_s, n.pitch, n.instrument) for n in back] == [
        (n.onset_s, n.pitch, n.instrument) for n in notes
    ]


def test_a_name_that_was_edited_in_a_score_is_read_as_edited():
    bpm = np.full(4, 120.0)
    beats = Beats(np.arange(4) / 2, np.arange(4) == 0, bpm, bpm, bpm, (4, 4))
    data = ENCODERS["musicxml"](Transcription([Note(0, 1, 60, instrument="flute")], beats=beats))
    assert DECODERS["musicxml"](data.replace(b">Flute<", b">Oboe<")).notes[0].instrument == "Oboe"


@pytest.mark.parametrize("kind", ["mid", "csv", "json"])
def test_half_a_surrogate_pair_becomes_a_question_mark(kind):
    data = ENCODERS[kind](Transcription([Note(0, 1, 60, instrument="a\udc80")]))
    assert DECODERS[kind](data).notes[0].instrument == "a?"


def as_labels(notes):
    return "".join(f"{n.onset_s}\t{n.offset_s}\t{n.pitch}\n" for n in notes).encode()


def as_jams(notes):
    data = [{"time": n.onset_s, "duration": n.duration_s, "value": n.pitch} for n in notes]
    return json.dumps({"annotations": [{"namespace": "note_midi", "data": data}]}).encode()


@pytest.mark.filterwarnings("ignore::jaxtrans.JaxtransWarning")
@pytest.mark.parametrize("kind", ["mid", "csv", "json", "txt", "jams"])
@settings(seeded, max_examples=25)
@given(transcriptions(), st.data())
def test_damage_gives_notes_or_our_own_error(kind, notes, data):
    damaged = bytearray((ENCODERS | {"txt": as_labels, "jams": as_jams})[kind](notes))
    assert len(DECODERS[kind](bytes(damaged))) == len(notes)
    for _ in range(3):
        start = data.draw(st.integers(0, len(damaged)))
        damaged[start : start + data.draw(st.integers(0, 4))] = data.draw(st.binary(max_size=4))
    with suppress(JaxtransError):
        assert isinstance(DECODERS[kind](bytes(damaged)), Transcription)


@st.composite
def performances(draw):
    """Times are in sixteenths of a second, so that many events share a tick."""
    notes, times = [], st.integers(0, 24).map(lambda count: count / 16)
    for _ in range(draw(st.integers(1, 12))):
        onset_s, length_s = draw(times), draw(times) + 1 / 16
        notes.append(
            Note(
                onset_s,
                onset_s + length_s,
                draw(st.integers(60, 62)),
                instrument=draw(st.sampled_from(["piano", "harp"])),
                bends=draw(st.sampled_from([(), (), ((0, 50),)])),
                release_s=draw(st.none() | times.map(lambda t, s=onset_s: s + 1 / 16 + t)),
            )
        )
    edges = sorted(draw(st.lists(times, max_size=6)))
    return Transcription(notes, pedal=list(zip(edges[::2], edges[1::2], strict=False)))


@seeded
@given(performances())
def test_the_pedal_releases_and_bends_come_back_from_midi(played):
    def details(notes):
        return sorted((note, note.key_up_s) for note in notes)

    back = DECODERS["mid"](ENCODERS["mid"](played))
    assert (details(back), back.pedal) == (details(played), played.pedal)


@seeded
@given(transcriptions())
def test_no_cell_is_a_formula(notes):
    for row in csv.DictReader(io.StringIO(ENCODERS["csv"](notes).decode())):
        assert not row["instrument"].startswith(("=", "+", "-", "@"))


@settings(seeded, max_examples=15)
@given(transcriptions(4000), st.sampled_from([(3, 4), (9, 8)]))
def test_any_notes_make_full_bars_and_names_stay_text(notes, metre):
    bpm = np.full(9, 120.0)
    beats = Beats(np.arange(9) / 2, np.arange(9) % 3 == 0, bpm, bpm, bpm, metre)
    root = ET.fromstring(ENCODERS["musicxml"](Transcription(notes.notes, beats=beats)))
    assert root.find(".//b") is None
    bar = int(root.findtext(".//divisions")) * 4 * metre[0] // metre[1]
    for measure in root.findall("part/measure[@number!='0']")[1:]:
        durations = [
            int(n.findtext("duration", "0"))
            for n in measure.iter("note")
            if n.find("chord") is None
        ]
        assert sum(durations) % bar == 0 or measure.get("number") == "1"
    struck = [
        n
        for n in root.iter("note")
        if n.find("pitch") is not None and n.find("tie[@type='stop']") is None
    ]
    assert len(struck) == len(notes)


def test_files_that_unpack_or_last_without_limit_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "big.mxl", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("score.xml", bytes(65 * 2**20))
    document = json.loads(ENCODERS["json"](Transcription(posterior={"a": np.zeros(1)})))
    document["posterior"]["a"]["shape"] = [2**40]
    (tmp_path / "big.json").write_text(json.dumps(document))
    (tmp_path / "long.csv").write_text("onset,offset,pitch\n0,1e12,60\n")
    for name, cause in (("big.mxl", "unpacks"), ("big.json", "unpacks"), ("long.csv", "24 hours")):
        with pytest.raises(JaxtransError, match=cause):
            jaxtrans.load(tmp_path / name)
