import inspect
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from sounds import RATE, TUNE, assert_same_notes, play

import jaxtrans
from jaxtrans.cli import app, files


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command in this process, in a folder that holds take.wav."""
    monkeypatch.chdir(tmp_path)
    soundfile.write("take.wav", play(TUNE), RATE)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["jaxtrans", *line.split()])
        with pytest.raises(SystemExit) as stop:
            app.main()
        return stop.value.code, *capsys.readouterr()

    return run


def test_a_real_process_writes_every_format(run, tmp_path):
    command = [
        sys.executable,
        "-m",
        "jaxtrans",
        "transcribe",
        "take.wav",
        "-o",
        "out",
        "--format",
        "mid,csv,json,png",
    ]
    homeless = os.environ | {"HOME": "/dev/null/home", "XDG_CACHE_HOME": "/dev/null/cache"}
    homeless["MPLCONFIGDIR"] = os.environ["XDG_CACHE_HOME"]
    done = subprocess.run(command, capture_output=True, text=True, env=homeless)
    assert (done.returncode, done.stderr) == (0, "")
    for kind in ("mid", "csv", "json"):
        assert_same_notes(jaxtrans.load(f"out/take.{kind}"), TUNE)
    assert (tmp_path / "out/take.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("missing.wav", "no such file"),
        ("empty.wav", "empty"),
        ("text.wav", "not audio"),
        ("nan.wav", "NaN"),
        ("folder", "no audio files"),
    ],
)
def test_a_bad_file_gets_one_line_and_does_not_stop_the_next(run, tmp_path, name, cause):
    (tmp_path / "empty.wav").touch()
    (tmp_path / "text.wav").write_text("not a sound at all")
    (tmp_path / "folder").mkdir()
    soundfile.write("nan.wav", np.full(100, np.nan), RATE, "FLOAT")
    status, _, errors = run(f"transcribe {name} take.wav -o out")
    assert status == 1
    assert errors.count("\n") == 1
    assert name in errors
    assert cause in errors
    assert [path.name for path in (tmp_path / "out").glob("[!.]*")] == ["take.mid"]


def test_outputs_are_kept_without_overwrite(run, tmp_path):
    (tmp_path / "take.csv").write_text("mine")
    status, _, errors = run("transcribe take.wav --format mid,csv")
    assert (status, (tmp_path / "take.csv").read_text()) == (1, "mine")
    assert "--overwrite" in errors
    assert not (tmp_path / "take.mid").exists()
    assert run("transcribe take.wav --format csv --overwrite")[0] == 0
    assert len(jaxtrans.load("take.csv")) == len(TUNE)


def test_an_absent_device_is_named_and_a_present_one_reported(run):
    status, _, errors = run("transcribe take.wav --device tpu")
    assert (status, "no 'tpu' device" in errors) == (1, True)
    assert "device: 1 x cpu" in run("transcribe take.wav --device auto")[1]


def test_stream_prints_events_before_its_input_ends():
    command = [sys.executable, "-m", "jaxtrans", "stream", "--rate", str(RATE)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write((play(TUNE)[:RATE] * 2**15).astype("<i2").tobytes() + b"\0")
        process.stdin.flush()
        first = json.loads(process.stdout.readline())
        process.stdin.close()
        last = json.loads(process.stdout.readlines()[-1])
    assert [(each["event"], each["pitch"]) for each in (first, last)] == [
        ("note_on", 60),
        ("note_off", 60),
    ]
    assert process.returncode == 0


def test_silence_succeeds_and_says_so(run):
    soundfile.write("quiet.wav", np.zeros(RATE), RATE)
    status, _, errors = run("transcribe quiet.wav")
    assert (status, len(jaxtrans.load("quiet.mid"))) == (0, 0)
    assert "silent" in errors


def test_synth_learn_transcribe_evaluate(run):
    for line in (
        "synth -o draw.wav --duration-s 3",
        "learn draw.wav -o p.npz",
        "transcribe draw.wav --profile p.npz",
    ):
        assert run(line)[0] == 0
    assert json.loads(run("evaluate draw.notes.csv draw.mid")[1])["note_f"] > 0.6


@pytest.mark.parametrize(
    "name", ["transcribe", "learn", "synth", "pitch", "chord", "separate", "beats", "follow"]
)
def test_commands_and_functions_have_the_same_options_and_defaults(name):
    command, function = (
        inspect.signature(getattr(owner, name)).parameters
        for owner in (app if hasattr(app, name) else files, jaxtrans)
    )
    for option in function.values():
        if option.kind is option.KEYWORD_ONLY and option.name != "likelihood":  # a function
            assert command[option.name].default == option.default
