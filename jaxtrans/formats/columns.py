"""Series over time as CSV: contours, beats and alignments."""

import io
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxtrans.core.errors import JaxtransError
from jaxtrans.formats import atomic


def save_columns(
    columns: Mapping[str, np.ndarray], path: str | os.PathLike[str], *, overwrite: bool
) -> None:
    if Path(path).suffix.lower() != ".csv":
        raise JaxtransError(f"{path}: this result is written as .csv")
    kinds = ["%.4f" if column.dtype.kind == "f" else "%d" for column in columns.values()]
    data = io.BytesIO()
    table = np.column_stack(list(columns.values()))
    np.savetxt(data, table, kinds, ",", header=",".join(columns), comments="")
    atomic.write(Path(path), data.getvalue(), overwrite=overwrite)
