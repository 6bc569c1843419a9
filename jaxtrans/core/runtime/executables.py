"""Keeping whole executables between runs.

JAX's own cache saves compiling a kernel, but finds it only by tracing and lowering it again, which
takes longer than transcribing a short clip. Here a kernel is found by its name and its arguments'
shapes, for as long as the package's files, JAX and the kind of processor stay the same.
"""

import hashlib
import math
import os
import pickle
import platform
import secrets
import tempfile
import threading
import zlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.tree_util import PyTreeDef

from jaxtrans.core.runtime.cache import ENTRY_ENDING, exposure, is_trusted
from jaxtrans.core.runtime.devices import devices

Result = TypeVar("Result")
_OUR_MODULES = ("jaxtrans.", "builtins")
# With these, our kernels compile in about 60% of the time, and run no slower.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}


class _Signature(NamedTuple):
    """All that tells one executable from another within a process."""

    kernel: Callable
    structure: PyTreeDef
    shapes: Sequence[Any]
    device: Any
    x64: bool
    folder: str


_loaded: dict[_Signature, Callable] = {}
_loading: dict[_Signature, threading.Lock] = {}


@cache
def kept(kernel: Callable[..., Result]) -> Callable[..., Result]:
    """The same jitted kernel, kept on disk if JAX has a cache folder.

    It may have no static arguments, and may not call LAPACK, which JAX loads only as it lowers.
    """

    def call(*arguments: Any) -> Result:
        signature = _signature(kernel, arguments)
        if signature is None:
            return kernel(*arguments)
        return _executable(signature)(*jax.tree.leaves(arguments))

    return call


def load_ahead(kernel: Callable, *arguments: Any) -> None:
    """In the background, load or compile what ``kept(kernel)`` needs for arguments like these."""
    signature = _signature(kernel, arguments)
    if signature is not None and signature not in _loaded:
        threading.Thread(target=_executable, args=(signature,)).start()


def _signature(kernel: Callable, arguments: tuple) -> _Signature | None:
    """None if this call cannot be kept."""
    leaves, structure = jax.tree.flatten(arguments)
    folder, traced = _folder(), any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    ours = kernel.__module__.startswith(_OUR_MODULES) and _all_ours(structure)
    if traced or not (ours and folder and len(devices()) == 1):
        return None
    shapes = tuple(map(jax.typeof, leaves))
    return _Signature(kernel, structure, shapes, devices()[0], jax.enable_x64.value, folder)


def _folder() -> str | None:
    """JAX's cache, if that is on, is not the address of a bucket, and is the user's alone."""
    config: Any = jax.config
    folder = config.jax_compilation_cache_dir
    usable = folder and config.jax_enable_compilation_cache and "://" not in folder
    return folder if usable and is_trusted(folder) else None


@cache
def _all_ours(structure: PyTreeDef) -> bool:
    """A user's own class may have changed since the last run, and we could not tell."""
    node = structure.node_data()
    ours = node is None or node[0].__module__.startswith(_OUR_MODULES)
    return ours and all(map(_all_ours, structure.children()))


def _executable(signature: _Signature) -> Callable:
    """Threads that want the same one wait for the first of them."""
    with _loading.setdefault(signature, threading.Lock()):
        if signature not in _loaded:
            with jax.default_device(signature.device), jax.enable_x64(signature.x64):
                _loaded[signature] = _load_or_compile(signature)
    return _loaded[signature]


def _load_or_compile(signature: _Signature) -> Callable:
    kernel, structure, shapes, device, x64, folder = signature
    description = kernel.__module__, kernel.__name__, structure, shapes, device, x64, _environment()
    digest = hashlib.sha256(repr((description, device.device_kind)).encode()).hexdigest()
    path = Path(folder, f"jaxtrans_{kernel.__name__}-{digest}{ENTRY_ENDING}")
    with suppress(Exception), path.open("rb") as file:  # it may be missing, or damaged in any way
        if not exposure(os.fstat(file.fileno())):  # the folder may once have been open to others
            code, inputs, outputs = pickle.loads(zlib.decompress(file.read()))
            return deserialize_and_load(code, inputs, outputs, device.client, [device])

    def flat(*leaves: Any) -> Any:
        return kernel(*structure.unflatten(leaves))

    # An executable that came from JAX's cache loses its code when it is serialised again, and a
    # new name keeps it from being found there.
    flat.__name__ = f"{kernel.__name__}_{secrets.token_hex(8)}"
    blanks = [jax.ShapeDtypeStruct(s.shape, s.dtype, weak_type=s.weak_type) for s in shapes]
    with _unstored_by_jax():
        compiled = _compile(jax.jit(flat).lower(*blanks), device.platform)
    with suppress(Exception):  # a full disk, or a device that cannot serialise, only costs time
        descriptor, partial = tempfile.mkstemp(ENTRY_ENDING, dir=folder)
        with os.fdopen(descriptor, "wb") as entry:
            entry.write(zlib.compress(pickle.dumps(serialize(compiled)), level=1))
        Path(partial).replace(path)
    return compiled


def _unstored_by_jax() -> AbstractContextManager:
    """Keep JAX from storing a second copy. Only its private settings can hold for one thread."""
    try:
        from jax._src.config import persistent_cache_min_compile_time_secs
    except ImportError:
        return nullcontext()
    return persistent_cache_min_compile_time_secs(math.inf)


def _compile(lowered: jax.stages.Lowered, kind: str) -> jax.stages.Compiled:
    if kind == "cpu":
        with suppress(jax.errors.JaxRuntimeError):  # a later XLA may not know these options
            return lowered.compile(_CPU_OPTIONS)
    return lowered.compile()


@cache
def _environment() -> tuple:
    """Machines that share a home folder may differ in their processors."""
    package, source = Path(__file__).parents[2], hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        source.update(path.read_bytes())
    processor = platform.machine(), np.show_config(mode="dicts").get("SIMD Extensions")
    versions = jax.__version__, jaxlib.__version__, platform.python_version()
    return source.hexdigest(), versions, processor, os.environ.get("XLA_FLAGS")
