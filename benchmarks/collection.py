"""A hundred clips of 10 s in one command, with the compile cache warm.

python benchmarks/collection.py CORPUS time [--against CHECKOUT] [--device gpu]
python benchmarks/collection.py CORPUS device

``time`` is of the whole process, beside another checkout of jaxtrans if one is named. ``device``
counts what predicts an accelerator's speed. To count as eight devices would, set
JAX_NUM_CPU_DEVICES=8.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle, islice
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import soundfile
from corpus import print_row, recordings, seconds

import jaxtrans
from jaxtrans.core.runtime import devices

CLIPS, CLIP_S = 100, 10


def make_clips(corpus: Path, folder: Path) -> Path:
    (folder / "clips").mkdir()
    for number, (path, _) in enumerate(islice(cycle(recordings(corpus, "piano_room")), CLIPS)):
        audio, rate = soundfile.read(path)
        soundfile.write(folder / "clips" / f"{number}.flac", audio[: CLIP_S * rate], rate)
    return folder / "clips"


def whole_process(clips: Path, against: Path | None, flags: list[str]) -> None:
    def run(checkout: Path, inputs: Path, workers: int) -> None:
        command = [sys.executable, "-m", "jaxtrans", "transcribe", inputs, *flags]
        options = ["-o", clips.parent / "out", "--overwrite", "--workers", str(workers)]
        subprocess.run([*command, *options], check=True, stdout=subprocess.DEVNULL, cwd=checkout)

    here = Path(jaxtrans.__file__).parents[1]
    print_row("checkout", "workers", "seconds", header=True)
    for checkout, workers in [(here, 1), (here, 2), *([(against, 1)] if against else [])]:
        run(checkout, clips / "0.flac", 1)
        print_row(checkout.name, str(workers), [seconds(run, checkout, clips, workers)])


def device_work(clips: Path) -> None:
    """The device is busy from each call until its results are ready."""
    calls, waiter, usual = [], ThreadPoolExecutor(64), devices._start

    def watched(kernel, shared, batch, size, static):
        started_s, results = time.perf_counter(), usual(kernel, shared, batch, size, static)
        ready = waiter.submit(lambda: (jax.block_until_ready(results), time.perf_counter())[1])
        sent = size * sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(batch[0]))
        leaves = jax.tree.leaves(results)
        moved = sent + sum(leaf.nbytes for leaf in leaves)
        calls.append((started_s, ready, len(batch) / size, moved, len(leaves[0].devices())))
        return results

    jaxtrans.use_compile_cache()
    jaxtrans.transcribe(clips / "0.flac")
    with mock.patch.object(devices, "_start", watched):
        total_s = seconds(jaxtrans.batch, "transcribe", clips, clips.parent / "out")
    busy_s, until_s = 0.0, 0.0
    for started_s, ready, *_ in sorted(calls, key=lambda call: call[0]):
        busy_s += max(0.0, ready.result() - max(started_s, until_s))
        until_s = max(until_s, ready.result())
    _, _, filled, moved, spread = zip(*calls, strict=True)
    minutes = CLIPS * CLIP_S / 60
    header = "devices", "calls a minute", "MB moved a minute", "batches filled", "device idle"
    print_row(*header, header=True)
    figures = (
        len(calls) / minutes,
        sum(moved) / 1e6 / minutes,
        np.mean(filled),
        1 - busy_s / total_s,
    )
    print_row(str(min(spread)), *([each] for each in figures))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("corpus", type=Path)
    parser.add_argument("measure", choices=("time", "device"))
    parser.add_argument("--against", type=Path)
    arguments, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        clips = make_clips(arguments.corpus, Path(scratch))
        if arguments.measure == "time":
            whole_process(clips, arguments.against, flags)
        else:
            device_work(clips)
