"""Records whose fields declare their shape and range, and are checked when they are built."""

import dataclasses
import hashlib
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np

from jaxtrans.core.errors import JaxtransError


class Support(NamedTuple):
    """The values that a field may take: in words for an error, and as a test of each one."""

    description: str
    holds: Callable[[np.ndarray], Any]


REAL = Support("finite", np.isfinite)
POSITIVE = Support("positive and finite", lambda x: np.isfinite(x) & (x > 0))
NONNEGATIVE = Support("finite and not negative", lambda x: np.isfinite(x) & (x >= 0))
PROBABILITY = Support("from 0 to 1", lambda x: (x >= 0) & (x <= 1))
LOG_PROBABILITY = Support("finite or minus infinity", lambda x: x < np.inf)

Shape = tuple[int | str, ...]


def numeric(
    default: Any = dataclasses.MISSING,
    support: Support = REAL,
    shape: Shape | None = (),
    *,
    learned: bool = False,
) -> Any:
    """Declare a field that holds a number or an array, which JAX may trace.

    Args:
        default: A value, or a function that makes one. With None, the field is optional.
        support: The values allowed.
        shape: Each axis is a size, or a name whose size must agree across the record's fields.
            With None, any shape will do.
        learned: Whether a profile holds the field, under the same name.
    """
    metadata = {"support": support, "shape": shape, "learned": learned}
    if callable(default) or eqx.is_array(default):
        factory = default if callable(default) else lambda: default
        return eqx.field(default_factory=factory, converter=_as_numbers, metadata=metadata)
    return eqx.field(default=default, converter=_as_numbers, metadata=metadata)


def count(default: Any = dataclasses.MISSING, least: int = 0) -> Any:
    """Declare a whole number that is fixed at compile time, such as a size."""
    whole = Support(
        f"a whole number of at least {least}", lambda x: x.dtype.kind in "iu" and x >= least
    )
    return eqx.field(default=default, static=True, metadata={"support": whole, "shape": ()})


def one_of(*choices: Any) -> Any:
    """Declare a choice that is fixed at compile time. The first is the default."""
    return eqx.field(default=choices[0], static=True, metadata={"choices": choices})


class Checked(eqx.Module):
    """A pytree that refuses bad values of the fields declared with the functions above.

    A traced value has only its shape checked. A subclass adds rules in a ``__check_init__`` of its
    own, and Equinox runs both.
    """

    def __check_init__(self) -> None:
        sizes: dict[str, int] = {}
        for field in dataclasses.fields(self):
            value, rules = getattr(self, field.name), field.metadata
            if "choices" in rules and value not in rules["choices"]:
                choices = ", ".join(map(str, rules["choices"]))
                raise JaxtransError(f"there is no {field.name} {value!r}; choose from {choices}")
            if "support" in rules and not (value is None and field.default is None):
                check_field(field.name, value, rules["support"], rules["shape"], sizes)

    def __hash__(self) -> int:
        """A record with arrays goes by its identity, so that ``jax.jit(em.step)`` can cache it."""
        try:
            return super().__hash__()
        except TypeError:
            return id(self)

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed, as in ``model.replace(floor=0.2)``."""
        names = [field.name for field in dataclasses.fields(self) if field.init]
        if unknown := sorted(changes.keys() - set(names)):
            raise JaxtransError(f"there is no field {unknown[0]!r}; choose from {', '.join(names)}")
        return dataclasses.replace(self, **changes)

    def fingerprint(self) -> str:
        """A digest of the fields' values, which is the same in every process."""
        digest = hashlib.sha256()
        for part in _contents(self):
            digest.update(len(part).to_bytes(8, "little") + part)
        return digest.hexdigest()


def check_field(
    name: str,
    value: Any,
    support: Support = REAL,
    shape: Shape | None = None,
    sizes: dict[str, int] | None = None,
) -> None:
    """Refuse a value by its field's name. ``sizes`` gathers those of the named axes."""
    traced, sizes = is_traced(value), {} if sizes is None else sizes
    array = value if traced else np.asarray(value, object if isinstance(value, list) else None)
    if not (traced or array.dtype.kind in "biuf"):
        raise JaxtransError(f"{name} must be a number or an array of numbers, not {value!r:.40}")
    if shape is not None:
        if array.ndim == len(shape):
            for axis, size in zip(shape, array.shape, strict=True):
                if isinstance(axis, str):
                    sizes.setdefault(axis, size)
        wanted = tuple(sizes.get(axis, axis) if isinstance(axis, str) else axis for axis in shape)
        if array.shape != wanted:
            described = f"have shape {wanted}" if shape else "be one number"
            raise JaxtransError(f"{name} must {described}, but has shape {array.shape}")
    if not traced and not np.all(allowed := support.holds(array)):
        culprit = array[~np.broadcast_to(allowed, array.shape)].flat[0]
        raise JaxtransError(f"{name} must be {support.description}, but holds {culprit}")


def is_traced(tree: Any) -> bool:
    """Whether any value in a pytree is unknown, under ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _as_numbers(value: Any) -> Any:
    """Sequences become arrays and integers floats, so that any field can be differentiated."""
    if isinstance(value, list | tuple | range):
        try:
            return jax.numpy.asarray(value) if is_traced(value) else np.asarray(value)
        except ValueError:
            return list(value)  # ragged, which the check reports under the field's name
    return float(value) if type(value) is int else value


def _contents(value: Any) -> Iterator[bytes]:
    """A function counts by its code, its defaults and the variables that it encloses."""
    if eqx.is_array(value):
        yield f"{value.dtype}{value.shape}".encode()
        yield np.asarray(value).tobytes()
        return
    parts: Any
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value)]
    elif isinstance(value, dict):
        parts = sorted(value.items())
    elif isinstance(value, list | tuple):
        parts = value
    elif isinstance(value, types.FunctionType):
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = [value.__code__, value.__defaults__, [v for v in enclosed if v is not value]]
    elif isinstance(value, types.CodeType):
        parts = [value.co_code, value.co_names, value.co_consts]
    else:
        yield repr(value).encode()
        return
    yield type(value).__name__.encode()
    for part in parts:
        yield from _contents(part)
