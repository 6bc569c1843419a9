"""What every family's ``Model`` has in common."""

import abc
import dataclasses
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np

from jaxtrans.audio.sources.source import Source
from jaxtrans.core.errors import JaxtransError, warn
from jaxtrans.core.fields import Checked
from jaxtrans.core.results.profile import Profile
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.profiles import load_profile, shipped_arrays
from jaxtrans.models import storing
from jaxtrans.models.family import find_family

Arrays = Mapping[str, np.ndarray]
ProfileSource = Profile | str | os.PathLike[str]


class BaseModel(Checked):
    """A generative model of music, whose fields are its hyperparameters."""

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """What ``--model`` and profiles call it."""

    @abc.abstractmethod
    def prepare(self, audio: Source, rate: float | None = None, *, a4: float | None = None) -> Any:
        """The data that the model observes, as a pytree of arrays."""

    @abc.abstractmethod
    def program(self, data: Any, observe: bool = True) -> None:
        """Run the NumPyro program. Without ``observe``, the observations are drawn too."""

    @abc.abstractmethod
    def notes(self, latents: Any, data: Any) -> Transcription:
        """Read the notes from a fit's latents, or from one draw."""

    @classmethod
    def from_profile(cls, profile: ProfileSource) -> Self:
        """The shipped model, with the profile's fields and parameters in place of its own."""
        return cls().with_profile(profile)

    def with_profile(self, profile: ProfileSource) -> Self:
        """This model, with the profile's fields and learned parameters in place of its own."""
        profile = as_profile(profile)
        if profile.model != self.name:
            raise JaxtransError(
                f"the profile was learned for the {profile.model} model, not {self.name}"
            )
        try:
            model = self._with_fields(profile.fields)
            only_fields = profile.fields and not profile.arrays
            return model if only_fields else model.with_arrays(_Stored(profile.arrays))
        except JaxtransError as error:
            raise JaxtransError(f"the profile cannot be used: {error}") from error

    def to_profile(self) -> Profile:
        """The parameters that ``learn`` fits, and the other fields that differ from the defaults.

        What it leaves out follows each release's defaults. ``save`` fixes every field.
        """
        arrays = {name: np.asarray(each, np.float32) for name, each in self.to_arrays().items()}
        usual = find_family(self.name).default_model()
        with suppress(JaxtransError):  # the arrays may have shapes that only this model can take
            usual = usual.with_arrays(_Stored(arrays))
        fields = {}
        for name, value in storing.fields_of(self).items():
            if not storing.same(value, getattr(usual, name)):
                try:
                    fields[name] = storing.as_plain(value, name)
                except JaxtransError as error:
                    warn(f"{error}, so the profile leaves it out")
        return Profile(self.name, arrays, fields)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write every field, whole or not at all, for ``load_model`` and ``--profile`` to read.

        >>> events.Model(note_bonus=1.0).save("mine.npz")
        """
        fields = {name: storing.as_plain(v, name) for name, v in storing.fields_of(self).items()}
        Profile(self.name, {}, fields).save(path, overwrite=overwrite)

    def with_arrays(self, arrays: Arrays) -> Self:
        """Take a profile's arrays. Overridden where they are not simply the ``learned`` fields."""
        return self.replace(**{name: arrays[name] for name in self._learned()})

    def to_arrays(self) -> Arrays:
        """The inverse of ``with_arrays``."""
        return {name: getattr(self, name) for name in self._learned()}

    def _with_fields(self, fields: Mapping[str, Any]) -> Self:
        now = storing.fields_of(self)
        changes = {name: storing.from_plain(each, now.get(name)) for name, each in fields.items()}
        return self.replace(**changes) if changes else self

    def _learned(self) -> list[str]:
        return [field.name for field in dataclasses.fields(self) if field.metadata.get("learned")]


def shipped(model: str, array: str) -> Callable[[], np.ndarray]:
    """A field's default: one of the arrays that ship for a model, read when it is first needed."""
    return lambda: shipped_arrays(model)[array]


def as_profile(profile: ProfileSource) -> Profile:
    return profile if isinstance(profile, Profile) else load_profile(profile)


class _Stored(dict[str, np.ndarray]):
    """A profile's arrays in single precision. To ask for one that it lacks is the user's error."""

    def __init__(self, arrays: Arrays) -> None:
        super().__init__({name: np.asarray(each, np.float32) for name, each in arrays.items()})

    def __missing__(self, name: str) -> np.ndarray:
        raise JaxtransError(f"it has no {name}")
