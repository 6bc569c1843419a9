"""Transcribe a folder tree. The second run finds nothing to do, and a bad file stops neither."""

from pathlib import Path

import jaxtrans

for seed, name in enumerate(["monday/first.flac", "monday/second.flac", "tuesday/first.flac"]):
    jaxtrans.synth(duration_s=3, seed=seed).save(Path("takes", name), overwrite=True)
Path("takes/broken.wav").write_text("not audio")

for _ in range(2):
    report = jaxtrans.batch("transcribe", "takes", "notes", formats="mid,csv")
    print(f"{len(report.done)} done, {len(report.skipped)} skipped")
    print(*report.failed.values(), sep="\n")
