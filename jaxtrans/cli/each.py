"""Running one command over its inputs, and saying how it went."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

import jaxtrans
from jaxtrans.cli import process

if TYPE_CHECKING:
    from jaxtrans.tasks.collection.batch import Report


def run_each(command: str, *, device: str | None, **arguments: Any) -> None:
    said: set[str] = set()

    def tell(path: Path, report: "Report") -> None:
        if process.interrupted.is_set():  # and some callback dropped the exception
            raise KeyboardInterrupt
        if path in report.done:
            summary = f": {report.summaries[path]}" if path in report.summaries else ""
            print(f"{path} -> {', '.join(map(str, report.done[path]))}{summary}", flush=True)
        elif path in report.skipped:
            print(f"{path}: up to date; --overwrite would redo it", flush=True)
        elif (error := report.failed[path]) not in said:  # a bad option fails every file alike
            said.add(error)
            process.say(f"error: {error}")

    if device == "cpu":
        process.keep_to_cpu()
    chosen = None if device == "auto" else device
    report = jaxtrans.batch(command, device=chosen, progress=tell, **arguments)
    for worker, used in report.workers.items() if device else ():
        elsewhere = arguments["workers"] > 1 or arguments["scheduler"]
        print(f"device: {used}" + (f" ({worker})" if elsewhere else ""))
    if len(report.done) + len(report.skipped) + len(report.failed) > 1:
        counts = (
            f"{len(report.done)} done, {len(report.skipped)} skipped, {len(report.failed)} failed"
        )
        print(counts + "".join(f"\n  failed: {path}" for path in report.failed))
    raise typer.Exit(1 if report.failed else 0)
