"""Taking values out of JSON, with errors that name the field."""

import json
import math
from typing import Any

from jaxtrans.core.errors import JaxtransError
from jaxtrans.formats.text import decode_text

_KINDS: dict[type, str] = {dict: "an object", list: "a list", str: "text"}


def parse_json(data: bytes) -> Any:
    try:
        return json.loads(decode_text(data))
    except (ValueError, RecursionError) as error:
        raise JaxtransError(f"not a readable JSON file ({error})") from error


def _shown(value: Any) -> str:
    return _KINDS[type(value)] if isinstance(value, dict | list) else json.dumps(value)[:40]


def number(value: Any, name: str) -> float:
    if type(value) not in (int, float) or not abs(value) < 1e300 or math.isnan(value):
        raise JaxtransError(f"{name} is {_shown(value)}, not a number")
    return value


def typed(value: Any, name: str, kind: type) -> Any:
    """An object, a list or text. Null is an empty one."""
    if value is None:
        return kind()
    if not isinstance(value, kind):
        raise JaxtransError(f"{name} is {_shown(value)}, not {_KINDS[kind]}")
    # JSON can spell half of a surrogate pair, which no file could then be written with.
    return value.encode(errors="replace").decode() if isinstance(value, str) else value


def required(record: dict[str, Any], name: str) -> Any:
    if name not in record:
        raise JaxtransError(f"{name} is missing")
    return record[name]


def pairs(value: Any, name: str) -> tuple[tuple[float, float], ...]:
    rows = typed(value, name, list)
    if not all(isinstance(row, list) and len(row) == 2 for row in rows):
        raise JaxtransError(f"{name} is not a list of pairs")
    return tuple((number(a, f"one of {name}"), number(b, f"one of {name}")) for a, b in rows)
