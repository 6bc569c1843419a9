"""What a model has learned about an instrument."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxtrans.core.results.outputs import output


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """Named arrays for one model. Its page under docs/ says what they are.

    >>> jaxtrans.learn("my_piano/", model="intensity").save("my_piano.npz")
    """

    model: str
    arrays: Mapping[str, np.ndarray]

    def __repr__(self) -> str:
        return f"Profile(model={self.model!r}, arrays={list(self.arrays)})"

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the profile, whole or not at all."""
        output("save_profile")(self, path, overwrite=overwrite)
