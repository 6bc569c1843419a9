"""Profiles on disk: a NumPy ``.npz`` archive with a JSON header, and no pickle."""

import io
import json
import os
import zipfile
import zlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.core.limits import LARGEST_PROFILE_BYTES
from jaxtrans.core.results.profile import Profile
from jaxtrans.formats import atomic
from jaxtrans.formats.versions import check_header

FORMAT = "jaxtrans.profile"
VERSION = 2
# In the header's fields, {_ARRAY: name} stands for a member of the archive, whose name starts so.
_ARRAY, _FIELD = "@array", "@field."
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, ValueError, KeyError, TypeError, EOFError, MemoryError,
    RecursionError,
)  # fmt: skip
SHIPPED = Path(__file__).parents[1] / "data"


def save_profile(profile: Profile, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """One with no ``fields`` is written as version 1, which every release can open."""
    arrays = dict(profile.arrays)

    def stored(array: np.ndarray) -> dict[str, str]:
        arrays[name := f"{_FIELD}{len(arrays)}"] = array
        return {_ARRAY: name}

    contents: dict[str, Any] = {"format": FORMAT, "version": 1, "model": profile.model}
    if profile.fields:
        contents |= {"version": VERSION, "fields": dict(profile.fields)}
    header = json.dumps(contents, default=stored)
    data = io.BytesIO()
    np.savez_compressed(data, allow_pickle=False, header=np.array(header), **arrays)
    atomic.write(Path(path), data.getvalue(), overwrite=overwrite)


def load_profile(path: str | os.PathLike[str]) -> Profile:
    """Read a profile that ``learn`` or ``model.save`` made.

    >>> factorization.Model().to_profile().save("my_piano.npz")
    >>> jaxtrans.load_profile("my_piano.npz").arrays["templates"]
    """
    with naming(path), Path(path).open("rb") as file:
        try:
            arrays = _read_arrays(zipfile.ZipFile(file))
            header = json.loads(
                str(arrays.pop("header", "null")),
                object_hook=lambda each: arrays.pop(each[_ARRAY]) if _ARRAY in each else each,
            )
        except _DAMAGE as error:
            raise JaxtransError(f"not a readable jaxtrans profile ({error})") from error
        check_header(header, FORMAT, VERSION)
        for name, array in arrays.items():
            if array.dtype.kind != "f" or not np.isfinite(array).all():
                raise JaxtransError(f"the profile's {name} are not all finite numbers")
        if not isinstance(fields := header.get("fields", {}), dict):
            raise JaxtransError("the profile's fields are not named")
        return Profile(str(header.get("model")), arrays, fields)


@cache
def shipped_arrays(model: str) -> dict[str, np.ndarray]:
    """Everything that ships for a model: ``data/MODEL.npz`` and any ``data/MODEL.PART.npz``."""
    profiles = map(load_profile, sorted(SHIPPED.glob(f"{model}.*npz")))
    return {name: array for profile in profiles for name, array in profile.arrays.items()}


def _read_arrays(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    if sum(member.file_size for member in archive.infolist()) > LARGEST_PROFILE_BYTES:
        raise JaxtransError(f"the profile unpacks to more than {LARGEST_PROFILE_BYTES >> 20} MB")
    return {
        name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), allow_pickle=False)
        for name in archive.namelist()
    }
