"""What the loops ask of an algorithm, and how they read its state and its information."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxtrans.core.errors import JaxtransError

Latents = dict[str, Any]  # the values of a program's sites, by name


class Algorithm(Protocol):
    """Anything with these two pure methods. A state and an info are any pytrees.

    >>> class Halve:
    ...     def init(self, key):
    ...         return jax.random.normal(key)
    ...     def step(self, key, state):
    ...         return state / 2, {"objective": -abs(state / 2)}
    >>> infer.fit(Halve(), jax.random.key(0), num_steps=10).objective

    The loops also use the following, where an algorithm has them.

    - ``latents(state)`` gives the sites by name. Without it, they are the state's ``latents`` or
      ``position``, or else its own fields. A bare array is called ``state``.
    - ``info.objective`` is the quantity that a fit raises, at the state that the step returns.
      An info that is one number is taken for it.
    - ``ignored_sites`` names derived values that ``init_latents`` may hold, and that are dropped.
    - A keyword ``latents`` of ``init`` receives the sites from which the user asks to start.
    - A keyword ``shared_key`` of ``step`` receives a key that is the same in every chain. A move
      type drawn from it keeps ``lax.switch`` from running every branch under ``vmap``.
    - A keyword ``warmup_fraction`` of ``step`` rises from 0 through the warm-up, and is 1 after it.

    ``sample`` uses these as well.

    - ``log_likelihood(state)`` gives a vector for each observed site, by name, with the log
      likelihood of each of its points. A point that was not observed has exactly 0.
    - ``fixed_sites`` names the sites that no step changes, which a run stores only once.
    - ``monitored_sites`` names the sites, or fields of the info, on which the chains must agree
      beside ``info.log_density``. Leave out those whose labels can switch. By default they are
      the ``summary_sites`` that ``Kernel`` lists, or else all that the run keeps.
    - ``default_warmup`` and ``default_thinning`` are numbers of steps, for a user who gives none.
    """

    def init(self, key: PRNGKeyArray, /) -> Any:
        """A first state."""

    def step(self, key: PRNGKeyArray, state: Any, /) -> tuple[Any, Any]:
        """The next state, and information about the step."""


def check_algorithm(algorithm: Any) -> None:
    methods = (getattr(algorithm, name, None) for name in ("init", "step"))
    if isinstance(algorithm, type) or not all(map(callable, methods)):
        raise JaxtransError(
            "an algorithm has the methods init(key) and step(key, state), as does "
            f"factorization.em(model, data); {algorithm!r:.60} is not one"
        )


def first_state(
    algorithm: Any, key: PRNGKeyArray, latents: Latents | None, chain: Any = 0, num_chains: int = 1
) -> Any:
    """A chain's first state, with any given sites in place. A site may have an axis of chains."""
    latents = without_ignored(algorithm, latents or {})
    if not latents:
        return algorithm.init(key)
    known = jax.eval_shape(lambda: latents_of(algorithm, algorithm.init(key)))
    check_sites(latents, known)

    def own(name: str, like: Any, value: Any) -> Array:
        value, by_chain = jnp.asarray(value, like.dtype), (num_chains, *like.shape)
        if value.shape not in (like.shape, by_chain):
            raise JaxtransError(
                f"the first {name} must have shape {like.shape}, or {by_chain} to differ by chain, "
                f"not {value.shape}"
            )
        return value if value.shape == like.shape else value[chain]

    latents = {
        name: jax.tree.map(partial(own, name), known[name], value)
        for name, value in latents.items()
    }
    if _takes(algorithm.init, "latents"):
        return algorithm.init(key, latents=latents)
    return _with_sites(algorithm.init(key), latents)


def without_ignored(algorithm: Any, latents: Latents) -> Latents:
    ignored = getattr(algorithm, "ignored_sites", ())
    return {name: value for name, value in latents.items() if name not in ignored}


def next_state(algorithm: Any, key: PRNGKeyArray, state: Any, **offered: Array) -> tuple[Any, Any]:
    """One step, which is given those of the ``offered`` keywords that it takes."""
    taken = {name: value for name, value in offered.items() if _takes(algorithm.step, name)}
    result = algorithm.step(key, state, **taken)
    if not (isinstance(result, tuple) and len(result) == 2):
        raise JaxtransError("step(key, state) must return a pair: the state, and an info or None")
    return result


def latents_of(algorithm: Any, state: Any) -> Latents:
    if callable(getattr(algorithm, "latents", None)):
        return dict(algorithm.latents(state))
    fields = named_fields(state, "state")
    for name in ("latents", "position"):
        if name in fields:
            return named_fields(fields[name], name)
    return fields


def objective_of(info: Any) -> Array | None:
    objective = named_fields(info, "objective").get("objective")
    return objective if isinstance(objective, jax.Array) else None


def density_of(info: Any) -> Array | None:
    """A sampler's log density or a fit's objective, from an info shaped chain by step."""
    density = named_fields(info, "info").get("log_density", objective_of(info))
    return density if isinstance(density, jax.Array) and density.ndim == 2 else None


def log_likelihood_of(algorithm: Any, state: Any) -> dict[str, Array]:
    """A vector of points for each observed site. A bare array is called ``observed``."""
    if not callable(getattr(algorithm, "log_likelihood", None)):
        return {}
    # Before the loops used this name, an algorithm was free to give it to any other method.
    try:
        inspect.signature(algorithm.log_likelihood).bind(state)
    except TypeError:
        return {}
    sites = named_fields(algorithm.log_likelihood(state), "observed")
    return {name: jnp.ravel(points) for name, points in sites.items()}


def run_program(algorithm: Any, observe: bool = True) -> None:
    """Run the algorithm's own ``program``, or that of its ``model`` on its ``data``, if any."""
    if hasattr(algorithm, "program"):
        algorithm.program(observe=observe)
    elif hasattr(getattr(algorithm, "model", None), "program"):
        algorithm.model.program(algorithm.data, observe)


def named_fields(tree: Any, name: str) -> dict[str, Any]:
    """A record's fields by name. Anything else, such as a bare array, goes under ``name``."""
    if tree is None:
        return {}
    if isinstance(tree, Mapping):
        return dict(tree)
    if hasattr(tree, "_asdict"):
        return tree._asdict()
    if dataclasses.is_dataclass(tree):
        fields = (field for field in dataclasses.fields(tree) if not field.metadata.get("static"))
        return {field.name: getattr(tree, field.name) for field in fields}
    return {name: tree}


def check_sites(names: Any, known: Latents) -> None:
    if unknown := [name for name in names if name not in known]:
        raise JaxtransError(f"there is no site {unknown[0]!r}; choose from {', '.join(known)}")


def _with_sites(state: Any, latents: Latents, name: str = "state") -> Any:
    """The inverse of ``latents_of``, for a state that holds its sites as they are."""
    fields = named_fields(state, name)
    if fields.get(name) is state:
        return latents[name]
    if inner := next((each for each in ("latents", "position") if each in fields), None):
        latents = {inner: _with_sites(fields[inner], latents, inner)}
    if not latents.keys() <= fields.keys():
        raise JaxtransError("to start from given sites, this algorithm's init must take latents")
    if isinstance(state, Mapping):
        return {**state, **latents}
    if hasattr(state, "_replace"):
        return state._replace(**latents)
    return dataclasses.replace(state, **latents)


def _takes(method: Callable[..., Any], keyword: str) -> bool:
    return keyword in inspect.signature(method).parameters
