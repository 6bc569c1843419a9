"""What a command writes for each input: the endings of its files, or one file by name."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxtrans.core.errors import JaxtransError
from jaxtrans.formats.dispatch import ENCODERS, check_format, extension

# What each command always writes, and its formats of notes by default.
_OUTPUTS: dict[str, tuple[tuple[str, ...], str]] = {
    "transcribe": ((), "mid"),
    "pitch": (("f0.csv",), "csv"),
    "chord": ((), "csv"),
    "separate": (("residual.wav",), ""),
    "restore": (("restored.wav",), ""),
    "edit": (("edited.wav",), ""),
    "beats": (("beats.csv",), ""),
    "follow": (("alignment.csv",), ""),
}
_ONLY_SOUND = ("restore", "edit")
FOLDER_HINT = "to mean a folder, end the name with /"

Formats = str | Sequence[str] | None


def names_a_file(output: str | os.PathLike[str]) -> bool:
    """Whether ``output`` ends as a result does, and is not plainly a folder."""
    if os.fspath(output).endswith(("/", os.sep)) or Path(output).is_dir():
        return False
    return extension(Path(output)) in (*ENCODERS, "wav")


def folder_endings(command: str, formats: Formats, options: Mapping[str, Any]) -> tuple[str, ...]:
    always, usual = _outputs(command)
    names = _names(usual if formats is None else formats)
    if names and command in _ONLY_SOUND:
        raise JaxtransError(f"{command} writes no notes, so it takes no formats")
    names += ["json"] * bool(options.get("samples"))
    if not (always or names):
        raise JaxtransError("name at least one format")
    return tuple(dict.fromkeys([*always, *names]))


def file_ending(command: str, formats: Formats, options: Mapping[str, Any], file: Path) -> str:
    """A CSV file holds what the command is for, unless its name or ``formats`` says otherwise."""
    always, usual = _outputs(command)
    kind, asked = extension(file), _names(formats or "")
    if command == "separate":
        raise JaxtransError(f"{file}: separate writes a file for each part; {FOLDER_HINT}")
    if command in _ONLY_SOUND:
        if kind != "wav":
            raise JaxtransError(f"{file}: {command} writes a .wav file; {FOLDER_HINT}")
        return folder_endings(command, formats, options)[0]
    if {name[:3] for name in asked} - {kind[:3]}:  # mid and midi are one format
        raise JaxtransError(f"{file} is one file, but --format is {','.join(asked)}; {FOLDER_HINT}")
    if options.get("samples") and kind != "json":
        raise JaxtransError(f"{file} cannot hold --samples; name a .json file, or a folder")
    for ending in always:
        if file.name.lower().endswith(f".{ending}") or (kind == "csv" and not (usual or asked)):
            return ending
    return _names(kind)[0]


def _outputs(command: str) -> tuple[tuple[str, ...], str]:
    if command not in _OUTPUTS:
        raise JaxtransError(f"there is no command {command!r}; choose from {', '.join(_OUTPUTS)}")
    return _OUTPUTS[command]


def _names(formats: str | Sequence[str]) -> list[str]:
    given = formats.split(",") if isinstance(formats, str) else formats
    names = [name.strip().lower() for name in given if name.strip()]
    for name in names:
        check_format(name)
    return names
