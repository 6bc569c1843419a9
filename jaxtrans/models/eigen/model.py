"""The generative story: each frame's counts are drawn from a mixture of parts and pitches."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxtrans.models.eigen.em import FLOOR


def ensemble(
    basis: Float[Array, "eigen key component bin"],
    membership: Float[Array, "family eigen"],
    parts: int,
    totals: Float[Array, " frame"],
    counts: Float[Array, "frame bin"] | None = None,
) -> None:
    """Eq. 7, under flat priors. ``membership`` marks each family's eigeninstruments.

    PET has one family. For NMF, each part's own templates are the basis, and are fitted too.
    """
    eigens, keys, components, _ = basis.shape
    with numpyro.plate("parts", parts):
        family = _uniform("family", len(membership))  # P(j | s)
        within = _uniform("within", eigens)  # P_j(k | s), once scaled within each family
    weights = (family / (within @ membership.T)) @ membership * within
    templates = jnp.tensordot(numpyro.deterministic("weights", weights), basis, 1)  # Eq. 6

    with numpyro.plate("frames", len(totals)):
        pitch = _uniform("pitch", keys)  # P(p | t)
        part = _uniform("part", keys, parts)  # P(s | p, t)
        component = _uniform("component", parts, keys, components)  # P(z | s, p, t)
        spectrum = jnp.einsum("tp,tps,tspz,spzf->tf", pitch, part, component, templates)
        mean = numpyro.deterministic("mean", totals[:, None] * spectrum + FLOOR)
        if counts is None:
            numpyro.sample("counts", dist.Poisson(mean).to_event(1))
        else:  # Eq. 10. Magnitudes are not whole numbers, and what falls out of range is lost.
            numpyro.factor("counts", (counts * jnp.log(mean)).sum(axis=1))


def _uniform(name: str, *shape: int) -> Array:
    return numpyro.sample(name, dist.Dirichlet(jnp.ones(shape)).to_event(len(shape) - 1))
