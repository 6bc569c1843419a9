"""One input's work, as any worker does it. Only the caller gives the results their names."""

import os
import platform
import tempfile
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jaxtrans
from jaxtrans.core.errors import JaxtransError, collecting, naming
from jaxtrans.core.results.beats import Alignment
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.dispatch import ENCODERS

STREAMED = ("separate", "restore", "edit")  # these write as they go, in a scratch folder
_saving = threading.Lock()  # Matplotlib is not safe in threads


class Job(NamedTuple):
    """``name`` is the input as the user gave it; ``source`` finds it from any folder.

    ``scratch`` is a folder for results too large for memory, if the caller can see it too.
    """

    command: str
    name: str
    source: Path
    endings: tuple[str, ...]
    options: Mapping[str, Any]
    device: str | None
    scratch: Path | None = None


class Outcome(NamedTuple):
    files: Mapping[str, bytes | Path] = {}  # by ending
    notices: Sequence[str] = ()
    error: str = ""
    device: str = ""
    worker: str = ""
    summary: str = ""


def work(job: Job) -> Outcome:
    from jaxtrans.core.runtime.devices import describe_devices, using

    def named(message: object) -> str:
        return str(message).replace(str(job.source), job.name)

    try:
        with collecting() as notices, using(job.device):
            (files, summary), used = _results(job), describe_devices()
    except JaxtransError as error:
        return Outcome(error=named(error))
    except Exception as error:  # a fault of ours, or no memory: the other files may yet be fine
        return Outcome(error=f"{job.name}: {type(error).__name__}: {error}")
    distinct = list(dict.fromkeys(map(named, notices)))
    return Outcome(files, distinct, device=used, worker=_worker_name(), summary=summary)


def _worker_name() -> str:
    """Each process numbers the GPUs that it may see from zero, so the name says which those are."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = f" with CUDA_VISIBLE_DEVICES={visible}" if visible else ""
    return f"process {os.getpid()} on {platform.node()}{gpus}"


def _streamed(job: Job, folder: Path) -> tuple[dict[str, Path], str]:
    """The files by their endings, and a summary of what was changed."""
    if job.command == "restore":
        from jaxtrans.tasks.sound.restore import write_restored

        return write_restored(job.source, folder, **job.options)
    if job.command == "edit":
        from jaxtrans.tasks.sound.edit import write_edited

        return write_edited(job.source, folder, **job.options)
    from jaxtrans.tasks.separate import write_parts

    formats = [ending for ending in job.endings if ending in ENCODERS]
    return write_parts(job.source, folder, formats=formats, **job.options), ""


def _results(job: Job) -> tuple[Mapping[str, bytes | Path], str]:
    with tempfile.TemporaryDirectory() as folder:
        summary = ""
        if job.command in STREAMED:
            paths, summary = _streamed(job, job.scratch or Path(folder))
            if job.scratch:
                return paths, summary
        else:
            result = getattr(jaxtrans, job.command)(job.source, **job.options)
            paths = {ending: Path(folder, f"result.{ending}") for ending in job.endings}
            with naming(job.source), _saving:
                for ending, path in paths.items():
                    if isinstance(result, Alignment) and ending in ENCODERS:
                        Transcription(result.notes, title=job.source.stem).save(path)
                    else:
                        result.save(path)
        return {ending: path.read_bytes() for ending, path in paths.items()}, summary
