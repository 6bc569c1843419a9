"""One command over many files: resumable, and not stopped by a bad one."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxtrans.core.errors import JaxtransError, JaxtransWarning
from jaxtrans.formats.dispatch import check_format
from jaxtrans.tasks.collection.inputs import find_inputs
from jaxtrans.tasks.collection.plan import Plan, digest_settings
from jaxtrans.tasks.collection.workers import Job, Outcome, outcomes

PathLike = str | os.PathLike[str]

# What each command always writes, and its formats of notes by default; None if it has no notes.
_OUTPUTS: dict[str, tuple[tuple[str, ...], str | None]] = {
    "transcribe": ((), "mid"),
    "pitch": (("f0.csv",), "csv"),
    "chord": ((), "csv"),
    "separate": (("residual.wav",), None),
    "beats": (("beats.csv",), ""),
    "follow": (("alignment.csv",), None),
}
_FILE_OPTIONS = ("profile", "score", "onsets")


@dataclass
class Report:
    """Each input's outputs, or why it has none. ``devices`` are those that did the work."""

    done: dict[Path, list[Path]] = field(default_factory=dict)
    skipped: dict[Path, list[Path]] = field(default_factory=dict)
    failed: dict[Path, str] = field(default_factory=dict)
    devices: set[str] = field(default_factory=set)


def batch(
    command: str,
    inputs: PathLike | Iterable[PathLike],
    output: PathLike = ".",
    *,
    formats: str | Sequence[str] | None = None,
    overwrite: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    device: str | None = None,
    progress: Callable[[Path, Report], object] = lambda *_: None,
    **options: Any,
) -> Report:
    """Run a command on files and folders, as the command line does, and skip what is up to date.

    Args:
        command: ``transcribe``, ``pitch``, ``chord``, ``separate``, ``beats`` or ``follow``.
        inputs: Files, and folders whose trees are mirrored in ``output``.
        formats: The formats of notes to write; by default the command's own.
        overwrite: Redo everything, and replace even files that no batch wrote.
        workers: Local processes. A script that uses several needs a ``__main__`` guard.
        scheduler: The address of a Dask scheduler, whose workers see the inputs at the same paths.
        device: ``cpu``, ``gpu`` or ``tpu``; by default JAX's choice.
        progress: Called with each input, and the report so far, once it is settled.
        options: For the command's own function.
    """
    endings = _endings(command, formats, options)
    if workers < 1 or (scheduler and workers > 1):
        raise JaxtransError("give --workers of 1 or more, or --scheduler, but not both")
    options = {name: _absolute(name, value) for name, value in options.items()}
    settings = digest_settings(command, endings, options)
    stems, failures = find_inputs(
        map(Path, [inputs] if isinstance(inputs, str | os.PathLike) else inputs),
        command,
        [value for value in options.values() if isinstance(value, Path)],
    )
    report, plans = Report(failed=failures), {}
    for path in failures:
        progress(path, report)
    for path, stem in stems.items():
        try:
            plan = Plan.make(command, path, Path(output, stem), settings, overwrite)
            if plan.current:
                report.skipped[path] = [plan.stem.with_name(name) for name in plan.before.outputs]
            else:
                plan.replaceable(endings)
                plans[str(path)] = plan
                continue
        except JaxtransError as error:
            report.failed[path] = str(error)
        progress(path, report)

    jobs = [Job(command, name, Path(name).absolute(), endings, options, device) for name in plans]
    taken = {target for targets in report.skipped.values() for target in targets}
    for job, outcome in outcomes(jobs, workers, scheduler):
        _settle(Path(job.name), plans[job.name], outcome, report, taken)
        progress(Path(job.name), report)
    return report


def _settle(path: Path, plan: Plan, outcome: Outcome, report: Report, taken: set[Path]) -> None:
    for notice in outcome.notices:
        warnings.warn(notice, JaxtransWarning, stacklevel=3)
    try:
        if outcome.error:
            raise JaxtransError(outcome.error)
        if shared := taken & set(map(plan.target, outcome.files)):  # as X.wav and X.f0.wav might
            raise JaxtransError(f"{path}: {min(shared)} is another input's output; rename one")
        report.done[path] = plan.commit(outcome.files)
        taken.update(report.done[path])
        report.devices.add(outcome.device)
    except JaxtransError as error:
        report.failed[path] = str(error)


def _endings(
    command: str, formats: str | Sequence[str] | None, options: Mapping[str, Any]
) -> tuple[str, ...]:
    if command not in _OUTPUTS:
        raise JaxtransError(f"there is no command {command!r}; choose from {', '.join(_OUTPUTS)}")
    always, usual = _OUTPUTS[command]
    if formats and usual is None:
        raise JaxtransError(f"{command} writes no notes, so it takes no formats")
    given = (usual or "") if formats is None else formats
    names = [
        name.strip().lower() for name in (given.split(",") if isinstance(given, str) else given)
    ]
    names = [name for name in names if name] + ["json"] * bool(options.get("samples"))
    for name in names:
        check_format(name)
    if not (always or names):
        raise JaxtransError("name at least one format")
    return tuple(dict.fromkeys([*always, *names]))


def _absolute(name: str, value: Any) -> Any:
    is_path = name in _FILE_OPTIONS and isinstance(value, str | os.PathLike)
    return Path(value).absolute() if is_path else value
