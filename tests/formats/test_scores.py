"""MusicXML as editors write it. A quarter is one division, and lasts half a second."""

import io
import re
import zipfile
from contextlib import suppress
from itertools import count

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxtrans import JaxtransError
from jaxtrans.formats.scores import decode_musicxml

OPENING = "<attributes><divisions>1</divisions><time><beats>4</beats><beat-type>4</beat-type>"
OPENING += "</time></attributes>"
START, STOP = '<tie type="start"/>', '<tie type="stop"/>'


def note(name, quarters=4, more=""):
    pitch = f"<pitch><step>{name[0]}</step><octave>{name[1]}</octave></pitch>"
    return f"<note>{more}{pitch}<duration>{quarters}</duration></note>"


def back(quarters):
    return f"<backup><duration>{quarters}</duration></backup>"


def score(*parts, numbers=None):
    listed = body = ""
    for index, bars in enumerate(parts):
        listed += f'<score-part id="P{index}"><part-name>Part {index}</part-name></score-part>'
        measures = (
            f'<measure number="{number}">{OPENING * (n == 0)}{bar}</measure>'
            for n, (number, bar) in enumerate(zip(numbers or count(1), bars, strict=False))
        )
        body += f'<part id="P{index}">{"".join(measures)}</part>'
    return f"<score-partwise><part-list>{listed}</part-list>{body}</score-partwise>".encode()


def heard(data):
    return [(n.onset_s, n.offset_s, n.pitch) for n in decode_musicxml(data)]


def transposed(inside):
    return f"<attributes><transpose>{inside}</transpose></attributes>"


WRITTEN = {
    "chord symbols": (
        ["<harmony><root><root-step>C</root-step></root><kind>major</kind></harmony>" + note("C5")],
        [(0, 2, 72)],
    ),
    "cue notes": ([note("C5", more="<cue/>"), note("C4")], [(2, 4, 60)]),
    "drums": (["<note><unpitched/><duration>4</duration></note>", note("C4")], [(2, 4, 60)]),
    "grace notes": (
        [note("C4", 2) + note("A4", 0, "<grace/>") + note("B4", 0, "<grace/>") + note("C5", 2)],
        [(0, 1, 60), (0.9, 0.95, 69), (0.95, 1, 71), (1, 2, 72)],
    ),
    "an opening grace note": (
        [note("B4", 0, "<grace/>") + note("C5")],
        [(0, 0.05, 71), (0, 2, 72)],
    ),
    "ties in two voices": (
        [note("C5", 4, tie) + back(4) + note("C4", 4, tie) for tie in (START, STOP)],
        [(0, 4, 60), (0, 4, 72)],
    ),
    "a tie in a chord": (
        [
            note("C4", 4, START) + note("G4", 4, "<chord/>"),
            note("C4", 4, STOP + START),
            note("C4", 4, STOP) + note("C5", 4, "<chord/>"),
        ],
        [(0, 2, 67), (0, 6, 60), (4, 6, 72)],
    ),
    "a tie that is only printed": (
        [
            note("C4", 4, f'<notations><tied type="{end}"/></notations>')
            for end in ("start", "stop")
        ],
        [(0, 4, 60)],
    ),
    "a tie with no end": ([note("C4", 4, START), note("C4")], [(0, 2, 60), (2, 4, 60)]),
    "a shared notehead": ([note("C4") + back(4) + note("C4", 1)], [(0, 2, 60)]),
    "a pickup": ([note("G4", 1), note("C5")], [(0, 0.5, 67), (0.5, 2.5, 72)]),
    "an empty bar": (["", note("C4")], [(2, 4, 60)]),
    "a short last voice": (
        [note("C4") + back(4) + note("E4", 1), note("G4")],
        [(0, 0.5, 64), (0, 2, 60), (2, 4, 67)],
    ),
    "a transposing part": (
        [transposed("<chromatic>-2</chromatic><octave-change>-1</octave-change>") + note("D5")],
        [(0, 2, 60)],
    ),
    "a metronome mark": (
        [
            "<direction><direction-type><metronome><beat-unit>quarter</beat-unit><beat-unit-dot/>"
            "<per-minute>c. 40</per-minute></metronome></direction-type></direction>" + note("C4")
        ],
        [(0, 4, 60)],
    ),
}


@pytest.mark.parametrize("case", WRITTEN)
def test_what_is_written_is_what_sounds(case):
    bars, expected = WRITTEN[case]
    assert heard(score(bars)) == expected


def test_one_parts_tempo_times_them_all_and_returns_with_a_repeat():
    slower = note("C5", 2) + '<sound tempo="60"/>' + note("D5", 2) + SIGNS[":|"]
    notes = decode_musicxml(score([slower], [note("C4")]))
    assert [(n.onset_s, n.offset_s) for n in notes if n.instrument == "Part 1"] == [(0, 3), (3, 6)]
    assert notes.tempo_map.tempos == ((0, 120), (1, 60), (3, 120), (4, 60))


def ending(numbers):
    marks = (f'<ending number="{numbers}" type="{end}"/>' for end in ("start", "stop"))
    return "".join(f"<barline>{mark}</barline>" for mark in marks)


def words(text):
    return f"<direction><direction-type><words>{text}</words></direction-type></direction>"


