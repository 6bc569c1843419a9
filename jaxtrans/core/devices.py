"""Independent pieces of work, batched and spread over the local devices."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import islice
from operator import itemgetter
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxtrans.core.errors import JaxtransError

Result = TypeVar("Result")
_GPU_BACKENDS = ("cuda", "rocm")
_ACCELERATOR_BATCH = 8  # a CPU gains nothing from a batch, and would pay for its padding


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


def map_batched(
    kernel: Callable[..., Result], shared: Any, items: Iterable[Any], *static: Any
) -> Iterator[Result]:
    """``kernel(shared, item, *static)`` for each item, on the host. Items have equal shapes."""
    chosen, items = devices(), iter(items)
    each = 1 if chosen[0].platform == "cpu" else _ACCELERATOR_BATCH
    if len(chosen) * each == 1:
        yield from (jax.device_get(kernel(shared, item, *static)) for item in items)
        return
    while batch := list(islice(items, len(chosen) * each)):
        padded = batch + batch[-1:] * (len(chosen) * each - len(batch))
        stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *padded)
        results = _sharded(kernel, chosen, static)(jax.device_get(shared), stacked)
        host = jax.device_get(results)
        yield from (jax.tree.map(itemgetter(index), host) for index in range(len(batch)))


@cache
def _sharded(kernel: Callable[..., Any], chosen: tuple[Any, ...], static: tuple) -> Callable:
    def on_one_device(shared: Any, items: Any) -> Any:
        return jax.vmap(lambda item: kernel(shared, item, *static))(items)

    split = PartitionSpec("item")
    return jax.jit(
        jax.shard_map(
            on_one_device,
            mesh=Mesh(np.array(chosen), ("item",)),
            in_specs=(PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )
    )
