"""The drums in each format."""

from xml.etree import ElementTree

import mido
import pytest
from parts.band import BASS, STROKES

import jaxtrans
from jaxtrans import Transcription

BAND = Transcription([*BASS, *STROKES], pedal=[(0.1, 0.2)])


@pytest.mark.parametrize("ending", ["mid", "csv", "json"])
@pytest.mark.parametrize("written", [BAND, Transcription(STROKES)])
def test_drums_come_back(tmp_path, written, ending):
    written.save(path := tmp_path / f"band.{ending}")
    rows = [
        sorted((round(n.onset_s, 3), round(n.offset_s, 3), n.pitch, n.instrument) for n in notes)
        for notes in (written, jaxtrans.load(path))
    ]
    assert rows[0] == rows[1]


def test_drums_have_channel_ten_and_other_files_give_theirs_when_asked(tmp_path):
    BAND.save(path := tmp_path / "band.mid")
    file = mido.MidiFile(path)
    (track,) = (track for track in file.tracks if track.name == "drums")
    assert {message.channel for message in track if not message.is_meta} == {9}
    track.name = "Kit"
    file.save(path)
    assert len(jaxtrans.load(path)) == len(BASS)
    assert len(jaxtrans.load(path, drums=True)) == len(BAND)


def test_strokes_are_not_scored_as_pitches():
    assert jaxtrans.evaluate(Transcription(BASS), BAND)["note_f"] == 1


@pytest.mark.parametrize("notes", [[*BASS[:3], *STROKES], STROKES])
def test_the_score_has_a_percussion_staff(tmp_path, notes):
    jaxtrans.beats(Transcription(notes), bpm=120, metre="4/4").save(path := tmp_path / "a.musicxml")
    root = ElementTree.parse(path)
    part, keys = root.findall("part")[-1], {}
    for each in root.iterfind(".//midi-instrument[midi-unpitched]"):
        keys[each.get("id")] = int(each.findtext("midi-unpitched")) - 1
    assert part.findtext(".//clef/sign") == "percussion"
    written = [
        (
            keys[n.find("instrument").get("id")],
            *map(n.findtext, ("*/display-step", "stem", "notehead")),
        )
        for n in part.iterfind(".//note[unpitched]")
    ]
    assert len(written) == len(STROKES)
    assert set(written) == {(36, "F", "down", None), (38, "C", "up", None), (42, "G", "up", "x")}
