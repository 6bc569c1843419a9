"""Stretches of time, as CSV with the columns ``onset_s`` and ``offset_s``."""

import csv
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.formats.text import decode_text

Stretches = str | os.PathLike[str] | Iterable[Sequence[float]]
_COLUMNS = ("onset_s", "offset_s")


def as_stretches(source: Stretches) -> list[tuple[float, float]]:
    """From a file, or from pairs of times. A file without a header has the times first."""
    if not isinstance(source, str | os.PathLike):
        return [_stretch(pair, f"gap {n}") for n, pair in enumerate(source, 1)]
    with naming(source):
        lines = decode_text(Path(source).read_bytes()).splitlines()
        delimiter = next((mark for mark in ",\t;" if mark in "".join(lines[:2])), ",")
        rows = [(n, r) for n, r in enumerate(csv.reader(lines, delimiter=delimiter), 1) if any(r)]
        names, places = [cell.strip().lower() for cell in rows[0][1]] if rows else [], [0, 1]
        if set(_COLUMNS) <= set(names):
            places, rows = [names.index(name) for name in _COLUMNS], rows[1:]
        return [_stretch([r[k] for k in places if k < len(r)], f"line {n}") for n, r in rows]


def _stretch(pair: Sequence[float] | Sequence[str], place: str) -> tuple[float, float]:
    try:
        onset_s, offset_s = map(float, pair)
    except (TypeError, ValueError):
        raise JaxtransError(f"{place} must have two times, onset_s and offset_s") from None
    if not 0 <= onset_s < offset_s < math.inf:
        raise JaxtransError(f"{place} cannot last from {onset_s} s to {offset_s} s")
    return onset_s, offset_s
