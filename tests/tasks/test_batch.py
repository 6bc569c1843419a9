import errno
import io
import json
import multiprocessing
import os
import subprocess
import sys
import time
import warnings
from contextlib import ExitStack
from pathlib import Path, PureWindowsPath
from unittest.mock import patch

import dask
import numpy as np
import pytest
import soundfile
from sounds import RATE, play

import jaxtrans
from jaxtrans import JaxtransError, JaxtransWarning, Note, Transcription
from jaxtrans.core.runtime import devices
from jaxtrans.formats import atomic
from jaxtrans.tasks.collection.inputs import differing_folders
from jaxtrans.tasks.collection.plan import digest_settings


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
def test_a_full_disk_or_a_kill_leaves_no_partial_output_and_a_rerun_mends_it(folder, fault):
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

    with patch.object(owner, fault, failing):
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


class Fatal:
    """An option that kills the worker which meets it on one input, as a lack of memory would."""

    def __init__(self, name):
        self.name = name

    def __reduce__(self):
        return exec, (FATAL.format(self.name), {})


FATAL = """
import os, signal, threadpoolctl, jaxtrans
def instead(source, **_):
    blas = [each for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"]
    assert {{each["num_threads"] for each in blas}} == {{1}}
    if source.name == {!r}:
        os.kill(os.getpid(), signal.SIGKILL)
    return jaxtrans.load(source)
jaxtrans.chord = instead
"""


def test_a_worker_that_dies_fails_only_its_own_file(folder, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    paths = [Path(f"many/{number}.mid") for number in range(12)]
    for path in paths:
        melody(60).save(path)
    report = jaxtrans.batch("chord", paths, "out", workers=2, prior=Fatal("3.mid"))
    assert list(report.failed) == [paths[3]]
    assert report.failed[paths[3]].startswith("many/3.mid: its worker was ended by signal 9")
    assert sorted(report.done) == sorted(set(paths) - {paths[3]})
    assert len(report.workers) >= 2 and set(report.workers.values()) == {"1 x cpu"}
    assert not multiprocessing.active_children()


def test_state_from_the_first_release_still_counts():
    """These digests were made by it. Options that are new, at their defaults, change none."""
    notes = Transcription([Note(0.5, 1, 60)])
    with patch.object(jaxtrans, "__version__", "0.1.0"):
        digests = [
            digest_settings("transcribe", ["mid"], {"seed": 0, "a4": None, "start_s": 0.0}),
            digest_settings("transcribe", ["csv"], {"model": "performance", "onsets": notes}),
        ]
    assert [digest[:16] for digest in digests] == ["0c6fee95ab546e05", "26948dde438e4b68"]


def test_a_model_counts_by_its_fields():
    from jaxtrans.core.fields import POSITIVE, numeric
    from jaxtrans.models.base import BaseModel

    class Model(BaseModel):
        damping: float = numeric(3.0, POSITIVE)
        name = "toy"
        notes = prepare = program = None

    models = Model(), Model(), Model(damping=4.0)
    first, same, other = (digest_settings("transcribe", ["mid"], {"model": m}) for m in models)
    assert first == same != other


def test_one_file_by_name(folder):
    for name, start in (("a.csv", "time_s"), ("b.json", "{")):
        assert jaxtrans.batch("beats", "in/a.mid", name).done == {Path("in/a.mid"): [Path(name)]}
        assert Path(name).read_text().startswith(start)
    assert jaxtrans.batch("beats", "in/a.mid", "a.csv").skipped
    assert "--overwrite" in jaxtrans.batch("beats", "in/a.MIDI", "a.csv").failed[Path("in/a.MIDI")]
    for inputs, options, cause in (("in", {}, "3 inputs"), ("in/a.mid", {"formats": "csv"}, "csv")):
        with pytest.raises(JaxtransError, match=f"c.mid is one file.*{cause}"):
            jaxtrans.batch("beats", inputs, "c.mid", **options)
    jaxtrans.batch("beats", "in/a.mid", "c.mid/")
    assert Path("c.mid/a.beats.csv").exists()


def test_equal_stems_on_two_drives_keep_their_drives():
    folders = [PureWindowsPath(each) for each in ("C:/music", "D:/music", "//nas/share/old")]
    assert differing_folders(folders) == [("C", "music"), ("D", "music"), ("nas_share", "old")]


def test_separated_files_are_streamed_and_sum_to_the_input(folder):
    mix = np.outer(play(melody(60).notes, 7, rate=22_050), [1, 0.5])
    soundfile.write("mix.wav", mix, 22_050, "FLOAT")
    (written,) = jaxtrans.batch("separate", "mix.wav", "out", instruments="violin").done.values()
    held = jaxtrans.separate(io.BytesIO(Path("mix.wav").read_bytes()), instruments="violin")
    sounds = [soundfile.read(path, dtype="float32")[0] for path in written]
    np.testing.assert_array_equal(sounds, list(held.audio.values()))
    np.testing.assert_allclose(sum(sounds), mix, atol=1e-5)
    assert sounds[1].std() < 0.3 * sounds[0].std()
    assert [path.suffix for path in Path("out/.jaxtrans").iterdir()] == [".json"]


def test_results_do_not_depend_on_order_or_workers(folder):
    run(sorted(Path("in").glob("*.*"), reverse=True))
    jaxtrans.batch("beats", sorted(Path("in").glob("*.*")), "two", formats="csv", workers=2)
    assert results("two") == results()


@pytest.fixture
def cluster(folder):
    """A scheduler with no workers yet, and a function that starts one."""
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *local]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        def worker(*more):
            return start("worker", address, "--nthreads", "1", "--no-nanny", *more)

        scheduler = start("scheduler", "--port", "0", "--scheduler-file", "cluster.json")
        file = Path("cluster.json")
        while not file.exists() or not file.read_text().endswith("}"):
            assert scheduler.poll() is None
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        with dask.config.set({"jaxtrans.worker-timeout": "5 minutes"}):
            yield address, scheduler, worker


