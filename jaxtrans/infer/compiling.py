"""Compile a function of an algorithm once, for one chain or for many across the devices."""

import dataclasses
from collections.abc import Callable
from functools import lru_cache
from types import FunctionType
from typing import Any

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtrans.core.fields import Checked
from jaxtrans.core.runtime.devices import devices

_IMMUTABLE = (type(None), bool, int, float, complex, str, bytes, type, FunctionType)
_KEPT_PROGRAMS = 128


def at_top_level() -> bool:
    """Whether we are outside every ``jit``, ``vmap`` and ``grad``."""
    current = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return current == jax.extend.core.get_opaque_trace_state()


def over_chains(
    function: Callable[..., Any], algorithm: Any, settings: Any, num_chains: int
) -> Callable[[Any, Any], Any]:
    """Compile ``function(algorithm, settings, shared, own)``, with a chain axis on ``own``.

    The algorithm's arrays are arguments of the compiled program, so that new data of the same shape
    reuse it. An object that JAX cannot see into may have changed, and is compiled afresh.
    """
    leaves, structure = jax.tree.flatten(_with_traced_floats(algorithm))
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    mesh = _mesh(num_chains)
    build = _compiled if all(map(_is_immutable, others)) else _compiled.__wrapped__
    # Types are part of the cache's key, since 1, 1.0 and True are equal but trace differently.
    program = build(function, structure, others, tuple(map(type, others)), settings, mesh)
    if mesh is None:
        return lambda shared, own: program(arrays, shared, own)
    everywhere, split = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in ((), ("chain",)))
    arrays = jax.device_put(arrays, everywhere)
    return lambda shared, own: program(
        arrays, jax.device_put(shared, everywhere), jax.device_put(own, split)
    )


@lru_cache(_KEPT_PROGRAMS)
def _compiled(
    function: Callable[..., Any],
    structure: Any,
    others: tuple[Any, ...],
    _types: tuple[type, ...],
    settings: Any,
    mesh: Mesh | None,
) -> Callable[..., Any]:
    def chains(arrays: list[Any], shared: Any, own: Any) -> Any:
        leaves = (other if a is None else a for a, other in zip(arrays, others, strict=True))
        algorithm = jax.tree.unflatten(structure, leaves)
        with jax.default_matmul_precision("highest"):
            return map_chains(lambda each: function(algorithm, settings, shared, each), own)

    if mesh is None:
        return jax.jit(chains)
    whole, split = PartitionSpec(), PartitionSpec("chain")
    specs = (whole, whole, split)
    return jax.jit(
        jax.shard_map(chains, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    )


def map_chains(function: Callable[[Any], Any], own: Any) -> Any:
    """``vmap``, which a lone chain is spared because it would run both sides of every ``cond``."""
    if len(jax.tree.leaves(own)[0]) > 1:
        return jax.vmap(function)(own)
    result = function(jax.tree.map(lambda each: each[0], own))
    return jax.tree.map(lambda each: jnp.asarray(each)[None], result)


def _mesh(num_chains: int) -> Mesh | None:
    """As many devices as divide the chains evenly. A caller's own transformation places them."""
    local = devices() if at_top_level() else devices()[:1]
    size = max(n for n in range(1, len(local) + 1) if num_chains % n == 0)
    return Mesh(np.array(local[:size]), ("chain",)) if size > 1 else None


def _with_traced_floats(algorithm: Any) -> Any:
    """The numbers in models and data become arrays, so that a new value needs no compiling."""

    def traced(node: Any) -> Any:
        if not isinstance(node, Checked):
            return node
        return jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, float) else x, node)

    return jax.tree.map(traced, algorithm, is_leaf=lambda node: isinstance(node, Checked))


def _is_immutable(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_immutable, value))
    if getattr(getattr(value, "__dataclass_params__", None), "frozen", False):
        return all(_is_immutable(getattr(value, f.name)) for f in dataclasses.fields(value))
    return isinstance(value, _IMMUTABLE)
