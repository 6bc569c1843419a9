"""Iterate an algorithm towards an optimum."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrans.infer.compiling import over_chains
from jaxtrans.infer.loop import Schedule, check_counts, run_chains
from jaxtrans.infer.protocol import Algorithm, Latents, latents_of, objective_of


class Fit(eqx.Module):
    """The result of ``fit``.

    Attributes:
        latents: The last value of each site, by name.
        objective: Its value after each step, or None if the algorithm reports none.
        state: The last state, from which another ``fit`` can resume.
        info: What each step reported, with steps on the first axis.
        restarts: If there were several, a ``Fit`` with all of them on the first axis.
    """

    latents: Latents
    objective: Float[Array, "*restart step"] | None
    state: Any
    info: Any
    restarts: "Fit | None" = None


def fit(
    algorithm: Algorithm,
    key: PRNGKeyArray,
    num_steps: int = 30,
    *,
    num_restarts: int = 1,
    state: Any = None,
    init_latents: Latents | None = None,
    progress: bool | None = None,
) -> Fit:
    """Take a number of steps. The function is pure, and runs under ``jit``, ``vmap`` and ``grad``.

    >>> fit = infer.fit(factorization.em(model, data), jax.random.key(0), num_steps=30)
    >>> model.notes(fit.latents, data)

    Args:
        algorithm: Anything with ``init`` and ``step``.
        key: From ``jax.random.key``.
        num_steps: How many steps to take.
        num_restarts: How many fits to run side by side, each with its own keys. The result is the
            one whose objective ends highest, or the first if there is no objective.
        state: An earlier fit's ``state``, to go on from.
        init_latents: Values of some sites, to start from.
        progress: Whether to show a bar; by default, only at a terminal or in a notebook.
    """
    check_counts(1, num_steps=num_steps, num_restarts=num_restarts)
    chains = run_chains(
        algorithm,
        key,
        Schedule(num_warmup=0, num_records=num_steps, thinning=1, sites=()),
        num_restarts,
        state=jax.tree.map(lambda x: jnp.broadcast_to(x, (num_restarts, *jnp.shape(x))), state),
        latents=init_latents,
        progress=progress,
        description="Fitting",
    )
    latents = over_chains(_latents, algorithm, None, num_restarts)(None, chains.state)
    objective = objective_of(chains.info)
    if objective is not None and objective.ndim != 2:
        objective = None  # an info that is a bare array, but not one number a step
    every = Fit(latents, objective, chains.state, chains.info)
    best: Any = 0
    if objective is not None and num_restarts > 1:
        best = jnp.argmax(jnp.nan_to_num(objective[:, -1], nan=-jnp.inf))
    one = jax.tree.map(lambda each: each[best], every)
    return Fit(one.latents, one.objective, one.state, one.info, every if num_restarts > 1 else None)


def _latents(algorithm: Algorithm, _settings: None, _shared: None, state: Any) -> Latents:
    return latents_of(algorithm, state)
