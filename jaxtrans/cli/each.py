"""Running one command over its inputs."""

from pathlib import Path
from typing import Any

import typer

import jaxtrans
from jaxtrans.cli import process
from jaxtrans.core.errors import JaxtransError
from jaxtrans.formats.atomic import check_free
from jaxtrans.formats.dispatch import check_format


def endings(formats: str) -> list[str]:
    names = list(dict.fromkeys(name.strip().lower() for name in formats.split(",") if name.strip()))
    for name in names:
        check_format(name)
    return names


def run_each(
    command: str,
    inputs: list[Path],
    output: Path,
    names: list[str],
    overwrite: bool,
    **options: Any,
) -> None:
    first: dict[str, Path] = {}
    for path in inputs:
        if (other := first.setdefault(path.stem, path)) != path:
            raise JaxtransError(f"{other} and {path} would share an output; give each its own -o")
    failures: list[str] = []
    for path in dict.fromkeys(inputs):
        targets = [output / f"{path.stem}.{name}" for name in dict.fromkeys(names)]
        try:
            for target in targets:
                check_free(target, overwrite=overwrite)
            result = getattr(jaxtrans, command)(path, **options)
            if command == "separate":
                targets = [output / f"{path.stem}.{part}.wav" for part in result.audio]
            for target in targets:
                result.save(target, overwrite=overwrite)
        except JaxtransError as error:
            if str(error) not in failures:  # a bad option fails every file alike
                process.say(f"error: {error}")
            failures.append(str(error))
        else:
            print(f"{path} -> {', '.join(map(str, targets))}")
    raise typer.Exit(1 if failures else 0)
