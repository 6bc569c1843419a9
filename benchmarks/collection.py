"""Files a minute for the whole command, on 10 s clips, with the compile cache warm.

python benchmarks/collection.py CORPUS [--device gpu]
"""

import subprocess
import sys
import tempfile
from itertools import cycle, islice
from pathlib import Path

import soundfile
from corpus import print_row, recordings, seconds


def main(corpus: Path, folder: Path, flags: list[str]) -> None:
    def run(count: int, workers: int) -> None:
        command = [sys.executable, "-m", "jaxtrans", "transcribe", *clips[:count], *flags]
        options = ["-o", folder / "out", "--overwrite", "--workers", str(workers)]
        subprocess.run([*command, *options], check=True, stdout=subprocess.DEVNULL)

    clips = [folder / f"{number}.flac" for number in range(100)]
    for clip, (path, _) in zip(
        clips, islice(cycle(recordings(corpus, "piano_room")), 100), strict=True
    ):
        audio, rate = soundfile.read(path)
        soundfile.write(clip, audio[: 10 * rate], rate)
    run(1, 1)
    print_row("files", "files a minute: one worker / two", header=True)
    for count in (10, 100):
        print_row(str(count), [60 * count / seconds(run, count, workers) for workers in (1, 2)])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), Path(scratch), sys.argv[2:])
