"""Scores that a musician can play from. The beats are given, so that only notation is tested."""

import xml.etree.ElementTree as ET
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import verovio
from tunes import BASS, TUNE, even_beats, perform, song

import jaxtrans
from jaxtrans import Note, Transcription
from jaxtrans.core.music.key import Key
from jaxtrans.formats.notation import encode_musicxml

QUARTERS = {"breve": 8, "whole": 4, "half": 2, "quarter": 1, "eighth": Fraction(1, 2)}


def engrave(rows, metre=(4, 4), pickup=0, jitter_s=0.0, instrument="", **fields):
    played = perform(jitter_s=jitter_s, rows=rows, instrument=instrument)
    count = int(max(Fraction(row[0]) for row in rows)) + 1 + pickup
    return parse(replace(played, beats=even_beats(count, metre, pickup=pickup), **fields))


def parse(transcription):
    root = ET.fromstring(encode_musicxml(transcription))
    assert_well_formed(root)
    return root


def assert_well_formed(root):
    """Every voice fills its bar, every value is its duration, and all that opens is closed."""
    for part in root.iter("part"):
        quarter, tied = int(part.findtext(".//divisions")), set()
        for bar in part:
            if (time := bar.find(".//time")) is not None:
                full = 4 * quarter * int(time[0].text) // int(time[1].text)
            totals = {}
            for note in (each for each in bar.iter("note") if each.find("grace") is None):
                voice, length = note.findtext("voice"), int(note.findtext("duration"))
                totals[voice] = totals.get(voice, 0) + length * (note.find("chord") is None)
                if kind := note.findtext("type"):
                    value = QUARTERS.get(kind) or Fraction(4, int(kind[:-2]))
                    value *= Fraction(3, 2) ** len(note.findall("dot"))
                    assert (
                        value * Fraction(2, 3) ** len(note.findall("time-modification")) * quarter
                        == length
                    )
                for tie in note.iter("tie"):
                    held = voice, "".join(note.find("pitch").itertext())
                    assert (held in tied) == (tie.get("type") == "stop")
                    tied ^= {held}
            assert len(set(totals.values())) == 1
            assert max(totals.values()) == full or bar.get("implicit")
            ends = [tuplet.get("type") for tuplet in bar.iter("tuplet")]
            assert ends == ["start", "stop"] * (len(ends) // 2)
        assert not tied
        assert part[-1].findtext("barline/bar-style") == "light-heavy"


def names(root):
    struck = [n for n in root.iterfind(".//note[pitch]") if n.find("tie[@type='stop']") is None]
    alters = [int(note.findtext("pitch/alter", "0")) for note in struck]
    return [
        n.findtext("pitch/step") + "#" * a + "b" * -a for n, a in zip(struck, alters, strict=True)
    ]


def texts(root, tag):
    return [each.text for each in root.iter(tag)]


def line(pitches, length=1):
    return [(n * Fraction(length), length, pitch) for n, pitch in enumerate(pitches)]


@pytest.mark.parametrize("jitter_s", [0.0, 0.02])
def test_a_known_rhythm_is_written_exactly_and_loads_in_verovio(tmp_path, jitter_s):
    played = replace(perform(jitter_s=jitter_s), beats=even_beats(17, (3, 4), pickup=1))
    played.save(path := tmp_path / "tune.musicxml")
    written = sorted(
        (Fraction(n.onset_s / 0.6 - 1).limit_denominator(12), n.pitch, round(n.duration_s / 0.6, 2))
        for n in jaxtrans.load(path)
    )
    assert written == sorted(
        (Fraction(a), p, round(float(Fraction(b)), 2)) for a, b, p in TUNE + BASS
    )
    toolkit = verovio.toolkit()
    assert toolkit.loadFile(str(path))
    mei, tags = ET.fromstring(toolkit.getMEI()), ("measure", "tuplet", "tie", "staffDef")
    assert [len(mei.findall(f".//{{*}}{tag}")) for tag in tags] == [7, 1, 1, 2]
    assert (texts(parse(played), "fifths"), texts(parse(played), "per-minute")) == (["2"], ["100"])


@pytest.mark.parametrize(
    "metre", [(4, 4), (3, 4), (5, 4), (2, 2), (3, 8), (7, 8), (9, 8), (12, 16)]
)
@pytest.mark.parametrize("instrument", ["piano", "guitar", "flute"])
def test_any_notes_make_a_well_formed_score(metre, instrument):
    rng = np.random.default_rng(metre)
    onsets_s, lengths_s = rng.uniform(0, 20, 120), rng.exponential(0.7, 120)
    each = zip(onsets_s, lengths_s, rng.integers(30, 100, 120), strict=True)
    notes = [Note(at, at + length, pitch, instrument=instrument) for at, length, pitch in each]
    root = parse(Transcription(notes, beats=even_beats(25, metre), pedal=[(1, 3), (3.1, 30)]))
    # A quarter of these notes are struck with another, and a flute keeps only one.
    assert len(names(root)) >= (80 if instrument == "flute" else 118)


def test_a_chord_held_over_a_barline_in_9_8_closes_its_ties():
    rows = [(0, 1, 60), (1, 1, 62), ("7/3", "10/3", 64), ("7/3", "10/3", 67), (6, 3, 60)]
    assert len(engrave(rows, (9, 8), instrument="violin").findall(".//tie[@type='start']")) >= 2


@pytest.mark.parametrize(
    ("instrument", "lowest", "clef"),
    [
        ("guitar", 48, ["G", "2", "-1"]),
        ("electric_bass", 33, ["F", "4", "-1"]),
        ("viola", 53, ["C", "3"]),
        ("cello", 43, ["F", "4"]),
        ("voice", 52, ["G", "2", "-1"]),
    ],
)
def test_each_instrument_has_its_clef(instrument, lowest, clef):
    root = engrave(line(lowest + np.array([0, 4, 7, 12, 11, 7, 9, 5] * 2)), instrument=instrument)
    assert [[field.text for field in each] for each in root.iter("clef")] == [clef]


def test_a_left_hand_with_low_bass_notes_keeps_the_bass_clef():
    rows = [
        (at, length, pitch + 12 * (pitch < 60), *rest) for at, length, pitch, *rest in song([4] * 8)
    ]
    rows = [(*row[:2], row[2] - 7 * (row[3] == 84)) for row in rows]
    assert texts(engrave(rows), "sign") == ["G", "F"]


@pytest.mark.parametrize(
    ("instrument", "fifths", "first"),
    [
        ("clarinet", "2", "D"),
        ("horn", "1", "G"),
        ("alto_saxophone", "3", "A"),
        ("tenor_saxophone", "2", "D"),
    ],
)
def test_transposing_parts_are_at_written_pitch_and_read_back(tmp_path, instrument, fifths, first):
    pitches = [60, 62, 64, 65, 67, 65, 64, 59, 60]
    played = replace(perform(rows=line(pitches), instrument=instrument), beats=even_beats(9))
    assert (texts(parse(played), "fifths"), names(parse(played))[0]) == ([fifths], first)
    played.save(tmp_path / "a.musicxml")
    assert [note.pitch for note in jaxtrans.load(tmp_path / "a.musicxml")] == pitches


def test_a_singer_has_one_note_at_a_time():
    rows = [(n, 1.6, 60 + 2 * (n % 3)) for n in range(12)] + [(4.02, 0.2, 76), (7.05, 0.3, 59)]
    for root in (engrave(rows, instrument="voice"), engrave(rows, model="events")):
        assert not root.findall(".//chord") and not root.findall(".//backup")
        assert names(root)[:12] == ["C", "D", "E"] * 4


def test_a_melody_has_one_staff_and_no_label_and_a_title(tmp_path):
    perform(rows=TUNE).save(tmp_path / "Evening Walk.mid")
    tune = jaxtrans.load(tmp_path / "Evening Walk.mid")
    for name in "ab":
        tune.save(tmp_path / f"{name}.musicxml")
    assert (tmp_path / "a.musicxml").read_bytes() == (tmp_path / "b.musicxml").read_bytes()
    root = ET.parse(tmp_path / "a.musicxml")
    assert [texts(root, tag) for tag in ("work-title", "part-name", "sign")] == [
        ["Evening Walk"],
        [None],
        ["G"],
    ]


def test_a_held_note_over_moving_ones_is_a_second_voice():
    rows = [(0, 4, 76), (4, 4, 77), *line([67, 69, 71, 67, 69, 71, 72, 69]), (0, 4, 48), (4, 4, 41)]
    notes = engrave(rows).findall(".//note[staff='1']")
    kinds = {(n.findtext("voice"), n.findtext("type"), n.findtext("stem")) for n in notes}
    assert kinds == {("1", "whole", "up"), ("2", "quarter", "down")}


def test_lengths_come_from_the_keys_and_the_pedal_is_marked():
    notes = [
        Note(1.3 + 0.6 * n, 3.7 + 2.4 * (n // 4), pitch, release_s=1.85 + 0.6 * n)
        for n, pitch in enumerate([36, 55, 64, 72, 41, 57, 65, 72])
    ]
    root = parse(Transcription(notes, beats=even_beats(8), pedal=[(1.4, 3.7), (3.8, 6.1)]))
    assert {note.findtext("type") for note in root.iterfind(".//note[pitch]")} == {"quarter"}
    assert [each.get("type") for each in root.iter("pedal")] == ["start", "stop"] * 2


def test_swing_is_marked_and_written_straight_and_dotted_rhythms_are_not():
    def pairs(share):
        return [
            (n // 2 + share * (n % 2), 1 - share if n % 2 else share, 60 + n % 5) for n in range(32)
        ]

    swung, dotted = engrave(pairs(0.65), jitter_s=0.01), engrave(pairs(0.75), jitter_s=0.01)
    assert (set(texts(swung, "type")), texts(swung, "words")) == ({"eighth"}, ["Swing "])
    assert swung.find(".//swing") is None  # MuseScore 3 would call the file invalid
    assert (set(texts(dotted, "type")), texts(dotted, "words")) == ({"eighth", "16th"}, [])


def test_a_syncopation_shows_the_middle_of_the_bar():
    root = engrave([(0, 1.5, 60), (1.5, 1.5, 62), (3, 1, 64)], instrument="flute")
    assert texts(root, "type") == ["quarter", "eighth", "quarter", "quarter"]


@pytest.mark.parametrize(
    ("pitches", "expected"),
    [
        ([69, 72, 76, 75, 76, 71, 68, 69] * 2, "A C E D# E B G# A"),
        ([67, 71, 74, 72, 71, 63, 64, 66, 67, 62, 66, 67], "G B D C B D# E F# G"),
        ([65, 69, 72, 70, 69, 73, 74, 70, 72, 67, 64, 65], "F A C Bb A C# D Bb"),
        ([60, 64, 67, 69, 68, 67, 65, 64, 62, 67, 59, 60], "C E G A Ab G F"),
    ],
)
def test_chromatic_notes_are_spelt_for_where_they_go(pitches, expected):
    assert " ".join(names(engrave(line(pitches)))).startswith(expected)


def test_the_key_signature_follows_a_lasting_modulation_only():
    def moved(first, last):
        return [(a, b, p + 4 * (first <= a // 4 < last)) for a, b, p, _ in song([4] * 48)]

    assert texts(engrave(moved(24, 48)), "fifths") == ["0", "4"]
    assert texts(brief := engrave(moved(24, 28)), "fifths") == ["0"]
    assert "G#" in names(brief) and "Ab" not in names(brief)


def test_a_given_key_is_used_as_it_is_spelt():
    rows = line([66, 68, 70, 71, 73, 70, 65, 66])
    assert [names(engrave(rows, key=key))[0] for key in ("F# major", "Gb")] == ["F#", "Gb"]
    assert [Key.parse(key) for key in ("Bbm", "a minor", "C#")] == [
        (-5, True),
        (0, True),
        (7, False),
    ]


def test_a_line_keeps_its_staff_as_it_crosses_middle_c():
    left = [55, 57, 59, 60, 62, 64, 59]
    root = engrave(line(left) + line([pitch + 16 for pitch in left]))
    assert [len(root.findall(f".//note[pitch][staff='{staff}']")) for staff in "12"] == [7, 7]


def test_a_quick_turn_is_not_written_as_a_cluster():
    turn = [Note(1.9 + 0.04 * n, 1.96 + 0.04 * n, pitch) for n, pitch in enumerate([74, 72, 71])]
    notes = [Note(1.3, 1.85, 72), *turn, Note(2.5, 3.6, 72), Note(1.3, 3.6, 36)]
    root = parse(Transcription(notes, beats=even_beats(4)))
    assert len(names(root)) == 6 and not root.findall(".//chord")


def test_only_short_values_that_move_on_get_a_staccato_dot():
    def dots(pitches, length, metre):
        rows = [(n * length, 0.15, pitch) for n, pitch in enumerate(pitches)]
        root = engrave(rows, metre, instrument="violin")
        return [n.findtext("type") for n in root.iterfind(".//staccato/../../..")]

    assert dots([60, 64, 67, 72], 1, (4, 4)) == ["quarter"] * 4
    assert dots([60, 64, 67, 72], 1, (2, 2)) == ["quarter"] * 4
    assert len(dots([60] * 8, 0.5, (4, 4))) == 1


def test_a_lone_line_has_no_double_flats():
    pitches = [61, 63, 65, 66, 68, 70, 69, 68, 66, 64, 63, 62, 61, 60, 61, 61]
    written = names(engrave(line(pitches), instrument="voice", key="Db major"))
    assert written[:7] == ["Db", "Eb", "F", "Gb", "Ab", "Bb", "A"]
    assert not any(name.endswith("bb") for name in written)
