"""How results reach formats/: it is looked up late, so that core/ imports nothing above it."""

import os
from collections.abc import Mapping
from importlib import import_module

import numpy as np


def save_columns(
    columns: Mapping[str, np.ndarray], path: str | os.PathLike[str], *, overwrite: bool
) -> None:
    import_module("jaxtrans.formats.columns").save_columns(columns, path, overwrite=overwrite)
