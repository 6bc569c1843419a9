"""How a result's methods reach the layers above, without core/ importing any of them."""

from importlib import import_module
from typing import Any


def late(module: str) -> Any:
    return import_module(f"jaxtrans.{module}")
