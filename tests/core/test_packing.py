"""Batches shared among threads, weights uploaded once, and executables kept between runs."""

import os
import subprocess
import sys
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from sounds import RATE, TUNE, play

import jaxtrans
from jaxtrans.core.runtime import cache, devices, executables
from jaxtrans.core.runtime.packing import Packer
from jaxtrans.models.events import sound

NOTES = sound.Notes(
    np.int32([3, 3]), *np.float32([[0, 1], [1, 2], [0, 0]]), np.ones((2, 3), "f"), np.ones(2, bool)
)


def in_threads(packer, work, inputs):
    together = threading.Barrier(len(inputs))

    def joined(each):
        with packer.joined():
            together.wait()
            return work(each)

    with ThreadPoolExecutor(len(inputs)) as pool:
        return [pool.submit(joined, each) for each in inputs]


def test_items_of_many_threads_share_batches_and_find_their_way_back():
    packer, sizes = Packer(), []

    def launch(items):
        sizes.append(len(items))
        return lambda: [10 * item for item in items]

    def work(items):
        return [result() for result in [packer.submit("kind", 4, launch, i) for i in items]]

    inputs = [[1], [2, 3], [4, 5, 6], [7, 8, 9, 10]]
    results = [future.result() for future in in_threads(packer, work, inputs)]
    assert results == [[10 * item for item in items] for items in inputs]
    assert sizes == [4, 4, 2]


def test_every_thread_in_a_batch_hears_of_its_failure():
    packer = Packer()

    def launch(_):
        raise MemoryError

    futures = in_threads(packer, lambda item: packer.submit("kind", 4, launch, item)(), [1, 2])
    assert [type(future.exception()) for future in futures] == [MemoryError] * 2
    packer.cancel()
    with pytest.raises(CancelledError):
        packer.submit("kind", 4, launch, 3)


def test_a_padded_batch_gives_each_item_its_own_result(monkeypatch):
    monkeypatch.setattr(devices, "batch_size", lambda: 4)
    results = devices.map_batched(jax.jit(lambda a, b: a * b), 2.0, np.arange(11.0))
    assert list(results) == list(2 * np.arange(11.0))


def test_equal_weights_are_uploaded_once():
    first, equal, other = (devices.resident({"w": np.full(3, value)}) for value in (1.0, 1.0, 2.0))
    assert first is equal
    assert other["w"][0] == 2


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(executables, "_folder", lambda: str(tmp_path))
    return tmp_path


def test_a_kept_kernel_is_not_compiled_again_unless_its_file_is_damaged(folder, monkeypatch):
    def in_a_new_run():
        executables._loaded.clear()
        return np.array(executables.kept(sound.neighbours)(NOTES)).tolist()

    assert in_a_new_run() == [[-1, 0], [1, -1]]
    (entry,) = folder.iterdir()
    with monkeypatch.context() as patch:
        patch.setattr(jax, "jit", None)
        assert in_a_new_run() == [[-1, 0], [1, -1]]
    entry.write_bytes(entry.read_bytes()[:100])
    for _ in range(2):  # compiled again, and then read back
        assert in_a_new_run() == [[-1, 0], [1, -1]]
    assert entry.stat().st_size > 100


def test_a_kernel_on_a_users_own_class_is_not_kept(folder):
    class Own(sound.Notes):
        pass

    executables.kept(sound.neighbours)(Own(*NOTES))
    assert not list(folder.iterdir())


def test_the_kernel_that_is_loaded_ahead_is_the_one_that_runs(folder):
    jaxtrans.transcribe(play(TUNE), RATE)
    assert len(list(folder.glob("*fit_and_try*"))) == 1


def in_a_process(folder):
    code = """if True:
        import jaxtrans, numpy as np
        jaxtrans.use_compile_cache()
        from jaxtrans.core.runtime.executables import kept
        from jaxtrans.core.runtime.kernels import precise
        def double(values):
            return 2 * values
        double.__module__ = "jaxtrans.example"
        print(kept(precise()(double))(np.ones(1, "f")))"""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder)}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert done.stdout == "[2.]\n"
    return done.stderr


def test_each_program_is_stored_once_in_a_private_folder(tmp_path):
    assert in_a_process(tmp_path / "new") == ""
    (entry,) = (tmp_path / "new").glob("*-cache")
    assert not (entry.stat().st_mode | entry.parent.stat().st_mode) & 0o077


def test_a_folder_that_others_can_write_to_is_not_used(tmp_path):
    tmp_path.chmod(0o775)
    assert in_a_process(tmp_path).count("others can write to it") == 1
    assert not list(tmp_path.iterdir())


def test_another_users_folder_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + 1)
    with pytest.warns(jaxtrans.JaxtransWarning, match="another user"):
        assert not cache.is_trusted(str(tmp_path))


def test_an_entry_that_others_can_write_to_is_never_unpickled(folder, monkeypatch):
    executables.kept(sound.neighbours)(NOTES)
    (entry,) = folder.iterdir()
    entry.chmod(0o666)
    executables._loaded.clear()
    unpickled = []
    monkeypatch.setattr(executables.pickle, "loads", unpickled.append)
    assert np.array(executables.kept(sound.neighbours)(NOTES)).tolist() == [[-1, 0], [1, -1]]
    assert not unpickled
