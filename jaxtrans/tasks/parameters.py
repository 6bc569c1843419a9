"""Choosing a model and its parameters from ``model`` and ``profile`` arguments."""

import os
from typing import NamedTuple

import numpy as np

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.profile import Profile
from jaxtrans.formats.profiles import load_profile, shipped_arrays
from jaxtrans.models.family import DEFAULT_MODEL, Arrays, Family, find_family

ProfileSource = Profile | str | os.PathLike[str]


class Choice(NamedTuple):
    name: str
    family: Family
    arrays: Arrays


def choose(model: str | None, profile: ProfileSource | None) -> Choice:
    """With no ``model``, a profile brings its own."""
    if profile is None:
        name = DEFAULT_MODEL if model is None else model
        family = find_family(name)
        return Choice(name, family, {**family.defaults, **shipped_arrays(name)})
    if not isinstance(profile, Profile):
        profile = load_profile(profile)
    if model not in (None, profile.model):
        raise JaxtransError(f"the profile was learned for the {profile.model} model, not {model}")
    _, family, shipped = choose(profile.model, None)
    arrays = dict(shipped)
    for name in family.learned:
        if name not in profile.arrays:
            raise JaxtransError(f"the profile has no {name}")
        array, shape = np.asarray(profile.arrays[name], np.float32), arrays[name].shape
        if array.shape != shape:
            raise JaxtransError(f"the profile's {name} have shape {array.shape}, not {shape}")
        if not np.all((array > 0) & np.isfinite(array)):
            raise JaxtransError(f"the profile's {name} are not all positive and finite")
        arrays[name] = array
    return Choice(profile.model, family, arrays)
