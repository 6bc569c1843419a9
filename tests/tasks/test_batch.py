import errno
import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
import soundfile
from sounds import RATE, play
from threadpoolctl import threadpool_info

import jaxtrans
from jaxtrans import JaxtransError, Note, Transcription
from jaxtrans.formats import atomic
from jaxtrans.tasks.collection.workers import _processes


def melody(first):
    return Transcription([Note(0.2 + n / 2, 0.6 + n / 2, first + n) for n in range(8)])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Performances as MIDI, which ``beats`` takes as it does audio, only sooner."""
    monkeypatch.chdir(tmp_path)
    for first, name in enumerate(["in/a.mid", "in/a.MIDI", "in/déjà vu/曲 1.mid"], start=50):
        melody(first).save(name)
    return tmp_path


def run(inputs="in", **options):
    return jaxtrans.batch("beats", inputs, "out", **{"formats": "csv"} | options)


def results(name="out"):
    files = (path for path in Path(name).rglob("*") if path.is_file())
    return {
        path.relative_to(name).as_posix(): path.read_bytes()
        for path in files
        if path.suffix != ".json"
    }


def test_the_tree_is_mirrored_and_equal_stems_stay_apart(folder):
    run()
    stems = {"a.mid": 50, "a.MIDI": 51, "déjà vu/曲 1": 52}
    assert results().keys() == {f"{stem}.{end}" for stem in stems for end in ("csv", "beats.csv")}
    assert {stem: jaxtrans.load(f"out/{stem}.csv").notes[0].pitch for stem in stems} == stems
    melody(60).save("other/a.mid")
    assert {str(each[0]) for each in run(["in/a.mid", "other/a.mid"]).done.values()} == {
        "out/in/a.beats.csv",
        "out/other/a.beats.csv",
    }


def test_one_inputs_ending_never_overwrites_anothers_stem(folder):
    melody(60).save("in/a.beats.mid")
    report = run(["in/a.mid", "in/a.beats.mid"], overwrite=True)
    assert "another input's output" in report.failed[Path("in/a.beats.mid")]
    assert Path("out/a.beats.csv").read_text().startswith("time_s,downbeat")


def test_a_rerun_redoes_only_what_changed(folder):
    Path("in/bad.mid").write_text("no")
    first = run()
    assert (len(first.done), list(first.failed)) == (3, [Path("in/bad.mid")])
    assert first.failed[Path("in/bad.mid")].startswith("in/bad.mid: not a readable MIDI")
    melody(70).save("in/a.mid", overwrite=True)
    os.utime("in/a.MIDI")
    again = run(model=None)
    assert (list(again.done), len(again.skipped)) == ([Path("in/a.mid")], 2)
    Path("out/a.MIDI.csv").unlink()
    assert list(run().done) == [Path("in/a.MIDI")]
    assert len(run(formats="csv,json").done) == 3


def test_what_a_user_edited_or_another_input_made_is_never_replaced(folder):
    run("in/a.mid")
    assert "--overwrite" in run("in/a.MIDI").failed[Path("in/a.MIDI")]
    Path("out/a.csv").write_text("edited")
    assert run("in/a.mid").skipped
    assert run("in/a.mid", formats="csv,json").failed
    assert Path("out/a.csv").read_text() == "edited"
    own = jaxtrans.batch("beats", "in/a.mid", "in", formats="mid", overwrite=True)
    assert "its own input" in own.failed[Path("in/a.mid")]


@pytest.mark.parametrize("fault", ["fsync", "_link", "replace"])
def test_a_full_disk_or_a_kill_leaves_no_partial_output_and_a_rerun_mends_it(
    folder, monkeypatch, fault
):
    jaxtrans.batch("beats", "in", "clean", formats="csv")
    if fault == "replace":  # stopped between a new record and the new outputs
        melody(70).save("in/a.mid", overwrite=True)
        run()
        melody(50).save("in/a.mid", overwrite=True)
    owner, calls = {"fsync": os, "_link": atomic, "replace": Path}[fault], []
    real = getattr(owner, fault)

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(owner, fault, failing)
        assert "no space" in run().failed[Path("in/a.mid")]
    assert results().keys() <= results("clean").keys()
    assert not run().failed
    assert results() == results("clean")


def test_a_command_takes_anothers_results_as_input_but_not_its_own(folder):
    run("in/a.mid", formats="mid")
    assert list(jaxtrans.batch("follow", "out", "out", score="in/a.mid").done) == [
        Path("out/a.mid")
    ]
    assert "no audio files" in run("out").failed[Path("out")]


def test_state_from_a_newer_release_is_not_guessed_at(folder):
    run("in/a.mid")
    (path,) = Path("out/.jaxtrans").iterdir()
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 2}))
    assert "upgrade" in run("in/a.mid").failed[Path("in/a.mid")]
    with pytest.raises(JaxtransError, match="no option tempo"):
        run(tempo=3)


def test_a_worker_has_one_blas_thread(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with _processes(1) as pool:
        pool.submit(exec, "import jax; jax.numpy.linalg.cholesky(jax.numpy.eye(2))", {}).result()
        libraries = pool.submit(threadpool_info).result()
    assert {each["num_threads"] for each in libraries if each["user_api"] == "blas"} == {1}


def test_results_do_not_depend_on_order_or_workers(folder):
    run(sorted(Path("in").glob("*.*"), reverse=True))
    jaxtrans.batch("beats", sorted(Path("in").glob("*.*")), "two", formats="csv", workers=2)
    assert results("two") == results()


def test_a_dask_cluster_survives_the_loss_of_a_worker(folder):
    for number in range(4):
        soundfile.write(f"in/{number}.wav", play(melody(55 + number).notes[:2]), RATE)
    dask = [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def start(*arguments):
            process = stack.enter_context(
                subprocess.Popen([*dask, *arguments, *local], stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0", "--scheduler-file", "cluster.json")
        while not Path("cluster.json").exists() or not Path("cluster.json").read_text().endswith(
            "}"
        ):
            assert scheduler.poll() is None
            time.sleep(0.1)
        address = json.loads(Path("cluster.json").read_text())["address"]
        workers = [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
        report = jaxtrans.batch(
            "transcribe",
            "in",
            "out",
            formats="csv",
            scheduler=address,
            progress=lambda *_: workers[0].kill(),
        )
        assert workers[0].wait() < 0
    jaxtrans.batch("transcribe", "in", "here", formats="csv")
    assert (len(report.done), report.failed) == (4, {})
    assert results() == results("here")
