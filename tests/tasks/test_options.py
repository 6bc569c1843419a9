"""Options that commands share, and every number that one takes."""

import sys
from pathlib import Path
from typing import get_args, get_type_hints

import numpy as np
import pytest
import soundfile
from sounds import RATE, TUNE, assert_same_notes, play

import jaxtrans
from jaxtrans import Note, Transcription
from jaxtrans.cli.app import app

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrans.JaxtransWarning")
SCALE = [Note(n / 2, n / 2 + 0.4, 60 + n) for n in range(16)]
LINES = {
    "transcribe": "take.wav",
    "pitch": "take.wav",
    "chord": "take.wav",
    "separate": "take.wav --instruments violin",
    "beats": "scale.mid",
    "follow": "scale.mid --score scale.mid",
    "learn": "C4.wav -o own.npz",
    "synth": "-o drawn.wav",
    "stream": "",
}
NUMBERS = [
    pytest.param(
        function.__name__,
        "--" + name.replace("_", "-"),
        int in kinds,
        marks=[pytest.mark.slow] * ((function.__name__, name) == ("pitch", "end_s")),  # it compiles
    )
    for function in (command.callback for command in app.registered_commands)
    for name, hint in get_type_hints(function).items()
    if function.__name__ in LINES and (kinds := {hint, *get_args(hint)}) & {int, float}
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("take.wav", "C4.wav"):
        soundfile.write(name, np.zeros(RATE), RATE)  # silence, so that no model has to run
    Transcription(SCALE).save("scale.mid")


def run(line):
    try:
        return app(line.split(), standalone_mode=False) or 0
    except jaxtrans.JaxtransError as error:
        print(error, file=sys.stderr)
        return 1


@pytest.mark.parametrize(("command", "option", "whole"), NUMBERS)
def test_a_wild_number_is_refused_plainly_unless_it_has_a_meaning(command, option, whole, capsys):
    unbounded = option in ("--end-s", "--shortest-note-s", "--workers")
    line = LINES[command].replace(
        "--instruments violin", "" if option == "--parts" else "--parts 1"
    )
    for value in ("-1", f"-{10**30}", f"{10**30}") if whole else ("-1", "nan", "-inf", "1e308"):
        status, said = run(f"{command} {line} {option}={value}"), capsys.readouterr().err
        assert "Error" not in said, value
        if not (unbounded and value[0] == "1"):
            assert status == 1 and said.count("\n") == 1 and "silent" not in said, (value, said)


def test_an_end_past_any_recording_means_the_whole():
    assert_same_notes(jaxtrans.transcribe(play(TUNE), RATE, end_s=1e308), TUNE)


@pytest.mark.parametrize("offline", ["", "--offline"])
def test_follow_writes_the_scores_notes_as_they_were_played(offline):
    played = [Note(1 + 1.2 * n.onset_s, 1 + 1.2 * n.offset_s, n.pitch) for n in SCALE]
    Transcription(played).save("slow.mid")
    assert run(f"follow slow.mid --score scale.mid --format csv,mid -o out {offline}") == 0
    assert Path("out/slow.alignment.csv").read_text().startswith("time_s,score_s")
    for name in ("out/slow.csv", "out/slow.mid"):
        assert_same_notes(jaxtrans.load(name), played, onset_s=0.1, offset_s=0.15)


def test_a_passage_that_is_played_twice_is_written_twice():
    twice = Transcription([*SCALE, *(note.shifted(8.5) for note in SCALE)])
    found = jaxtrans.follow(twice, score="scale.mid", offline=True)
    assert_same_notes(found.notes, twice.notes, onset_s=0.1)


def test_separate_writes_its_notes_too():
    assert run("separate take.wav --instruments violin --format json -o out") == 0
    assert {path.name for path in Path("out").glob("take.*")} == {
        "take.json",
        "take.violin.wav",
        "take.residual.wav",
    }
