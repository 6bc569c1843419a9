"""Run Markov chains, and hand their draws to ArviZ."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrans.core.errors import import_extra, warn
from jaxtrans.core.fields import is_traced
from jaxtrans.infer.convergence import RHAT_LIMIT, rhat_by_name
from jaxtrans.infer.loop import Chain, Schedule, check_counts, run_chains
from jaxtrans.infer.protocol import Algorithm, Latents, check_sites, named_fields

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# ArviZ's own names for the diagnostics that its plots look for.
_ARVIZ_NAMES = {"log_density": "lp", "accept_prob": "acceptance_rate"}
_NUM_CHAINS, _NUM_WARMUP = 4, 200  # unless the user or the algorithm says otherwise


class Run(eqx.Module):
    """The result of ``sample``.

    >>> model = factorization.Model(templates=np.eye(3, 12) + 0.1)
    >>> data, key = factorization.Data(np.full((16, 12), 9.0)), jax.random.key(0)
    >>> run = infer.sample(factorization.gibbs(model, data), key, sites="totals")
    >>> run.draws["totals"].mean(axis=(0, 1))

    Attributes:
        draws: Each site's draws by name, shaped chain by draw. A site that the sampler never
            changes is stored once, and appears here as a read-only NumPy view of that shape.
        info: What the sampler reported at each of those draws, shaped likewise.
        state: Each chain's last state, from which another ``sample`` can resume.
        log_likelihood: For each observed site, that of each point at each draw.
        rhat: The rank-normalised split R-hat of the log density and of each monitored site. For a
            site with many values, it is the figure that 95% of them stay within. It is infinite if
            a draw is NaN, and NaN if there are fewer than four draws.
    """

    draws: Latents
    info: Any
    state: Any
    log_likelihood: dict[str, Float[Array, "... point"]] = eqx.field(default_factory=dict)
    rhat: dict[str, Float[Array, "..."]] = eqx.field(default_factory=dict)

    @property
    def converged(self) -> Any:
        """Whether every ``rhat`` is at most 1.05. It is False if none could be found.

        It is a bool, or an array under ``jit`` and ``vmap``. Chains that agree may still all have
        missed a mode.
        """
        xp = jnp if is_traced(self.rhat) else np
        values: list[Any] = list(self.rhat.values())
        agree = (xp.asarray(values or [np.nan]) <= RHAT_LIMIT).all(axis=0)
        return bool(agree) if isinstance(agree, np.bool_) else agree

    def draw(self, chain: int = 0, index: int = -1) -> Latents:
        """One draw of every site, such as ``model.notes`` takes."""
        return jax.tree.map(lambda each: each[chain, index], self.draws)

    def pooled(self) -> Latents:
        """The draws of all chains on one axis, such as NumPyro's ``Predictive`` takes."""
        return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), self.draws)

    def to_arviz(self) -> Any:
        """The draws as ``posterior``, the info as ``sample_stats``, and the ``log_likelihood``.

        Points that were not observed are left out, and the others keep their numbers as the
        coordinate ``SITE_point``.

        >>> import arviz
        >>> model = factorization.Model(templates=np.eye(3, 12) + 0.1)
        >>> data, key = factorization.Data(np.full((16, 12), 9.0)), jax.random.key(0)
        >>> run = infer.sample(factorization.gibbs(model, data), key, sites="totals")
        >>> arviz.summary(run.to_arviz(), var_names=["totals"])
        """
        arviz = import_extra("arviz", "arviz")
        groups = {"posterior": _flat(self.draws)}
        if stats := _flat(named_fields(self.info, "info")):
            groups["sample_stats"] = {_ARVIZ_NAMES.get(name, name): stats[name] for name in stats}
        labels: dict[str, Any] = {"coords": {}, "dims": {}}
        for name, points in _flat(self.log_likelihood).items():
            observed = np.flatnonzero(points.any(axis=(0, 1)))
            groups.setdefault("log_likelihood", {})[name] = points[..., observed].astype(float)
            labels["coords"][f"{name}_point"], labels["dims"][name] = observed, [f"{name}_point"]
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)

    def plot(
        self,
        axes: "Axes | None" = None,
        *,
        site: str | None = None,
        kind: str | None = None,
        index: Any = (),
    ) -> "Axes":
        """Draw the chains of one site or diagnostic, and return the axes.

        >>> model = factorization.Model(templates=np.eye(3, 12) + 0.1)
        >>> data, key = factorization.Data(np.full((16, 12), 9.0)), jax.random.key(0)
        >>> run = infer.sample(factorization.gibbs(model, data), key, sites="totals")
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
    thinning: int | None = None,
    sites: str | Sequence[str] | None = None,
    state: Any = None,
    init_latents: Latents | Sequence[Latents] | None = None,
    progress: bool | None = None,
    log_likelihood: bool = True,
    check: bool = True,
) -> Run:
    """Run independent chains side by side, spread over the local devices.

    It warns if the chains disagree, and ``run.converged`` is then False.

    >>> model = factorization.Model(templates=np.eye(3, 12) + 0.1)
    >>> data, key = factorization.Data(np.full((16, 12), 9.0)), jax.random.key(0)
    >>> run = infer.sample(factorization.gibbs(model, data), key, sites="totals")
    >>> run.draws["totals"].shape[:2]
    (4, 500)

    Args:
        algorithm: Anything with ``init`` and ``step``.
        key: From ``jax.random.key``. Give a new one when resuming.
        num_chains: By default four, or as many as ``state`` has.
        num_warmup: Steps to discard first; by default the algorithm's own number or 200, and none
            when resuming.
        num_samples: How many draws each chain keeps.
        thinning: How many steps are taken for each draw that is kept; by default the algorithm's
            own number, or 1.
        sites: The sites to keep; by default, all of them.
        state: An earlier run's ``state``, to go on from.
        init_latents: Values of some sites, from which every chain starts. For starts that differ,
            give a list with one for each chain, or give a site a first axis of chains.
        progress: Whether to show a bar; by default, only at a terminal or in a notebook.
        log_likelihood: Whether to keep that of each point, which ``arviz.loo`` needs.
        check: Whether to refuse ``init_latents`` that have no density, and to compare the chains.
            Under ``jit`` or ``vmap`` nothing is refused and there is no warning.
    """
    if num_chains is None:
        num_chains = _NUM_CHAINS if state is None else (*np.shape(jax.tree.leaves(state)[0]), 1)[0]
    if num_warmup is None:
        num_warmup = getattr(algorithm, "default_warmup", _NUM_WARMUP) if state is None else 0
    if thinning is None:
        thinning = getattr(algorithm, "default_thinning", 1)
    check_counts(1, num_chains=num_chains, num_samples=num_samples, thinning=thinning)
    check_counts(0, num_warmup=num_warmup)
    kept = None if sites is None else (sites,) if isinstance(sites, str) else tuple(sites)
    named = getattr(algorithm, "monitored_sites", getattr(algorithm, "summary_sites", None))
    monitored = tuple(named or ()) if check else ()
    chains = run_chains(
        algorithm,
        key,
        Schedule(num_chains, num_warmup, num_samples, thinning, kept, monitored, log_likelihood),
        state=state,
        latents=init_latents,
        check=check,
        progress=progress,
        description="Sampling",
    )
    draws = chains.draws | jax.tree.map(lambda x: _repeated(x, num_samples), chains.fixed)
    draws = {name: draws[name] for name in sorted(draws) if kept is None or name in kept}
    rhat = _rhat(chains, named) if check else {}
    if not is_traced(rhat):
        _warn_of_disagreement({name: float(value) for name, value in rhat.items()})
    return Run(draws, chains.info, chains.state, chains.log_likelihood, rhat)


def _repeated(by_chain: Array, num_samples: int) -> Any:
    """A fixed site in the shape of its draws. Only NumPy can give that shape without copies."""
    shape = (len(by_chain), num_samples, *by_chain.shape[1:])
    if is_traced(by_chain):
        return jnp.broadcast_to(by_chain[:, None], shape)
    values = np.asarray(by_chain)
    return np.broadcast_to(values[0] if (values == values[0]).all() else values[:, None], shape)


def _rhat(chains: Chain, named: Sequence[str] | None) -> dict[str, Array]:
    known = named_fields(chains.info, "info") | chains.draws
    check_sites(named or (), known | chains.fixed)
    names = [*(chains.draws if named is None else named), "log_density"]
    return rhat_by_name(_by_dotted_name({name: known[name] for name in names if name in known}))


def _warn_of_disagreement(rhat: dict[str, float]) -> None:
    if high := sorted((name for name in rhat if rhat[name] > RHAT_LIMIT), key=lambda n: -rhat[n]):
        worst = ", ".join(f"{rhat[name]:.2f} for {name}" for name in high[:3])
        warn(
            f"the chains disagree: R-hat is {worst}, and should be at most {RHAT_LIMIT}; "
            "raise num_warmup and thinning, or go on from state=run.state",
            stacklevel=3,
        )


def _flat(tree: dict[str, Any]) -> dict[str, np.ndarray]:
    return {name: np.asarray(leaf) for name, leaf in _by_dotted_name(tree).items()}


def _by_dotted_name(tree: dict[str, Any]) -> dict[str, Array]:
    """Nested records become names with dots in them. Random keys are no variables to look at."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
        if not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    }
