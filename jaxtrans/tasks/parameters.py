"""Choosing a model and its family from ``model`` and ``profile`` arguments."""

from typing import Any, NamedTuple

from jaxtrans.core.errors import JaxtransError
from jaxtrans.models.base import BaseModel, ProfileSource, as_profile
from jaxtrans.models.family import DEFAULT_MODEL, Family, Options, find_family

ModelSource = str | BaseModel


class Choice(NamedTuple):
    name: str
    family: Family
    model: Any

    def configured(self, options: Options) -> "Choice":
        """Refuse options that the family lacks, and set the fields for which others stand."""
        self.family.check(options)
        return self._replace(model=self.family.configure(self.model, options))


def load_model(path: ProfileSource) -> BaseModel:
    """The model that ``model.save`` wrote, or the one that any other profile stands for.

    >>> events.Model(note_bonus=1.0).save("mine.npz")
    >>> jaxtrans.load_model("mine.npz").note_bonus
    1.0
    """
    name, _, model = choose(None, path)
    if model is None:
        raise JaxtransError(f"{name} is a registered transcriber, which has no Model")
    return model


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
    if profile is None or chosen is None:  # a registered transcriber has no Model
        return Choice(name, family, chosen)
    return Choice(name, family, chosen.with_profile(profile))
