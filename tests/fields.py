"""For each family's test that every field of its Model changes what the command does."""

import dataclasses

from jaxtrans.core.fields import Checked


def field_paths(record):
    """The name of every field, with those of inner records as ``rules.shortest_s``."""
    paths = []
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if isinstance(value, Checked):
            paths += [f"{field.name}.{inner}" for inner in field_paths(value)]
        else:
            paths.append(field.name)
    return paths


def with_field(record, path, change):
    """A copy with one field set to ``change``, or to ``change(old)`` if that is a function."""
    name, _, inner = path.partition(".")
    old = getattr(record, name)
    if inner:
        return record.replace(**{name: with_field(old, inner, change)})
    return record.replace(**{name: change(old) if callable(change) else change})
