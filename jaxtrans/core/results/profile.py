"""What a model has learned about an instrument."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxtrans.core.results.outputs import output


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """What is stored of one model.

    >>> jaxtrans.learn("takes/", model="intensity").save("my_piano.npz")

    Attributes:
        model: The model's name.
        arrays: The parameters that ``learn`` fits. The model's page under docs/ lists them.
        fields: Other fields of the ``Model`` by name, with each inner record as a dictionary.
    """

    model: str
    arrays: Mapping[str, np.ndarray]
    fields: Mapping[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        fields = f", fields={list(self.fields)}" if self.fields else ""
        return f"Profile(model={self.model!r}, arrays={list(self.arrays)}{fields})"

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the profile, whole or not at all."""
        output("save_profile")(self, path, overwrite=overwrite)
