"""Missing values in a family's ``Data``."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import is_traced


def hidden(values: Any, observed: Any) -> tuple[Any, Any]:
    """The values with zeros where they are unobserved, and the mask; None if all are observed.

    ``observed`` is None, or has booleans for the leading axes of ``values``. The masked values of a
    NumPy masked array are unobserved too. A ``Data`` calls this in its ``__post_init__``.
    """
    if observed is None and not np.ma.is_masked(values):
        return np.asarray(values) if np.ma.isMaskedArray(values) else values, None
    xp = jnp if is_traced((values, observed)) else np
    shape = np.shape(values)
    observed = xp.ones(shape[:1], bool) if observed is None else xp.asarray(observed)
    if observed.dtype != bool or not observed.ndim or observed.shape != shape[: observed.ndim]:
        raise JaxtransError(
            f"observed must be booleans of shape {shape[:1]} or {shape}, "
            f"not {observed.dtype}{list(observed.shape)}"
        )
    everywhere = observed.reshape(observed.shape + (1,) * (len(shape) - observed.ndim))
    if np.ma.is_masked(values):
        observed = everywhere = everywhere & ~np.ma.getmaskarray(values)
    values = xp.asarray(values)
    return xp.where(everywhere, values, xp.zeros_like(values)), observed


def extended(array: Any, length: int, fill: float = 0, axis: int = 0) -> np.ndarray:
    """With ``fill`` after its end, up to ``length`` along one axis."""
    widths = [(0, (length - size) * (at == axis)) for at, size in enumerate(np.shape(array))]
    return np.pad(array, widths, constant_values=fill)
