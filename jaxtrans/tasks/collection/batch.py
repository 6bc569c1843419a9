"""One command over many files: resumable, and not stopped by a bad one."""

import os
import shutil
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any

from jaxtrans.core.errors import JaxtransError, warn
from jaxtrans.core.limits import check_a4, check_excerpt
from jaxtrans.formats.locks import scratch_folder
from jaxtrans.tasks.collection.inputs import find_inputs
from jaxtrans.tasks.collection.jobs import STREAMED, Job, Outcome, work
from jaxtrans.tasks.collection.outputs import FOLDER_HINT, file_ending, folder_endings, names_a_file
from jaxtrans.tasks.collection.plan import OutputPlan, digest_settings

PathLike = str | os.PathLike[str]

_FILE_OPTIONS = ("profile", "score", "onsets", "given", "ruled_out", "gaps", "before", "after")


@dataclass
class Report:
    """Each input's outputs, or why it has none.

    ``devices`` are those that did the work, and ``workers`` says which each process used.
    ``summaries`` say what ``restore`` and ``edit`` changed.

    >>> for path, cause in jaxtrans.batch("transcribe", "takes", "notes").failed.items():
    ...     print(path, cause)
    """

    done: dict[Path, list[Path]] = field(default_factory=dict)
    skipped: dict[Path, list[Path]] = field(default_factory=dict)
    failed: dict[Path, str] = field(default_factory=dict)
    devices: set[str] = field(default_factory=set)
    workers: dict[str, str] = field(default_factory=dict)
    summaries: dict[Path, str] = field(default_factory=dict)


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

    >>> jaxtrans.batch("transcribe", "takes", "notes", formats="mid,csv", workers=2)

    Args:
        command: The name of any command that takes many files, such as ``transcribe``.
        inputs: Files, and folders whose trees are mirrored in ``output``.
        output: A folder; or, for one input, a file whose name gives the format.
        formats: The formats of notes to write; by default the command's own.
        overwrite: Redo everything, and replace even files that no batch wrote.
        workers: Local processes. A script that uses several needs a ``__main__`` guard.
        scheduler: The address of a Dask scheduler, whose workers see the inputs at the same paths.
        device: ``cpu``, ``gpu`` or ``tpu``; by default JAX's choice.
        progress: Called with each input, and the report so far, once it is settled.
        options: For the command's own function. ``model`` may be a ``Model``.
    """
    file = Path(output) if names_a_file(output) else None
    if file:
        endings: tuple[str, ...] = (file_ending(command, formats, options, file),)
    else:
        endings = folder_endings(command, formats, options)
    check_a4(options.get("a4"))
    check_excerpt(options.get("start_s", 0.0), options.get("end_s"))
    if not (isinstance(workers, Integral) and workers >= 1) or (scheduler and workers > 1):
        raise JaxtransError("give --workers of 1 or more, or --scheduler, but not both")
    options = {name: _absolute(name, value) for name, value in options.items()}
    settings = digest_settings(command, endings, options)
    stems, failures = find_inputs(
        map(Path, [inputs] if isinstance(inputs, str | os.PathLike) else inputs),
        command,
        [value for value in options.values() if isinstance(value, Path)],
    )
    if file and len(stems) > 1:
        raise JaxtransError(f"{file} is one file, but there are {len(stems)} inputs; {FOLDER_HINT}")
    report, plans = Report(failed=failures), {}
    for path in failures:
        progress(path, report)
    for path, stem in stems.items():
        try:
            plan = OutputPlan.make(
                command, path, file or Path(output, stem), settings, overwrite, bool(file)
            )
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
    with ExitStack() as stack:
        if jobs and command in STREAMED and not scheduler:
            scratch = stack.enter_context(scratch_folder(file.parent if file else Path(output)))
            jobs = [job._replace(scratch=scratch.absolute() / str(n)) for n, job in enumerate(jobs)]
        for job, outcome in stack.enter_context(closing(_outcomes(jobs, workers, scheduler))):
            _settle(Path(job.name), plans.pop(job.name), outcome, report, taken)
            if job.scratch:
                shutil.rmtree(job.scratch, ignore_errors=True)
            progress(Path(job.name), report)
    return report


def _outcomes(
    jobs: Sequence[Job], workers: int, scheduler: str | None
) -> Generator[tuple[Job, Outcome], None, None]:
    if jobs and scheduler:
        from jaxtrans.tasks.collection.cluster import cluster_outcomes

        yield from cluster_outcomes(jobs, scheduler)
    elif min(workers, len(jobs)) > 1:
        from jaxtrans.tasks.collection.workers import local_outcomes

        yield from local_outcomes(jobs, workers)
    elif len(jobs) > 1 and _packs(jobs[0]):
        from jaxtrans.tasks.collection.threads import threaded_outcomes

        yield from threaded_outcomes(jobs)
    else:
        yield from ((job, work(job)) for job in jobs)


def _packs(job: Job) -> bool:
    """Only the default model batches across inputs. Others may not be safe in threads."""
    from jaxtrans.tasks.parameters import choose

    chosen = job.options.get("model"), job.options.get("profile")
    return job.command == "transcribe" and choose(*chosen).name == "events"


def _settle(
    path: Path, plan: OutputPlan, outcome: Outcome, report: Report, taken: set[Path]
) -> None:
    for notice in outcome.notices:
        warn(notice, stacklevel=3)
    try:
        if outcome.error:
            raise JaxtransError(outcome.error)
        if shared := taken & set(map(plan.target, outcome.files)):  # as X.wav and X.f0.wav might
            raise JaxtransError(f"{path}: {min(shared)} is another input's output; rename one")
        report.done[path] = plan.commit(outcome.files)
        taken.update(report.done[path])
        report.summaries |= {path: outcome.summary} if outcome.summary else {}
        report.devices.add(outcome.device)
        report.workers[outcome.worker] = outcome.device
    except JaxtransError as error:
        report.failed[path] = str(error)


def _absolute(name: str, value: Any) -> Any:
    is_path = name in _FILE_OPTIONS and isinstance(value, str | os.PathLike)
    return Path(value).absolute() if is_path else value
