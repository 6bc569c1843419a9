"""Keeping whole executables between runs.

JAX's own cache saves compiling a kernel, but finds it only by tracing and lowering it again, which
takes longer than transcribing a short clip. Here a kernel is found by its name and its arguments'
shapes, for as long as the package's files, JAX and the kind of processor stay the same.
"""

import hashlib
import os
import pickle
import platform
import secrets
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.tree_util import PyTreeDef

from jaxtrans.core.cache import ENTRY_ENDING
from jaxtrans.core.devices import devices

Result = TypeVar("Result")
_OUR_MODULES = ("jaxtrans.", "builtins")


@cache
def kept(kernel: Callable[..., Result]) -> Callable[..., Result]:
    """The same jitted kernel, kept on disk if JAX has a cache folder.

    It may have no static arguments, and may not call LAPACK, which JAX loads only as it lowers.
    """

    def call(*arguments: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        folder, traced = _folder(), any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        ours = kernel.__module__.startswith(_OUR_MODULES) and _all_ours(structure)
        if traced or not (ours and folder and len(devices()) == 1):
            return kernel(*arguments)
        shapes = tuple(map(jax.typeof, leaves))
        setting = devices()[0], jax.enable_x64.value
        return _executable(kernel, structure, shapes, setting, folder)(*leaves)

    return call


def _folder() -> str | None:
    """JAX's cache, if that is on and is not the address of a bucket."""
    config: Any = jax.config
    folder = config.jax_compilation_cache_dir
    return (
        folder if folder and config.jax_enable_compilation_cache and "://" not in folder else None
    )


@cache
def _all_ours(structure: PyTreeDef) -> bool:
    """A user's own class may have changed since the last run, and we could not tell."""
    node = structure.node_data()
    ours = node is None or node[0].__module__.startswith(_OUR_MODULES)
    return ours and all(map(_all_ours, structure.children()))


@cache
def _executable(
    kernel: Callable, structure: PyTreeDef, shapes: Sequence[Any], setting: tuple, folder: str
) -> Callable:
    device = setting[0]
    description = (kernel.__module__, kernel.__name__, structure, shapes, setting, _environment())
    digest = hashlib.sha256(repr((description, device.device_kind)).encode()).hexdigest()
    path = Path(folder, f"jaxtrans_{kernel.__name__}-{digest}{ENTRY_ENDING}")
    with suppress(Exception):  # it is missing or damaged, in any of many ways
        code, inputs, outputs = pickle.loads(zlib.decompress(path.read_bytes()))
        return deserialize_and_load(code, inputs, outputs, device.client, [device])

    def flat(*leaves: Any) -> Any:
        return kernel(*structure.unflatten(leaves))

    # An executable that came from JAX's cache loses its code when it is serialised again, and a
    # new name keeps it from being found there.
    flat.__name__ = f"{kernel.__name__}_{secrets.token_hex(8)}"
    blanks = [jax.ShapeDtypeStruct(s.shape, s.dtype, weak_type=s.weak_type) for s in shapes]
    compiled = jax.jit(flat).lower(*blanks).compile()
    with suppress(Exception):  # a full disk, or a device that cannot serialise, only costs time
        partial = path.with_name(secrets.token_hex(8) + ENTRY_ENDING)
        partial.write_bytes(zlib.compress(pickle.dumps(serialize(compiled)), level=1))
        partial.replace(path)
    return compiled


@cache
def _environment() -> tuple:
    """Machines that share a home folder may differ in their processors."""
    package, source = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        source.update(path.read_bytes())
    processor = platform.machine(), np.show_config(mode="dicts").get("SIMD Extensions")
    versions = jax.__version__, jaxlib.__version__, platform.python_version()
    return source.hexdigest(), versions, processor, os.environ.get("XLA_FLAGS")
