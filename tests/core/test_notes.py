import numpy as np
import pytest

from jaxtrans import JaxtransError, Note, Transcription
from jaxtrans.core.music.pitch import parse_pitch


@pytest.mark.parametrize(
    "fields",
    [
        (1, 0.5, 60),
        (np.nan, 1, 60),
        (0, np.inf, 60),
        (0, 1, 128),
        (0, 1, 60.5),
        (0, 1, 60, 0),
        (0, 1, 60, 80, "", 1.2),
    ],
)
def test_impossible_notes_are_refused(fields):
    with pytest.raises(JaxtransError):
        Note(*fields)


def test_the_roll_holds_velocities_and_clips_notes_that_began_earlier():
    roll = Transcription(
        [Note(0.2, 0.4, 62, 90), Note(-1, 0.1, 60, 30)], duration_s=0.5
    ).piano_roll(hop_s=0.1)
    assert roll[:, 60].tolist() == [30, 0, 0, 0, 0]
    assert roll[:, 62].tolist() == [0, 0, 90, 90, 0]
    assert roll.sum() == 210


def test_pitch_names():
    names = {
        "060": 60,
        "C4": 60,
        "f#3": 54,
        "Fs3": 54,
        "Bb2": 46,
        "b2": 47,
        "200": None,
        "take": None,
    }
    assert {name: parse_pitch(name) for name in names} == names
