"""Put data of several lengths on one batch axis."""

from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxtrans.core.errors import JaxtransError

Data = TypeVar("Data")


def stack(batch: Iterable[Data]) -> Data:
    """One ``Data`` whose arrays have a first axis of clips, for ``jax.vmap``.

    Shorter clips are padded, and the padding is marked as unobserved, so each clip keeps the answer
    that it has alone. A record of your own is padded if it has a method ``padded(batch)``, which
    returns it in the shape that the whole batch shares.

    >>> clips = [factorization.Data(np.ones((frames, 5))) for frames in (8, 8)]
    >>> infer.stack(clips).magnitudes.shape
    (2, 8, 5)
    """
    clips: list[Any] = list(batch) if isinstance(batch, Iterable) else []
    if not clips:
        raise JaxtransError("stack takes a list of one or more clips, each from model.prepare")
    if len(kinds := {type(clip) for clip in clips}) > 1:
        names = " and ".join(sorted(f"{kind.__module__}.{kind.__name__}" for kind in kinds))
        raise JaxtransError(f"the clips to stack must be of one type, but these are {names}")
    if hasattr(clips[0], "padded"):
        clips = [clip.padded(clips) for clip in clips]
    for number, clip in enumerate(clips):
        if jax.tree.structure(clip) != jax.tree.structure(clips[0]):  # type: ignore[operator]
            raise JaxtransError(
                f"clips 0 and {number} differ in their settings, or in which fields they have; "
                "prepare them with the same model and options"
            )
    return jax.tree.map_with_path(_stacked, *clips)


def _stacked(path: Any, *values: Any) -> jax.Array:
    if len(shapes := {jnp.shape(value) for value in values}) > 1:
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "an array"
        raise JaxtransError(f"{name} cannot be stacked, since its shapes are {sorted(shapes)}")
    return jnp.stack([jnp.asarray(value) for value in values])
