"""Profiles on disk: a NumPy ``.npz`` archive with a JSON header, and no pickle."""

import io
import json
import os
import zipfile
import zlib
from functools import cache
from pathlib import Path

import numpy as np

from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.core.limits import LARGEST_PROFILE_BYTES
from jaxtrans.core.results.profile import Profile
from jaxtrans.formats import atomic
from jaxtrans.formats.versions import check_header

FORMAT = "jaxtrans.profile"
VERSION = 1
SHIPPED = Path(__file__).parents[1] / "data"


def save_profile(profile: Profile, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    header = json.dumps({"format": FORMAT, "version": VERSION, "model": profile.model})
    data = io.BytesIO()
    np.savez_compressed(data, allow_pickle=False, header=np.array(header), **profile.arrays)
    atomic.write(Path(path), data.getvalue(), overwrite=overwrite)


def load_profile(path: str | os.PathLike[str]) -> Profile:
    """Read a profile that ``learn`` made.

    >>> jaxtrans.load_profile("my_piano.npz").arrays["templates"]
    """
    with naming(path), Path(path).open("rb") as file:
        try:
            arrays = _read_arrays(zipfile.ZipFile(file))
            header = json.loads(str(arrays.pop("header", "null")))
        except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, MemoryError) as error:
            raise JaxtransError(f"not a readable jaxtrans profile ({error})") from error
        check_header(header, FORMAT, VERSION)
        for name, array in arrays.items():
            if array.dtype.kind != "f" or not np.isfinite(array).all():
                raise JaxtransError(f"the profile's {name} are not all finite numbers")
        return Profile(str(header.get("model")), arrays)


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
