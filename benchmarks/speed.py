"""Whole-process time and peak memory on 44.1 kHz stereo, beside Basic Pitch. Linux only.

python benchmarks/speed.py CORPUS --basic-pitch PYTHON

PYTHON is the interpreter of a separate environment with basic-pitch and onnxruntime. Use a quiet
machine, and trust the ratios more than the seconds.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from itertools import cycle
from pathlib import Path

import numpy as np
import soundfile
import soxr
from corpus import print_row

RATE_HZ = 44_100
BASIC_PITCH = """import sys
from basic_pitch.inference import predict
predict(sys.argv[1])[1].write(sys.argv[2])"""


def make_audio(corpus: Path, path: Path, seconds: int) -> Path:
    """The piano_room recordings end to end, as often as it takes."""
    pieces, remaining = cycle(sorted((corpus / "piano_room").glob("*.flac"))), seconds * RATE_HZ
    with soundfile.SoundFile(path, "w", RATE_HZ, 2, "PCM_16") as file:
        while remaining:
            sound = soxr.resample(*soundfile.read(next(pieces), dtype="float32"), RATE_HZ)[
                :remaining
            ]
            file.write(np.stack([0.9 * sound, 0.7 * sound], axis=1))
            remaining -= len(sound)
    return path


def measure(command: list[str | Path], cache: Path) -> tuple[float, float]:
    """Seconds, and peak resident megabytes."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    started = time.perf_counter()
    process = subprocess.Popen(
        command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {command}")
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def main(corpus: Path, basic_pitch: Path, folder: Path, repeats: int, everything: bool) -> None:
    def ours(audio: Path, model: str = "events") -> list[str | Path]:
        return [
            sys.executable,
            "-m",
            "jaxtrans",
            "transcribe",
            audio,
            "-o",
            folder,
            "--overwrite",
            "--model",
            model,
        ]

    def theirs(audio: Path) -> list[str | Path]:
        return [basic_pitch, "-c", BASIC_PITCH, audio, folder / "peer.mid"]

    def report(
        name: str, length: str, runs: list[tuple[float, float]], peer_s: float | None
    ) -> None:
        seconds, megabytes = map(statistics.median, zip(*runs, strict=True))
        print_row(
            name,
            length,
            f"{seconds:.1f}",
            f"{seconds / peer_s:.2f}" if peer_s else "",
            f"{megabytes:.0f}",
        )

    short, long = (make_audio(corpus, folder / f"{s}.wav", s) for s in (10, 300))
    cache = folder / "cache"
    print_row("program", "audio", "seconds", "over Basic Pitch", "peak MB", header=True)
    measure(theirs(short), cache)  # it compiles on its first run too
    measure(ours(long), cache)
    measure(ours(short), cache)
    for audio, length in ((short, "10 s"), (long, "5 min")):
        turns = [
            (measure(theirs(audio), cache), measure(ours(audio), cache)) for _ in range(repeats)
        ]
        peer_s = statistics.median(peer[0] for peer, _ in turns)
        report("Basic Pitch", length, [peer for peer, _ in turns], peer_s)
        report("`events`", length, [own for _, own in turns], peer_s)
    turns = [
        (measure(theirs(long), cache), measure(ours(long), folder / f"empty{turn}"))
        for turn in range(repeats)
    ]
    beside_s = statistics.median(peer[0] for peer, _ in turns)
    report("`events`, empty compile cache", "5 min", [own for _, own in turns], beside_s)
    for model in ("intensity", "variance") if everything else ():
        measure(ours(short, model), cache)
        report(f"`{model}`", "5 min", [measure(ours(long, model), cache)], peer_s)
    if everything:
        longest = make_audio(corpus, folder / "3000.wav", 3000)
        report("`events`", "50 min", [measure(ours(longest), cache)], None)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--basic-pitch", type=Path, required=True)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--all", action="store_true", help="also two more models, and 50 minutes")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(
            arguments.corpus, arguments.basic_pitch, Path(scratch), arguments.repeats, arguments.all
        )
