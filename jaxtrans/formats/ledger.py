"""Batch state: for each input, a record of what was made from it, and how.

A record is written before its outputs. So after a kill at any moment, every output there is known
to be ours, and a rerun may replace it.
"""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.formats import atomic
from jaxtrans.formats.versions import check_header

FORMAT = "jaxtrans.batch"
VERSION = 1
FOLDER = ".jaxtrans"


@dataclass(frozen=True)
class Record:
    """``stamp`` is the input's size and times, which spare reading it again.

    ``outputs`` and the ``stale`` ones that they replace give each file name's SHA-256.
    """

    source: str = ""
    stamp: list[int] = field(default_factory=list)
    digest: str = ""
    settings: str = ""
    outputs: Mapping[str, str] = field(default_factory=dict)
    stale: Mapping[str, str] = field(default_factory=dict)

    def complete(self, folder: Path) -> bool:
        """Whether every output has been written. One may have been edited since."""
        paths = [folder / name for name in self.outputs]
        return bool(paths) and all(
            path.is_file()
            and (path.name not in self.stale or digest(path) != self.stale[path.name])
            for path in paths
        )

    def owns(self, path: Path) -> bool:
        """Whether a file is just as a run left it, so that replacing it loses nothing."""
        known = {each[path.name] for each in (self.outputs, self.stale) if path.name in each}
        return bool(known) and path.is_file() and digest(path) in known


def digest(content: Path | bytes) -> str:
    if isinstance(content, bytes):
        return hashlib.sha256(content).hexdigest()
    with naming(content), content.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def place(stem: Path, command: str) -> Path:
    """Named by a hash, since a long stem leaves no room for an ending."""
    name = digest(stem.name.encode(errors="surrogateescape"))[:24]
    return stem.parent / FOLDER / f"{name}.{command}.json"


def read(path: Path) -> Record:
    """A missing or damaged record is an empty one."""
    with naming(path), suppress(OSError, ValueError, TypeError, KeyError):
        document = json.loads(path.read_bytes())
        if document["format"] == FORMAT:
            check_header(document, FORMAT, VERSION)
            return Record(**document["record"])
    return Record()


def products(folder: Path, command: str) -> set[str]:
    """The names of the files in a folder that a command wrote."""
    with suppress(JaxtransError):
        return {
            name
            for path in (folder / FOLDER).glob(f"*.{command}.json")
            for name in read(path).outputs
        }
    return set()


def commit(
    path: Path,
    record: Record,
    files: Mapping[Path, bytes | Path],
    replacing: list[Path],
    locked: bool,
) -> None:
    """With the folder ``locked``, scratch files have fixed names, and replace a killed run's."""
    document = {"format": FORMAT, "version": VERSION, "record": asdict(record)}
    files, folder = {path: json.dumps(document).encode(), **files}, path.parent.parent
    atomic.write_all(files, folder, [path, *replacing], f"{FOLDER}/{path.name}" if locked else "")
