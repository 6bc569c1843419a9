"""Independent pieces of work, batched and spread over the local devices."""

import hashlib
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from operator import itemgetter
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.runtime.packing import current_packer

Result = TypeVar("Result")
Tree = TypeVar("Tree")
_GPU_BACKENDS = ("cuda", "rocm")
_ACCELERATOR_BATCH = 8
_CPU_BATCH = 1  # a CPU gains nothing from a batch, and would pay for its padding
_MOST_RESIDENTS = 8
_residents: dict[tuple, Any] = {}
_residents_lock = threading.Lock()


def devices() -> tuple[Any, ...]:
    """The local devices of the kind that JAX is set to use."""
    default = jax.default_device.value
    return tuple(jax.local_devices(backend=getattr(default, "platform", default)))


@contextmanager
def using(platform: str | None) -> Iterator[None]:
    """Compute on ``cpu``, ``gpu`` or ``tpu``; with None, on JAX's own choice."""
    if platform is None:
        yield
        return
    with jax.default_device(_first_device(platform)):
        yield


def _first_device(platform: str) -> Any:
    """JAX tells why a GPU's plugin failed only when it is asked for by its maker's name."""
    causes = []
    for backend in (platform, *(_GPU_BACKENDS if platform == "gpu" else ())):
        try:
            return jax.local_devices(backend=backend)[0]
        except RuntimeError as error:
            causes.append(" ".join(str(error).split()))
    if failure := next((cause for cause in causes if "Unknown backend" not in cause), None):
        raise JaxtransError(f"there is no {platform!r} device that works. JAX says: {failure}")
    raise JaxtransError(
        f"there is no {platform!r} device; JAX finds only {jax.default_backend()}. "
        "A GPU or TPU needs its build of JAX, such as jax[cuda13] or jax[tpu]"
    )


def describe_devices() -> str:
    """Those in use, as in ``2 x NVIDIA A100``."""
    return f"{len(devices())} x {devices()[0].device_kind}"


def batch_size() -> int:
    """How many items go to the devices at once."""
    return len(devices()) * (_CPU_BATCH if devices()[0].platform == "cpu" else _ACCELERATOR_BATCH)


def resident(tree: Tree) -> Tree:
    """A copy on the devices, which equal trees share. So they upload once, and batch together."""
    leaves, structure = jax.tree.flatten(tree)
    digest = hashlib.sha1(usedforsecurity=False)
    for leaf in map(np.asarray, leaves):
        digest.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
    key = structure, digest.digest(), devices()
    with _residents_lock:
        found = _residents.pop(key) if key in _residents else _on_each(tree, devices())
        _residents[key] = found  # as the latest used
        if len(_residents) > _MOST_RESIDENTS:
            del _residents[next(iter(_residents))]
    return found


def map_batched(
    kernel: Callable[..., Result], shared: Any, items: Iterable[Any], *static: Any
) -> Iterator[Result]:
    """``kernel(shared, item, *static)`` for each item, on the host.

    One batch is started before the last is read, so that the device works while the caller does.
    A batch always has the same size, so no result depends on what it was batched with.
    """
    chosen, size, packer = devices(), batch_size(), current_packer()
    on_devices = cache(lambda: _on_each(shared, chosen))  # an open batch keeps ``shared`` alive

    def launch(batch: list[Any]) -> Callable[[], list[Result]]:
        results = _start(kernel, on_devices(), batch, size, static)
        return cache(lambda: _unstacked(jax.device_get(results), size))

    pending: deque[Callable[[], Result]] = deque()
    for item in items:
        shapes = tuple(map(np.shape, jax.tree.leaves(item)))
        pending.append(packer.submit((kernel, id(shared), static, shapes), size, launch, item))
        if len(pending) == 2 * size:
            yield pending.popleft()()
    while pending:
        yield pending.popleft()()


def _start(kernel: Callable, shared: Any, batch: list[Any], size: int, static: tuple) -> Any:
    if size == 1:
        return kernel(shared, batch[0], *static)
    padded = batch + batch[-1:] * (size - len(batch))
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *padded)
    return _sharded(kernel, devices(), static)(shared, stacked)


def _on_each(tree: Tree, chosen: tuple[Any, ...]) -> Tree:
    if len(chosen) == 1:
        return jax.device_put(tree)
    return jax.device_put(tree, NamedSharding(_mesh(chosen), PartitionSpec()))


def _unstacked(results: Any, size: int) -> list[Any]:
    if size == 1:
        return [results]
    return [jax.tree.map(itemgetter(index), results) for index in range(size)]


def _mesh(chosen: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(chosen), ("item",))


@cache
def _sharded(kernel: Callable[..., Any], chosen: tuple[Any, ...], static: tuple) -> Callable:
    def on_one_device(shared: Any, items: Any) -> Any:
        return jax.vmap(lambda item: kernel(shared, item, *static))(items)

    split = PartitionSpec("item")
    return jax.jit(
        jax.shard_map(
            on_one_device,
            mesh=_mesh(chosen),
            in_specs=(PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )
    )
