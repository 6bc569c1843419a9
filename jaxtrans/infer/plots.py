"""Pictures of a fit's progress and of a sampler's draws."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.results.charts import draw_image
from jaxtrans.core.results.colours import PALETTE

KINDS = ("trace", "histogram", "mean")
MOST_COMPONENTS = 16  # of a site that is drawn as lines; more would be a tangle
_CHAIN_STYLES = ("-", "--", ":", "-.")
_BINS = 40
_MOST_WHOLE_VALUES = 60  # up to this many, each whole number has a bar of its own


def draw_objective(axes: Axes, best: Any, restarts: Any, label: str | None) -> None:
    """The best restart in full, and the others faintly in the same colour."""
    steps = np.arange(1, len(best) + 1)
    (line,) = axes.plot(steps, best, label=label)
    if restarts is not None:
        axes.plot(steps, np.transpose(restarts), color=line.get_color(), alpha=0.3, linewidth=0.8)
    axes.set(xlabel="step", ylabel="objective")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if label:
        axes.legend(frameon=False)


def draw_value(axes: Axes, value: Any, name: str) -> None:
    """A vector as a line, and a matrix as an image. Any further axes are merged with the second."""
    value = np.atleast_1d(value)
    if value.ndim == 1:
        axes.plot(value, marker=".")
        axes.set(xlabel="index", ylabel=name)
    else:
        draw_image(axes, value.reshape(len(value), -1), name)
        axes.set(xlabel="first axis", ylabel="second axis")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))


def draw_site(axes: Axes, draws: Any, name: str, kind: str | None) -> None:
    """``draws`` are shaped chain by draw by anything."""
    draws = np.asarray(draws)
    flat = draws.reshape(*draws.shape[:2], -1)
    small = flat.shape[2] <= MOST_COMPONENTS
    kind = kind or ("trace" if small else "mean")
    if kind not in KINDS:
        raise JaxtransError(f"there is no kind of plot {kind!r}; choose from {', '.join(KINDS)}")
    if kind == "mean":
        draw_value(axes, draws.mean(axis=(0, 1), dtype=float), f"mean of {name}")
    elif not small:
        raise JaxtransError(
            f"{name} has {flat.shape[2]} values, too many for a {kind}; choose some with index="
        )
    else:
        (_draw_traces if kind == "trace" else _draw_histograms)(axes, flat, name)


def _draw_traces(axes: Axes, draws: np.ndarray, name: str) -> None:
    """Colour tells chains apart. If there are several components it tells those apart instead."""
    chains, _, components = draws.shape
    for chain, component in np.ndindex(chains, components):
        axes.plot(
            draws[chain, :, component],
            color=PALETTE[(chain if components == 1 else component) % len(PALETTE)],
            linestyle="-" if components == 1 else _CHAIN_STYLES[chain % len(_CHAIN_STYLES)],
            linewidth=0.8,
            alpha=0.8,
        )
    axes.set(xlabel="draw", ylabel=name)


def _draw_histograms(axes: Axes, draws: np.ndarray, name: str) -> None:
    """The chains are pooled, and each component has its own colour."""
    finite = draws[np.isfinite(draws)].astype(float)
    whole = finite.size and np.all(finite % 1 == 0) and np.ptp(finite) < _MOST_WHOLE_VALUES
    for component, values in enumerate(draws.reshape(-1, draws.shape[2]).T.astype(float)):
        kept = values[np.isfinite(values)]
        axes.hist(
            kept,
            np.arange(finite.min() - 1.5, finite.max() + 2).tolist() if whole else _BINS,
            weights=np.full(len(kept), 1 / len(values)),
            rwidth=0.8 if whole else 1.0,
            color=PALETTE[component % len(PALETTE)],
            alpha=0.8,
        )
    if whole:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=name, ylabel="share of draws")
