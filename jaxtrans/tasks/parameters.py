"""Choosing a model and its family from ``model`` and ``profile`` arguments."""

from typing import Any, NamedTuple

import numpy as np

from jaxtrans.core.errors import JaxtransError
from jaxtrans.formats.profiles import shipped_arrays
from jaxtrans.models.base import BaseModel, ProfileSource, as_profile
from jaxtrans.models.family import DEFAULT_MODEL, Arrays, Family, Options, find_family

ModelSource = str | BaseModel


class Choice(NamedTuple):
    name: str
    family: Family
    model: Any

    @property
    def arrays(self) -> Arrays:
        if isinstance(self.model, BaseModel):
            return {**shipped_arrays(self.name), **self.model.to_arrays()}
        return self.model

    def configured(self, options: Options) -> "Choice":
        """Refuse options that the family lacks, and set the fields for which others stand."""
        self.family.check(options)
        return self._replace(model=self.family.configure(self.model, options))


def choose(model: ModelSource | None, profile: ProfileSource | None) -> Choice:
    """With no ``model``, a profile brings its own."""
    profile = None if profile is None else as_profile(profile)
    if model is None:
        model = DEFAULT_MODEL if profile is None else profile.model
    if not isinstance(model, str | BaseModel):
        raise JaxtransError(
            f"a model is a name or a Model such as factorization.Model(), not {model!r:.60}"
        )
    name = model if isinstance(model, str) else model.name
    if profile is not None and profile.model != name:
        raise JaxtransError(f"the profile was learned for the {profile.model} model, not {name}")
    family = find_family(name)
    chosen = family.default_model() if isinstance(model, str) else model
    if chosen is None:
        return Choice(name, family, _overlaid(family, profile))
    return Choice(name, family, chosen if profile is None else chosen.with_profile(profile))


def _overlaid(family: Family, profile: Any) -> Arrays:
    """For a family that has no ``Model``."""
    arrays = {**family.defaults, **shipped_arrays(family.name)}
    for name in family.learned if profile else ():
        if name not in profile.arrays:
            raise JaxtransError(f"the profile has no {name}")
        array, shape = np.asarray(profile.arrays[name], np.float32), arrays[name].shape
        if array.shape != shape:
            raise JaxtransError(f"the profile's {name} have shape {array.shape}, not {shape}")
        if not np.all((array > 0) & np.isfinite(array)):
            raise JaxtransError(f"the profile's {name} are not all positive and finite")
        arrays[name] = array
    return arrays
