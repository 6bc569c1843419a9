"""Between the program's sites, which are the paper's factors, and the two products that EM keeps.

The ``weights`` are P(j|s) P_j(k|s). The ``activations`` are P(z|s,p,t) P(s|p,t) P(p|t) V(t).
"""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrans.core.errors import JaxtransError
from jaxtrans.infer.protocol import Latents

if TYPE_CHECKING:
    from jaxtrans.models.eigen.model import Data, Model

Weights = Float[Array, "part eigen"]
Templates = Float[Array, "part key component bin"]
Activations = Float[Array, "frame part key component"]

FLOOR = 1e-3  # counts in every cell
_NOTHING = 1e-15  # a sum below this is shared evenly; its square must fit in float32


def weights_of(model: "Model", family: Float[Array, "part family"], within: Weights) -> Weights:
    """A named part takes only the eigeninstruments of its own family."""
    bank = model.bank
    membership = jnp.asarray(bank.membership)
    scale = contract(family / contract(within, membership.T, 1), membership, 1)
    return normalised(scale * within * (bank.first_weights(model.parts) > 0))


def templates_of(model: "Model", weights: Weights) -> Templates:
    return contract(weights, model.bank.basis, 1)


def activations_of(
    model: "Model",
    totals: Float[Array, " frame"],
    pitch: Float[Array, "frame key"],
    part: Float[Array, "frame key part"],
    component: Activations,
) -> Activations:
    """A named part plays only within its range."""
    joint = pitch[:, None] * part.swapaxes(1, 2) * model.bank.playable(model.parts)
    return (totals[:, None, None] * normalised(joint, axis=(1, 2)))[..., None] * component


def mean_counts(activations: Activations, templates: Templates) -> Float[Array, "frame bin"]:
    return contract(activations, templates, 3) + FLOOR


def from_sites(
    model: "Model", data: "Data", sites: Latents
) -> tuple[Weights, Templates, Activations]:
    """Under ``nmf`` the weights play no part, and are those that a fit starts from."""
    frames = (sites[name] for name in ("pitch", "part", "component"))
    activations = activations_of(model, data.counts.sum(axis=1), *frames)
    if model.prior == "nmf":
        return jnp.asarray(model.bank.first_weights(model.parts)), sites["templates"], activations
    weights = weights_of(model, sites["family"], sites["within"])
    return weights, templates_of(model, weights), activations


def to_sites(
    model: "Model", weights: Weights, templates: Templates, activations: Activations
) -> Latents:
    """No share is quite zero, where a Dirichlet density has no logarithm."""
    by_part = activations.sum(axis=3)
    sites = {
        "pitch": normalised(by_part.sum(axis=1)),
        "part": normalised(by_part.swapaxes(1, 2)),
        "component": normalised(activations),
    }
    if model.prior == "nmf":
        sites["templates"] = normalised(templates)
    else:
        membership = jnp.asarray(model.bank.membership)
        sites["family"] = normalised(contract(weights, membership.T, 1))
        sites["within"] = normalised(membership * (weights[:, None] + 10 * _NOTHING)).mean(axis=1)
    return {name: jnp.maximum(value, _NOTHING) for name, value in sites.items()}


def check_data(model: "Model", data: "Data") -> None:
    if not hasattr(data, "counts"):
        raise JaxtransError("data must come from model.prepare or eigen.Data")
    if (bins := model.bank.basis.shape[-1]) != data.counts.shape[1] or not len(data.counts):
        raise JaxtransError(
            f"counts must have some frames of {bins} bins, as the model's basis has, "
            f"but have shape {data.counts.shape}"
        )


def contract(left: Array, right: Array, axes: int | tuple) -> Array:
    """``tensordot`` in full float32, which accelerators give only when asked."""
    return jnp.tensordot(left, right, axes, precision="highest")


def normalised(values: Array, axis: int | tuple[int, ...] = -1) -> Array:
    values = jnp.where(values.sum(axis, keepdims=True) > _NOTHING, values, 1.0)
    return values / values.sum(axis, keepdims=True)