@pytest.mark.filterwarnings("ignore:.*has no workers")
def test_a_dask_cluster_survives_the_loss_of_a_worker(cluster):
    address, _, worker = cluster
    workers = [worker(), worker()]
    report = run(scheduler=address, progress=lambda *_: workers[0].kill())
    assert workers[0].wait() < 0
    jaxtrans.batch("beats", "in", "here", formats="csv")
    assert (len(report.done), report.failed) == (3, {})
    assert results() == results("here")


def test_what_goes_wrong_on_a_cluster_is_said_plainly(cluster, caplog, capfd):
    address, scheduler, worker = cluster

    def causes(**options):
        report = run(scheduler=address, **options)
        assert len(report.failed) + len(report.done) == 3
        return "".join(set(report.failed.values()))

    with dask.config.set({"jaxtrans.worker-timeout": "3.5s"}), pytest.warns(match="waiting up to"):
        assert "has no workers" in causes()
    worker("--preload", "import jaxtrans; jaxtrans.__version__ = '0.0.1'")
    with warnings.catch_warnings(action="ignore"):
        assert "has jaxtrans 0.0.1, and this is" in causes()
    with patch.object(jaxtrans, "__version__", "0.0.1"):
        assert "was lost" in causes(progress=lambda *_: (scheduler.kill(), scheduler.wait()))
    assert "Traceback" not in capfd.readouterr().err + caplog.text


def test_files_that_share_batches_get_the_notes_that_they_get_alone(tmp_path, monkeypatch):
    for shift in range(3):
        notes = [Note(0.3, 0.9, 60 + shift), Note(1.0, 1.6, 67 + shift)]
        soundfile.write(tmp_path / f"{shift}.wav", play(notes, cents=15 * shift), RATE)
    soundfile.write(tmp_path / "quiet.wav", np.zeros(RATE), RATE)
    monkeypatch.setattr(devices, "_CPU_BATCH", 2)
    with pytest.warns(JaxtransWarning, match="quiet.wav: the audio is silent"):
        report = jaxtrans.batch("transcribe", tmp_path, tmp_path / "out", formats="json")
    assert len(report.done) == 4
    for shift in range(3):
        alone = jaxtrans.transcribe(tmp_path / f"{shift}.wav")
        assert [note.pitch for note in alone] == [60 + shift, 67 + shift]
        assert jaxtrans.load(tmp_path / "out" / f"{shift}.json").notes == alone.notes