SIGNS = {
    "|:": '<barline location="left"><repeat direction="forward"/></barline>',
    ":|": '<barline><repeat direction="backward"/></barline>',
    ":|3": '<barline><repeat direction="backward" times="3"/></barline>',
    ":|!": '<barline><repeat direction="backward" after-jump="yes"/></barline>',
    **{f"[{numbers}": ending(numbers) for numbers in ("1", "2", "3", "1,2")},
    "dc": '<sound dacapo="yes"/>',
    "ds": '<sound dalsegno="s"/>',
    "segno": '<sound segno="s"/>',
    "tocoda": '<sound tocoda="c"/>',
    "coda": '<sound coda="c"/>',
    "fine": '<sound fine="yes"/>',
    "'dc'": words("D.C. al Fine"),
    "'fine'": words("Fine"),
}


def bars_of(form):
    """Each bar is a letter, with its signs after it."""
    bars = [bar.split() for bar in form.split(", ")]
    return [note(f"{letter}4") + "".join(map(SIGNS.get, signs)) for letter, *signs in bars]


def letters(data):
    return "".join("C D EF G A B"[pitch - 60] for *_, pitch in heard(data))


@pytest.mark.parametrize(
    ("form", "played"),
    [
        ("A :|, B :|", "AABB"),
        ("A, B |:, C", "ABC"),
        ("A, B |: :|3, C", "ABBBC"),
        ("A |:, B |: :|, C :|", "ABBCABBC"),
        ("A, B [1 :|, C [2, D :|", "ABACDD"),
        ("A, B [1,2 :|, C [3", "ABABAC"),
        ("A, B [1 :|, C [2 :|, D [3, E", "ABACADE"),
        ("A, B [1 :|, C", "ABAC"),
        ("A, B [1, C :|, D [2", "ABCAD"),
        ("A, B [1 :|, C [2 |:, D :|", "ABACDCD"),
        ("A :| fine, B :| dc", "AABBA"),
        ("A :|! fine, B dc", "AABAA"),
        ("A 'fine', B 'dc'", "ABA"),
        ("A, B [1 :|, C [2 fine, D dc", "ABACDAC"),
        ("A, B segno, C tocoda, D ds, E coda :|", "ABCDBCEE"),
        ("A, B dc", "ABAB"),
    ],
)
def test_repeats_and_jumps(form, played):
    assert letters(score(bars_of(form))) == played


def test_a_da_capo_returns_to_the_start_of_its_movement():
    assert letters(score(bars_of("A, B, C fine, D dc, E"), numbers="12121")) == "ABCDCE"


def test_a_tie_into_the_first_ending_is_not_held_into_the_repeat():
    bars = [note("C4", 4, START), note("C4", 4, STOP) + SIGNS["[1"] + SIGNS[":|"], note("E4")]
    assert heard(score(bars)) == [(0, 4, 60), (4, 6, 60), (6, 8, 64)]


def test_zipped_timewise_and_other_encodings():
    plain = score([note("C4")])
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("META-INF/container.xml", '<c><rootfile full-path="a.musicxml"/></c>')
        file.writestr("a.musicxml", plain)
        file.writestr("larger.xml", score([note("D4")] * 3))
    timewise = re.sub(rb"(<part .*?>)(<measure.*?>)", rb"\2\1", plain).replace(b"partw", b"timew")
    timewise = timewise.replace(b"</measure></part>", b"</part></measure>")
    declared = [
        f'<?xml version="1.0" encoding="{name}"?>{plain.decode()}'.encode(name)
        for name in ("utf-16", "shift_jis")
    ]
    for data in (archive.getvalue(), timewise, *declared, declared[1].decode().encode("utf-16")):
        assert heard(data) == [(0, 2, 60)]


@pytest.mark.parametrize(
    ("bars", "cause"),
    [
        ([note("C4") + SIGNS[":|3"].replace("3", "1000000000")], "100,000 bars"),
        (bars_of(", ".join(["A |:"] * 30 + ["B :|"] * 30)), "100,000 bars"),
        ([note("C4") + SIGNS[":|3"].replace("3", "50000")], "24 hours"),
        ([note("C4", 0.001) * 200 + SIGNS[":|3"].replace("3", "9000")], "1,000,000 notes"),
        ([note("H4")], "Part 0, bar 1: the step 'H'"),
        ([note("C4", "long")], "bar 1: duration 'long'"),
    ],
)
def test_what_is_past_a_limit_or_wrong_is_named(bars, cause):
    with pytest.raises(JaxtransError, match=cause):
        decode_musicxml(score(bars))


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.lists(st.sets(st.sampled_from(list(SIGNS)), max_size=3), min_size=1, max_size=7))
def test_any_signs_give_whole_bars_and_damage_our_own_error(signs):
    data = score(bars_of(", ".join(" ".join(["A", *sorted(each)]) for each in signs)))
    played = heard(data)
    assert played == [(2 * n, 2 * n + 2, 69) for n in range(len(played))]
    for damaged in (data[:-9], data.replace(b">4<", b">-4<", 3), data.replace(b">1<", b">0<")):
        with suppress(JaxtransError):
            assert len(heard(damaged)) == len(played)
