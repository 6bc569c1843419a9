import inspect
import io
import json
import os
import signal
import subprocess
import sys
import time
import zlib
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile
from sounds import RATE, TUNE, assert_same_notes, play

import jaxtrans
from jaxtrans.cli import app, files
from jaxtrans.core.runtime import cache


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


@pytest.mark.slow
def test_synth_learn_transcribe_evaluate(run):
    for line in (
        "synth -o draw.wav --duration-s 3",
        "learn draw.wav -o p.npz",
        "transcribe draw.wav --profile p.npz",
    ):
        assert run(line)[0] == 0
    assert json.loads(run("evaluate draw.notes.csv draw.mid")[1])["note_f"] > 0.6


@pytest.mark.parametrize(
    "name",
    [
        "transcribe",
        "learn",
        "synth",
        "pitch",
        "chord",
        "separate",
        "restore",
        "edit",
        "beats",
        "follow",
    ],
)
def test_commands_and_functions_have_the_same_options_and_defaults(name):
    command, function = (
        inspect.signature(getattr(owner, name)).parameters
        for owner in (app if hasattr(app, name) else files, jaxtrans)
    )
    # Only Python takes a function or a Model, and there `pitch` leaves its range to the Model.
    apart = {"chord": ["model"], "pitch": ["model", "lowest_pitch", "highest_pitch"]}.get(name, [])
    apart += {"restore": ["model"], "separate": ["sound"], "edit": ["sound"]}.get(name, [])
    for option in function.values():
        if option.kind is option.KEYWORD_ONLY and option.name not in ("likelihood", *apart):
            assert command[option.name].default == option.default


def test_a_plugins_own_error_is_shown(run, monkeypatch):
    def failing(backend):
        cause = "failed to initialize: no cuDNN" if backend == "cuda" else "Unknown backend"
        raise RuntimeError(cause)

    monkeypatch.setattr(jax, "local_devices", failing)
    assert "no cuDNN" in run("transcribe take.wav --device gpu")[2]


def test_the_cpu_is_chosen_before_jax_can_open_a_gpu(run, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "")
    run("transcribe missing.wav --device cpu")
    assert os.environ["JAX_PLATFORMS"] == "cpu"


def test_an_excerpt_in_one_named_file_keeps_the_recordings_clock(run):
    assert run(f"transcribe take.wav --start-s {TUNE[1].onset_s - 0.05} -o late.json")[0] == 0
    found = jaxtrans.load("late.json")
    assert found.start_s == pytest.approx(TUNE[1].onset_s - 0.05)
    assert_same_notes(found.notes[-3:], TUNE[-3:])
    assert found.notes[0].onset_s >= found.start_s - 0.05


@pytest.mark.parametrize(
    "name", ["", *(each.callback.__name__ for each in app.app.registered_commands)]
)
def test_help_is_grouped_and_names_no_types(run, name):
    status, text, _ = run(f"{name} -h")
    assert (status, text) == run(f"{name} --help")[:2]
    assert status == 0 and "<" not in text and "None" not in text
    assert text.count(":\n  ") >= 2


def test_a_file_with_no_command_gets_a_suggestion(run):
    status, _, errors = run("song.mp3 -o out")
    assert (status, errors.endswith(": jaxtrans transcribe song.mp3 -o out\n")) == (2, True)


def test_stream_takes_its_rate_from_a_wav_header(run, monkeypatch):
    data = io.BytesIO()
    soundfile.write(data, play(TUNE)[:RATE], RATE, format="WAV")
    for line, notice in (("stream", ""), ("stream --rate 22050", "16000 Hz is used")):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data.getvalue())))
        _, text, errors = run(line)
        first = json.loads(text.splitlines()[0])
        assert (first["pitch"], notice in errors) == (60, True)
        assert first["time_s"] == pytest.approx(TUNE[0].onset_s, abs=0.04)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(bytes(99))))
    assert "--rate" in run("stream")[2]


DEAF = """
import pathlib, signal, time, jaxtrans
from jaxtrans.cli.app import main
def deaf(source, **_):
    pathlib.Path(f"{source}.started").touch()
    while True:
        try:
            time.sleep(60)
        except KeyboardInterrupt:  # as a callback would drop it
            pass
deaf.__wrapped__ = jaxtrans.chord
jaxtrans.chord = deaf
if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
    main()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it signals a process group")
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_always_stops_the_command(tmp_path, workers):
    (tmp_path / "deaf.py").write_text(DEAF)
    for number in range(4):
        (tmp_path / f"{number}.wav").write_text("never read")
    command = [sys.executable, "deaf.py", "chord", ".", "--workers", str(workers)]
    with subprocess.Popen(
        command, cwd=tmp_path, stderr=subprocess.PIPE, start_new_session=True
    ) as process:
        while not list(tmp_path.glob("*.started")):
            assert process.poll() is None
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGINT)
        try:
            errors = process.communicate(timeout=30)[1]  # it closes when every worker has ended
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            raise
    assert (process.returncode, b"Traceback" in errors) == (130, False)
    assert len(list(tmp_path.glob("*.started"))) <= workers


def test_the_compile_cache_is_healed_and_bounded(tmp_path):
    entry = zlib.compress(np.random.default_rng(0).bytes(1000))
    for age, name in enumerate(("new", "old", "oldest")):
        (tmp_path / f"{name}-cache").write_bytes(entry)
        os.utime(tmp_path / f"{name}-cache", (1000 - age,) * 2)
    cache.trim(tmp_path, 2 * len(entry))
    cache.heal(tmp_path)
    for name, size in (("cut", 500), ("empty", 0)):
        Path(tmp_path, f"{name}-cache").write_bytes(entry[:size])
    cache.heal(tmp_path)
    assert {path.name for path in tmp_path.glob("*-cache")} == {"new-cache", "old-cache"}
