"""A type for the fields of records that pass between kernels and the host."""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

if TYPE_CHECKING:  # checkers would allow only what both kinds can do
    AnyArray: TypeAlias = Any
else:
    AnyArray = jax.Array | np.ndarray
