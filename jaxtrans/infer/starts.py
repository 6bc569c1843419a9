"""Refuse a start that has no density, and name the site at fault."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxtrans.core.errors import JaxtransError
from jaxtrans.infer.protocol import Latents, density_of, latents_of, run_program


class Faults(NamedTuple):
    """What is wrong with the first value of a site.

    A value on the edge of its support, such as a level of 0, may have no density and yet be left at
    the first step. So ``no_density`` serves only to explain a run that did fail.
    """

    impossible: Bool[Array, "*chain"]
    no_density: Bool[Array, "*chain"]


def find_faults(algorithm: Any, names: tuple[str, ...], _shared: None, state: Any) -> dict:
    """The faults of the named sites in one chain's first state, which ``init`` may have mended."""
    latents = latents_of(algorithm, state)
    priors, faults = _priors(algorithm, latents), {}
    for name in names:
        impossible = no_density = _holds_nan(latents[name])
        if name in priors:
            impossible |= _is_outside(priors[name].support, latents[name])
            no_density |= ~jnp.all(priors[name].log_prob(latents[name]) > -jnp.inf)
        faults[name] = Faults(impossible, no_density)
    return faults


def refuse_impossible(faults: dict[str, Faults]) -> None:
    for name, fault in faults.items():
        if np.any(fault.impossible):
            raise JaxtransError(
                f"the first {name} has no density, since it holds a NaN or a value outside its "
                "prior's range; change it, or leave it out of init_latents"
            )


def refuse_failed(faults: dict[str, Faults], state: Any, info: Any) -> None:
    """After a run from given sites: every chain must have reached a state with a density."""
    density = density_of(info)
    if density is not None and np.all(np.asarray(density)[:, -1] > -np.inf):
        return
    if density is None and not _holds_nan(state):
        return
    names = [name for name, fault in faults.items() if np.any(fault.no_density)] or list(faults)
    raise JaxtransError(
        f"the run found no state with a density from the first {' and '.join(names)}; "
        "give other values in init_latents, or leave them out"
    )


def _priors(algorithm: Any, latents: Latents) -> dict[str, Any]:
    """Each site's distribution given the others, if the algorithm has a program to run."""
    if not (hasattr(algorithm, "program") or hasattr(getattr(algorithm, "model", None), "program")):
        return {}
    from numpyro import handlers, validation_enabled

    program = handlers.substitute(handlers.seed(lambda: run_program(algorithm), 0), latents)
    try:
        with validation_enabled(False):
            trace = handlers.trace(program).get_trace()
    except (TypeError, NotImplementedError):  # a user's program, which takes other arguments
        return {}
    return {name: site["fn"] for name, site in trace.items() if site["type"] == "sample"}


def _is_outside(support: Any, value: Array) -> Bool[Array, ""]:
    """Beyond the bounds of a NumPyro constraint. The bounds themselves are allowed."""
    from numpyro.distributions import constraints

    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    unit = isinstance(support, type(constraints.simplex) | type(constraints.boolean))
    lowest = getattr(support, "lower_bound", 0 if unit else -np.inf)
    return jnp.any((value < lowest) | (value > getattr(support, "upper_bound", np.inf)))


def _holds_nan(tree: Any) -> Bool[Array, ""]:
    reals = (leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.inexact))
    return jnp.array([jnp.isnan(leaf).any() for leaf in reals], bool).any()
