"""Between the program's sites, which are the paper's factors, and the two products that EM keeps.

The ``weights`` are P(j|s) P_j(k|s). The ``activations`` are P(z|s,p,t) P(s|p,t) P(p|t) V(t).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.eigen.bank import Eigeninstruments
from jaxtrans.models.eigen.data import Data, Frames

Counts = Float[AnyArray, "frame bin"]
Weights = Float[AnyArray, "part eigen"]
Templates = Float[AnyArray, "part key component bin"]
Activations = Float[AnyArray, "frame part key component"]

FLOOR = 1e-3  # counts in every cell, so that each has a logarithm
_NOTHING = 1e-15  # a sum below this is shared evenly; its square must fit in float32
_LEAST_SEEN = 1e-6  # of a frame's counts; single precision cannot tell less from none


class PartMixture(NamedTuple):
    """Parts that mix their templates from a bank, unless ``is_free`` leaves them free, as NMF."""

    bank: Eigeninstruments
    parts: tuple[str, ...]
    is_free: bool

    def weights(self, family: Float[AnyArray, "part family"], within: Weights) -> Weights:
        """A named part takes only the eigeninstruments of its own family."""
        membership = jnp.asarray(self.bank.membership)
        scale = contract(family / contract(within, membership.T, 1), membership, 1)
        return normalised(scale * within * (self.bank.first_weights(self.parts) > 0))

    def templates(self, weights: Weights) -> Templates:
        return contract(weights, self.bank.basis, 1)

    def activations(self, totals: Float[AnyArray, " frame"], sites: Latents) -> Activations:
        """A named part plays only within its range."""
        joint = sites["pitch"][:, None] * sites["part"].swapaxes(1, 2)
        shares = normalised(joint * self.bank.playable(self.parts), axis=(1, 2))
        return (totals[:, None, None] * shares)[..., None] * sites["component"]

    def from_sites(self, sites: Latents, data: Data) -> tuple[Weights, Templates, Activations]:
        """Free templates have no weights, and keep those that a fit starts from."""
        activations = self.activations(data.counts.sum(axis=1), sites)
        if self.is_free:
            return jnp.asarray(self.bank.first_weights(self.parts)), sites["templates"], activations
        weights = self.weights(sites["family"], sites["within"])
        return weights, self.templates(weights), activations

    def to_sites(self, weights: Weights, templates: Templates, activations: Activations) -> Latents:
        """No share is quite zero, where a Dirichlet density has no logarithm."""
        by_part = activations.sum(axis=3)
        sites = {
            "pitch": normalised(by_part.sum(axis=1)),
            "part": normalised(by_part.swapaxes(1, 2)),
            "component": normalised(activations),
        }
        if self.is_free:
            sites["templates"] = normalised(templates)
        else:
            membership = jnp.asarray(self.bank.membership)
            sites["family"] = normalised(contract(weights, membership.T, 1))
            within = normalised(membership * (weights[:, None] + 10 * _NOTHING))
            sites["within"] = within.mean(axis=1)
        return {name: jnp.maximum(value, _NOTHING) for name, value in sites.items()}

    def check(self, data: Data) -> None:
        if not isinstance(data, Data):
            raise JaxtransError("data must come from model.prepare or eigen.Data")
        if (bins := self.bank.basis.shape[-1]) != data.counts.shape[1] or not len(data.counts):
            raise JaxtransError(
                f"counts must have some frames of {bins} bins, as the model's basis has, "
                f"but have shape {data.counts.shape}"
            )


def mean_counts(activations: Activations, templates: Templates) -> Counts:
    return contract(activations, templates, 3) + FLOOR


def share_seen(frames: Frames, mean: Counts) -> Float[Array, "frame 1"]:
    """The model's chance that a count of each frame falls in a cell that is observed."""
    counts, observed = frames
    totals = counts.sum(axis=1, keepdims=True)
    unseen = jnp.where(observed, 0, mean - FLOOR).sum(axis=1, keepdims=True)
    return jnp.maximum(1 - unseen / jnp.where(totals > _NOTHING, totals, 1), _LEAST_SEEN)


def log_likelihood(frames: Frames, mean: Counts) -> Float[Array, " frame"]:
    """Eq. 10, given that each count fell in an observed cell. Unobserved counts are zero."""
    scale = share_seen(frames, mean) if frames[1].shape[1] > 1 else 1
    return (frames[0] * jnp.log(mean / scale)).sum(axis=1)


def ratio_to(frames: Frames, mean: Counts) -> Counts:
    """The counts over the model. EM takes an unobserved cell to hold what the model expects."""
    counts, observed = frames
    if observed.shape[1] == 1:
        return counts / mean
    return jnp.where(observed, counts / mean, 1 / share_seen(frames, mean))


def contract(left: AnyArray, right: AnyArray, axes: int | tuple) -> Array:
    """``tensordot`` in full float32, which accelerators give only when asked."""
    return jnp.tensordot(left, right, axes, precision="highest")


def normalised(values: AnyArray, axis: int | tuple[int, ...] = -1) -> Array:
    values = jnp.where(values.sum(axis, keepdims=True) > _NOTHING, values, 1.0)
    return values / values.sum(axis, keepdims=True)
