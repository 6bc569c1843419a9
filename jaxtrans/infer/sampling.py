"""Run Markov chains, and hand their draws to ArviZ."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxtrans.core.errors import import_extra
from jaxtrans.infer.loop import Schedule, check_counts, run_chains
from jaxtrans.infer.protocol import Algorithm, Latents, check_sites, named_fields

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# ArviZ's own names for the diagnostics that its plots look for.
_ARVIZ_NAMES = {"log_density": "lp", "accept_prob": "acceptance_rate"}


class Run(eqx.Module):
    """The result of ``sample``.

    >>> run = infer.sample(factorization.gibbs(model, data), key, sites="totals")
    >>> run.draws["totals"].mean(axis=(0, 1))

    Attributes:
        draws: Each site's draws by name, shaped chain by draw.
        info: What the sampler reported at each of those draws, shaped likewise.
        state: Each chain's last state, from which another ``sample`` can resume.
    """

    draws: Latents
    info: Any
    state: Any

    def draw(self, chain: int = 0, index: int = -1) -> Latents:
        """One draw of every site, such as ``model.notes`` takes."""
        return jax.tree.map(lambda each: each[chain, index], self.draws)

    def pooled(self) -> Latents:
        """The draws of all chains on one axis, such as NumPyro's ``Predictive`` takes."""
        return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), self.draws)

    def to_arviz(self) -> Any:
        """The draws as ``posterior``, and the info as ``sample_stats``.

        >>> arviz.summary(run.to_arviz(), var_names=["count"])
        """
        arviz = import_extra("arviz", "arviz")
        groups = {"posterior": _flat(self.draws)}
        if stats := _flat(named_fields(self.info, "info")):
            groups["sample_stats"] = {_ARVIZ_NAMES.get(name, name): stats[name] for name in stats}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups)

    def plot(
        self,
        axes: "Axes | None" = None,
        *,
        site: str | None = None,
        kind: str | None = None,
        index: Any = (),
    ) -> "Axes":
        """Draw the chains of one site or diagnostic, and return the axes.

        >>> run.plot()  # the log density, with a line for each chain
        >>> run.plot(site="totals", index=0, kind="histogram")

        Args:
            axes: Matplotlib axes to draw on; by default, those of a new figure.
            site: A name from ``draws`` or ``info``; by default ``log_density``, or the first site.
            kind: ``trace``, ``histogram``, or ``mean`` for the posterior mean as a line or an
                image. By default a site of up to 16 values has a trace, and a larger one its mean.
            index: Which of the site's values to draw, such as ``0`` or ``numpy.s_[:, 3]``.
        """
        from jaxtrans.core.results.charts import axes_or_new
        from jaxtrans.infer.plots import draw_site

        known = _flat(named_fields(self.info, "info")) | (sites := _flat(self.draws))
        site = site or ("log_density" if "log_density" in known else next(iter(sites), ""))
        check_sites([site], known)
        chosen = known[site][:, :, *np.index_exp[index]]
        draw_site(axes := axes_or_new(axes), chosen, site, kind)
        return axes


def sample(
    algorithm: Algorithm,
    key: PRNGKeyArray,
    *,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int = 500,
    thinning: int = 1,
    sites: str | Sequence[str] | None = None,
    state: Any = None,
    init_latents: Latents | None = None,
    progress: bool | None = None,
) -> Run:
    """Run independent chains side by side, spread over the local devices.

    >>> run = infer.sample(factorization.gibbs(model, data), jax.random.key(0), sites=["roll"])
    >>> run.draws["roll"].shape[:2]
    (4, 500)

    Args:
        algorithm: Anything with ``init`` and ``step``.
        key: From ``jax.random.key``. Give a new one when resuming.
        num_chains: By default four, or as many as ``state`` has.
        num_warmup: Steps to discard first; by default 200, or none when resuming.
        num_samples: How many draws each chain keeps.
        thinning: How many steps are taken for each draw that is kept.
        sites: The sites to keep; by default, all of them.
        state: An earlier run's ``state``, to go on from.
        init_latents: Values of some sites, from which every chain starts.
        progress: Whether to show a bar; by default, only at a terminal or in a notebook.
    """
    if num_chains is None:
        num_chains = 4 if state is None else (*np.shape(jax.tree.leaves(state)[0]), 1)[0]
    if num_warmup is None:
        num_warmup = 200 if state is None else 0
    check_counts(1, num_chains=num_chains, num_samples=num_samples, thinning=thinning)
    check_counts(0, num_warmup=num_warmup)
    kept = None if sites is None else (sites,) if isinstance(sites, str) else tuple(sites)
    chains = run_chains(
        algorithm,
        key,
        Schedule(num_warmup, num_samples, thinning, kept),
        num_chains,
        state=state,
        latents=init_latents,
        progress=progress,
        description="Sampling",
    )
    return Run(chains.draws, chains.info, chains.state)


def _flat(tree: dict[str, Any]) -> dict[str, np.ndarray]:
    """Nested records become names with dots in them. Random keys are no variables to plot."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
        if not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    }
