"""EM for HPET, PET and NMF (Eqs. 9 to 15).

The posterior of Eq. 9 is never built: each update is a contraction with the ratio of the counts to
the model. The paper's factors are kept as two products, since their updates multiply out the same.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.kernels import precise

FLOOR = 1e-3


class Fit(NamedTuple):
    """``weights`` are P(j|s) P_j(k|s). ``activations`` are P(z|s,p,t) P(s|p,t) P(p|t) V(t)."""

    basis: Float[AnyArray, "eigen key component bin"]
    weights: Float[AnyArray, "part eigen"]
    activations: Float[AnyArray, "frame part key component"]

    @property
    def templates(self) -> Float[Array, "part key component bin"]:
        return jnp.tensordot(self.weights, self.basis, 1)


def step(fit: Fit, counts: Float[Array, "frame bin"], free: str) -> tuple[Fit, Float[Array, ""]]:
    """``free`` is ``weights``, ``basis`` (NMF) or empty. Also gives the log likelihood before."""
    templates = fit.templates
    mean = jnp.tensordot(fit.activations, templates, 3) + FLOOR
    ratio = counts / mean
    activations = fit.activations * jnp.tensordot(ratio, templates, (1, 3))
    scale = counts.sum(axis=1) / (activations.sum(axis=(1, 2, 3)) + 1e-20)
    after = fit._replace(activations=activations * scale[:, None, None, None])
    pull = jnp.tensordot(fit.activations, ratio, (0, 0))
    if free == "weights":
        shares = jnp.tensordot(pull, fit.basis, ((1, 2, 3), (1, 2, 3)))
        after = after._replace(weights=_normalised(fit.weights * (shares + 1e-10)))
    elif free == "basis":
        shares = jnp.tensordot(fit.weights.T, pull, 1)
        after = after._replace(basis=_normalised(fit.basis * (shares + 1e-10)))
    return after, jnp.vdot(counts, jnp.log(mean))


@precise("free", "steps")
def best_fit(starts: Fit, counts: Float[Array, "frame bin"], free: str, steps: int) -> Fit:
    """The best of several restarts, along the first axis of the weights and the activations."""

    def one(weights: Array, activations: Array) -> tuple[Fit, Array]:
        first = Fit(starts.basis, weights, activations)
        return jax.lax.scan(lambda fit, _: step(fit, counts, free), first, length=steps)

    fits, likelihoods = jax.vmap(one)(starts.weights, starts.activations)
    return jax.tree.map(lambda each: each[likelihoods[:, -1].argmax()], fits)


@precise("steps")
def activate(
    templates: Float[Array, "part key component bin"],
    chunk: tuple[Float[Array, "frame bin"], Float[Array, "frame part key"]],
    steps: int,
) -> tuple[Float[Array, "frame part key"], Float[Array, "frame bin"]]:
    """With the timbres fixed: the activations that a chunk's mask allows, and the last ratio."""
    counts, allowed = chunk
    first = jnp.repeat(allowed[..., None].astype(counts.dtype), templates.shape[2], axis=3)

    def advance(activations: Array, _: None) -> tuple[Array, None]:
        fit = Fit(templates, jnp.eye(len(templates)), activations)
        return step(fit, counts, "")[0].activations, None

    activations = jax.lax.scan(advance, first, length=steps)[0]
    return activations.sum(axis=3), counts / (jnp.tensordot(activations, templates, 3) + FLOOR)


def _normalised(values: Array) -> Array:
    return values / (values.sum(axis=-1, keepdims=True) + 1e-30)
