"""Given notes come back as given, and notes ruled out stay out, whatever else is asked for."""

from collections import Counter
from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sounds import RATE, TUNE, play

import jaxtrans
from jaxtrans import Note, Transcription
from jaxtrans.tasks.parameters import choose

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrans.JaxtransWarning")
SOUND = play(TUNE)

times_s = st.floats(-1, 5) | st.sampled_from([0.0, 0.3, 1.0, 2.5])
notes = st.builds(
    lambda onset_s, length_s, *rest, **more: Note(onset_s, onset_s + length_s, *rest, **more),
    times_s,
    st.floats(0, 3),
    st.integers(0, 127) | st.sampled_from([note.pitch for note in TUNE]),
    st.integers(1, 127),
    st.sampled_from(["", "violin", "cello", "Flute 2", "my part"]),
    st.floats(0, 1),
    cents=st.floats(-50, 50),
)
options = st.fixed_dictionaries(
    {},
    optional={
        "instruments": st.sampled_from(["violin,cello", "flute", "piano,reed", "auto"]),
        "lowest_pitch": st.just(62),
        "highest_pitch": st.just(65),
        "shortest_note_s": st.just(0.7),
        "least_confidence": st.just(0.9),
        "start_s": st.sampled_from([0.1, 0.6, 1.3]),
        "end_s": st.sampled_from([2.1, 3.0]),
        "a4": st.just(415),
        "bends": st.booleans(),
        "tempo_map": st.booleans(),
    },
)


def assert_holds(found, expected):
    """Every field is as it was given, except that a note with no part may have got one."""

    def count(notes, **changes):
        return Counter(astuple(replace(note, **changes)) for note in notes)

    assert count(expected, instrument="") <= count(found, instrument="")
    assert count(note for note in expected if note.instrument) <= count(found)


def check(sure, wrong, chosen):
    found = jaxtrans.transcribe(SOUND, RATE, given=sure, ruled_out=wrong, **chosen)
    start_s, end_s = chosen.get("start_s", -9), chosen.get("end_s", 9)
    inside = [
        n for n in sure if n.onset_s < end_s and (n.offset_s > start_s or n.onset_s >= start_s)
    ]
    for each in (found.notes, *found.samples):
        assert_holds(each, inside)
        for note in (n for n in wrong if start_s <= n.onset_s < end_s):
            near = [
                n for n in each if n.pitch == note.pitch and abs(n.onset_s - note.onset_s) < 0.04
            ]
            assert {n.onset_s for n in near} <= {n.onset_s for n in sure}


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.lists(notes, min_size=1, max_size=5), st.lists(notes, max_size=2), options)
def test_given_notes_survive_any_options(sure, wrong, chosen):
    check(sure, wrong, chosen)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.lists(notes, min_size=1, max_size=5), st.lists(notes, max_size=2), options, st.booleans())
def test_given_notes_survive_a_model_that_ignores_them(sure, wrong, chosen, by_number):
    def careless(self, recording, model, options):
        heard = [n.shifted(0.02) for n in (*options.given, *options.ruled_out)] + TUNE
        timbres = np.full((len(heard), 16), 1 / 16)
        rows = np.array([(n.onset_s, n.pitch, 1) for n in heard])
        posterior = {"timbres": timbres, "candidates": rows}
        return Transcription(heard, samples=[heard[::2]], posterior=posterior)

    if by_number and "instruments" not in chosen:
        chosen = chosen | {"parts": 2}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(choose(None, None).family), "transcribe", careless)
        check(sure, wrong, chosen | {"tempo_map": False})


def test_notes_far_outside_their_instruments_ranges_keep_their_parts_and_displace_nothing():
    sure = [Note(0.3, 2.0, 30, 70, "violin"), Note(1.0, 3.0, 115, 70, "cello")]
    plain = jaxtrans.transcribe(SOUND, RATE, instruments="violin,cello", end_s=2.4)
    found = jaxtrans.transcribe(SOUND, RATE, instruments="violin,cello", end_s=2.4, given=sure)
    assert_holds(found, sure)
    assert sorted(n.pitch for n in found) == sorted(n.pitch for n in (*plain, *sure))


def test_a_note_that_crosses_the_start_comes_once_if_given_and_never_if_ruled_out():
    def crossing(**known):
        return [n for n in jaxtrans.transcribe(SOUND, RATE, start_s=1.2, **known) if n.pitch == 64]

    assert len(crossing()) == 1
    assert crossing(given=[TUNE[1]]) == [TUNE[1]]
    assert crossing(ruled_out=[TUNE[1]]) == []
