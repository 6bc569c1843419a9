"""Iterate an algorithm towards an optimum."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrans.core.errors import JaxtransError
from jaxtrans.infer.compiling import over_chains
from jaxtrans.infer.loop import Schedule, check_counts, run_chains
from jaxtrans.infer.protocol import Algorithm, Latents, check_sites, latents_of, objective_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(eqx.Module):
    """The result of ``fit``.

    >>> model = factorization.Model(templates=np.eye(3, 12) + 0.1)
    >>> data, key = factorization.Data(np.full((16, 12), 9.0)), jax.random.key(0)
    >>> fit = infer.fit(factorization.em(model, data), key)
    >>> fit.latents["templates"], fit.objective[-1]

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

    def plot(
        self, axes: "Axes | None" = None, *, site: str | None = None, label: str | None = None
    ) -> "Axes":
        """Draw the objective at each step, or the last value of a ``site``, and return the axes.

        >>> model = factorization.Model(templates=np.eye(3, 12) + 0.1)
        >>> data, key = factorization.Data(np.full((16, 12), 9.0)), jax.random.key(0)
        >>> fit = infer.fit(factorization.em(model, data), key)
        >>> axes = fit.plot(label="EM")
        >>> fit.plot(site="excitations")

        Args:
            axes: Matplotlib axes to draw on; by default, those of a new figure.
            site: A vector is drawn as a line, and a matrix as an image with its first axis across.
            label: The objective's name in a legend, to tell fits on the same axes apart.
        """
        from jaxtrans.core.results.charts import axes_or_new
        from jaxtrans.infer.plots import draw_objective, draw_value

        if site is not None:
            check_sites([site], self.latents)
            draw_value(axes := axes_or_new(axes), self.latents[site], site)
        elif self.objective is None or self.objective.ndim != 1:
            raise JaxtransError("this is not one fit with an objective; give a site to plot")
        else:
            restarts = self.restarts and self.restarts.objective
            draw_objective(axes := axes_or_new(axes), self.objective, restarts, label)
        return axes


def fit(
    algorithm: Algorithm,
    key: PRNGKeyArray,
    num_steps: int = 30,
    *,
    num_restarts: int = 1,
    state: Any = None,
    init_latents: Latents | Sequence[Latents] | None = None,
    progress: bool | None = None,
    check: bool = True,
) -> Fit:
    """Take a number of steps. The function is pure, and runs under ``jit``, ``vmap`` and ``grad``.

    >>> model = factorization.Model()
    >>> data = model.prepare("take.wav")
    >>> fit = infer.fit(factorization.em(model, data), jax.random.key(0), num_steps=30)
    >>> model.notes(fit.latents, data)

    Args:
        algorithm: Anything with ``init`` and ``step``.
        key: From ``jax.random.key``.
        num_steps: How many steps to take.
        num_restarts: How many fits to run side by side, each with its own keys. The result is the
            one whose objective ends highest, or the first if there is no objective.
        state: An earlier fit's ``state``, to go on from.
        init_latents: Values of some sites, to start from. For starts that differ, give a list with
            one for each restart, or give a site a first axis of restarts.
        progress: Whether to show a bar; by default, only at a terminal or in a notebook.
        check: Whether to refuse ``init_latents`` that have no density. Nothing is checked under
            ``jit``, ``vmap`` or ``grad``.
    """
    check_counts(1, num_steps=num_steps, num_restarts=num_restarts)
    chains = run_chains(
        algorithm,
        key,
        Schedule(num_restarts, num_warmup=0, num_records=num_steps, thinning=1, sites=()),
        state=jax.tree.map(lambda x: jnp.broadcast_to(x, (num_restarts, *jnp.shape(x))), state),
        latents=init_latents,
        check=check,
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
