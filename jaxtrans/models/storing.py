"""A model's fields as plain data for a profile, and back.

Plain data are arrays, numbers, strings, booleans and None, in lists and in dictionaries. A list
stands for a tuple, and a dictionary for a record, with the name of its type under ``TYPE``.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxtrans.core.errors import JaxtransError
from jaxtrans.priors.keys import KeyPrior
from jaxtrans.priors.roll import RollPrior

TYPE = "@type"


def fields_of(record: Any) -> dict[str, Any]:
    """The arguments that would build a dataclass or a named tuple again."""
    if dataclasses.is_dataclass(record):
        return {f.name: getattr(record, f.name) for f in dataclasses.fields(record) if f.init}
    return record._asdict()


def as_plain(value: Any, name: str) -> Any:
    """``name`` is the field's, for an error."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return np.asarray(value) if value.ndim else value.item()
    if _is_record(value) and type(value).__module__.startswith("jaxtrans."):
        inner = {key: as_plain(each, f"{name}.{key}") for key, each in fields_of(value).items()}
        return {TYPE: type(value).__name__, **inner}
    if isinstance(value, tuple | list) and not _is_record(value):
        return [as_plain(each, name) for each in value]
    raise JaxtransError(f"{name} is your own {type(value).__name__}, and a file holds no code")


def from_plain(plain: Any, like: Any) -> Any:
    """``like`` is the value that it replaces. A record takes from that any field that it lacks."""
    if isinstance(plain, list):
        first = like[0] if isinstance(like, tuple) and like else None
        return tuple(from_plain(each, first) for each in plain)
    if not isinstance(plain, Mapping):
        return plain
    kind = type(like) if _is_record(like) and plain.get(TYPE) == type(like).__name__ else None
    before = fields_of(like) if kind else {}
    inner = {key: from_plain(each, before.get(key)) for key, each in plain.items() if key != TYPE}
    try:
        return (kind or _record_type(plain.get(TYPE)))(**before | inner)
    except (TypeError, ValueError, AttributeError) as error:
        raise JaxtransError(f"its {plain.get(TYPE)} is damaged ({error})") from error


def same(one: Any, other: Any) -> bool:
    """Whether two values of a field are equal, arrays and records included."""
    if _is_record(one) and type(one) is type(other):
        return same(tuple(fields_of(one).values()), tuple(fields_of(other).values()))
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(same, one, other))
    return np.array_equal(one, other) if eqx.is_array(one) or eqx.is_array(other) else one == other


def _is_record(value: Any) -> bool:
    is_instance = not isinstance(value, type)
    return is_instance and (dataclasses.is_dataclass(value) or hasattr(value, "_asdict"))


def _record_type(name: Any) -> type:
    """A file can name only our own records, so that opening one runs no other code."""

    def descendants(kind: type) -> Iterator[type]:
        children: list[type] = kind.__subclasses__()
        for child in children:
            yield child
            yield from descendants(child)

    for kind in (KeyPrior, RollPrior, *descendants(eqx.Module)):
        if kind.__name__ == name and kind.__module__.startswith("jaxtrans."):
            return kind
    raise JaxtransError(f"it holds a {name}, which this version of jaxtrans does not know")
