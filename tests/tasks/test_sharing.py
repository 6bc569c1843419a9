"""Runs that share an output folder."""

import errno
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import jaxtrans
from jaxtrans import JaxtransError, Note, Transcription
from jaxtrans.formats import atomic
from jaxtrans.formats.locks import locked, scratch_folder

ENDINGS = ("violin.wav", "cello.wav", "residual.wav")


@pytest.fixture(autouse=True)
def takes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "AB":
        Path(name).mkdir()
        Path(name, "take.flac").write_text(name)


@pytest.mark.parametrize("overwrite", [False, True])
def test_two_runs_at_once_never_publish_each_others_parts(monkeypatch, overwrite):
    both_written = threading.Barrier(2, timeout=60)

    def write_parts(audio, folder, **_):
        folder.mkdir(parents=True, exist_ok=True)
        paths = {ending: folder / f"{n}.wav" for n, ending in enumerate(ENDINGS)}
        for path in paths.values():
            path.write_text(audio.read_text())
        both_written.wait()
        return paths

    def run(name):
        return jaxtrans.batch("separate", f"{name}/take.flac", "out", parts=2, overwrite=overwrite)

    monkeypatch.setattr("jaxtrans.tasks.separate.write_parts", write_parts)
    with ThreadPoolExecutor(2) as pool:
        reports = dict(zip("AB", pool.map(run, "AB"), strict=True))
    (winner,) = {Path(f"out/take.{ending}").read_text() for ending in ENDINGS}
    loser = reports["B" if winner == "A" else "A"]
    assert reports[winner].done
    assert loser.done if overwrite else "already exists" in str(loser.failed)
    assert {p.name for p in Path("out").iterdir()} == {".jaxtrans", *(f"take.{e}" for e in ENDINGS)}
    again = jaxtrans.batch("separate", f"{winner}/take.flac", "out", parts=2)
    assert again.skipped


def test_a_killed_runs_scratch_is_cleared_and_a_living_runs_is_not():
    Path("out/.jaxtrans.scratch.killed/0").mkdir(parents=True)
    with scratch_folder(Path("out")) as first, scratch_folder(Path("out")) as second:
        assert {path.name for path in Path("out").iterdir()} == {first.name, second.name}
    assert not list(Path("out").iterdir())


def test_a_folder_has_one_holder_at_a_time():
    with locked(Path("out")) as held, locked(Path("out"), wait=False) as held_too:
        assert held and not held_too


def test_a_set_with_a_name_that_is_taken_is_refused_whole():
    with pytest.raises(JaxtransError, match=r"take\.flac: already exists"):
        atomic.write_all({Path("A/new"): b"1", Path("A/take.flac"): b"2"}, Path("A"), [])
    assert [(p.name, p.read_text()) for p in Path("A").iterdir()] == [("take.flac", "A")]


@pytest.mark.parametrize("foreseen", [True, False])
def test_the_error_for_a_read_only_folder_names_the_folder(monkeypatch, foreseen):
    def refuse(partial, *rest, stage=atomic._stage):
        if partial.parts[0] == "A":
            raise PermissionError(errno.EACCES, "Permission denied")
        stage(partial, *rest)

    Transcription([Note(n / 2, n / 2 + 0.4, 60) for n in range(8)]).save("a.mid")
    if foreseen:  # modes alone would not stop a test that runs as root
        monkeypatch.setattr(os, "access", lambda *_, **__: False)
    else:
        monkeypatch.setattr(atomic, "_stage", refuse)
    (error,) = jaxtrans.batch("beats", "a.mid", "A").failed.values()
    assert error.startswith(f"cannot write in the folder {Path('A').absolute()}: ")
