"""From files and folders to the inputs in them, each with an output stem of its own."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path, PurePath

from jaxtrans.audio.sources.source import EXTENSIONS
from jaxtrans.core.errors import JaxtransError
from jaxtrans.formats import ledger


def find_inputs(
    paths: Iterable[Path], command: str, skipped: Collection[Path] = ()
) -> tuple[dict[Path, Path], dict[Path, str]]:
    """Each input's stem within the output folder, and the folders that gave nothing, with why."""
    stems: dict[Path, Path] = {}
    failures: dict[Path, str] = {}
    seen: set[str] = set()
    unwanted = set(map(_whole, skipped))
    for path in paths:
        found = (
            [each for each in _walk(path, command, failures) if _whole(each) not in unwanted]
            if path.is_dir()
            else [path]
        )
        if not found:
            failures.setdefault(path, f"{path}: the folder has no audio files")
        for file in found:
            if _whole(file) not in seen:
                seen.add(_whole(file))
                stems[file] = (
                    file.relative_to(path).parent if file != path else Path()
                ) / file.stem
    return _distinct(stems), failures


def _whole(path: Path) -> str:
    """Absolute, but through no link: two links to one file are two inputs."""
    return os.path.abspath(path)  # noqa: PTH100


def _walk(folder: Path, command: str, failures: dict[Path, str]) -> Iterator[Path]:
    """Hidden files are left out, and so are this command's own earlier results."""
    extensions = EXTENSIONS | ({".mid", ".midi"} if command in ("beats", "follow") else set())

    def unreadable(error: OSError) -> None:
        failures[Path(error.filename)] = f"{error.filename}: {str(error.strerror).lower()}"

    for parent, folders, names in os.walk(folder, onerror=unreadable):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for name in sorted(set(names) - ledger.products(Path(parent), command)):
            if not name.startswith(".") and Path(name).suffix.lower() in extensions:
                yield Path(parent, name)


def _distinct(stems: dict[Path, Path]) -> dict[Path, Path]:
    """Inputs that would share a stem keep the folders, or else the extensions, that differ."""
    for group in _clashes(stems):
        folders = differing_folders([Path(_whole(file)).parent for file in group])
        if len(set(folders)) > 1:
            stems |= {file: Path(*own, file.stem) for file, own in zip(group, folders, strict=True)}
    for group in _clashes(stems):
        stems |= {file: stems[file].with_name(file.name) for file in group}
    for group in _clashes(stems):
        for number, file in enumerate(sorted(group, key=_whole), start=1):
            stems[file] = stems[file].with_name(f"{file.name}.{number}")
    if clashes := _clashes(stems):
        raise JaxtransError(f"{clashes[0][0]} and {clashes[0][1]} would share an output")
    return stems


def differing_folders(folders: Sequence[PurePath]) -> list[tuple[str, ...]]:
    """The names in each absolute path after those that all share. A drive becomes a folder."""
    lineages = [[*reversed(folder.parents), folder] for folder in folders]
    shared = sum(len(set(level)) == 1 for level in zip(*lineages, strict=False))
    return [
        tuple(step.name or re.sub(r"\W+", "_", step.anchor).strip("_") for step in lineage[shared:])
        for lineage in lineages
    ]


def _clashes(stems: dict[Path, Path]) -> list[list[Path]]:
    """As a file system that ignores case and the encoding of accents would see them."""
    groups = defaultdict(list)
    for file, stem in stems.items():
        groups[unicodedata.normalize("NFC", str(stem)).casefold()].append(file)
    return [group for group in groups.values() if len(group) > 1]
