"""EM for HPET, PET and NMF (Eqs. 9 to 15).

The posterior of Eq. 9 is never built: each update is a contraction with the ratio of the counts to
the model. The paper's factors are kept as two products, since their updates multiply out the same.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrans.core.runtime.kernels import precise
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.eigen import mixture
from jaxtrans.models.eigen.bank import PITCHES
from jaxtrans.models.eigen.mixture import Activations, Templates, Weights, contract, normalised
from jaxtrans.models.eigen.model import Data, Model

Counts = Float[Array, "frame bin"]
_TRACE = 1e-10  # of support for every weight, so that a part which explains nothing keeps its own
# In semitones: where the parts with no names start, how far apart, and how wide each one is.
_MIDDLE_PITCH, _REGISTER_STEP, _REGISTER_WIDTH = 62, 8, 12


class State(NamedTuple):
    """``mean`` follows from the rest, and is kept because two steps need it."""

    weights: Weights
    templates: Templates
    activations: Activations
    mean: Counts


class Info(NamedTuple):
    objective: Float[Array, ""]


class em(eqx.Module):
    """EM from a random start. Its objective is the program's log density, up to a constant.

    >>> fit = infer.fit(eigen.em(model, data), key, num_steps=50, num_restarts=3)
    """

    model: Model
    data: Data

    def init(self, key: PRNGKeyArray, latents: Latents | None = None) -> State:
        """A named instrument starts at its own weights, and a vaguer part at random."""
        model, bank, keys = self.model, self.model.bank, jax.random.split(key)
        mixture.check_data(model, self.data)
        weights = jnp.asarray(bank.first_weights(model.parts))
        vague = np.array([part not in bank.names for part in model.parts])[:, None]
        scatter = jax.random.normal(keys[0], weights.shape) ** 2  # Gamma(1/2): a few dominate
        weights = normalised(weights * jnp.where(vague, scatter, 1))
        templates = mixture.templates_of(model, weights)
        if model.prior == "nmf":
            templates = jnp.broadcast_to(bank.basis.mean(axis=0), templates.shape)
        shape = (len(self.data.counts), *templates.shape[:3])
        shares = jax.random.uniform(keys[1], shape, minval=0.5, maxval=1.5)
        activations = (bank.playable(model.parts) * _registers(model.parts))[..., None] * shares
        if latents:
            sites = mixture.to_sites(model, weights, templates, activations) | latents
            weights, templates, activations = mixture.from_sites(model, self.data, sites)
        return State(weights, templates, activations, mixture.mean_counts(activations, templates))

    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        weights, templates, activations, mean = state
        counts = self.data.counts
        support = contract(activations, counts / mean, (0, 0))  # for each entry of the templates
        activations = _update_activations(activations, templates, counts, mean)
        if self.model.prior == "nmf":
            templates = normalised(templates * (support + _TRACE))
        else:
            spectra = (1, 2, 3)
            support = contract(support, self.model.bank.basis, (spectra, spectra))
            weights = normalised(weights * (support + _TRACE))
            templates = mixture.templates_of(self.model, weights)
        mean = mixture.mean_counts(activations, templates)
        return State(weights, templates, activations, mean), Info(jnp.sum(counts * jnp.log(mean)))

    def latents(self, state: State) -> Latents:
        return mixture.to_sites(self.model, state.weights, state.templates, state.activations)


@precise("steps")
def activate(
    templates: Templates, chunk: tuple[Counts, Float[Array, "frame part key"]], steps: int
) -> tuple[Float[Array, "frame part key"], Counts]:
    """With the timbres fixed: the activations that a chunk's mask allows, and the last ratio."""
    counts, allowed = chunk

    def advance(_: int, activations: Activations) -> Activations:
        mean = mixture.mean_counts(activations, templates)
        return _update_activations(activations, templates, counts, mean)

    first = jnp.repeat(allowed[..., None].astype(counts.dtype), templates.shape[2], axis=3)
    activations = jax.lax.fori_loop(0, steps, advance, first)
    return activations.sum(axis=3), counts / mixture.mean_counts(activations, templates)


def _registers(parts: tuple[str, ...]) -> Float[np.ndarray, "part key"]:
    """Three or more parts with no names start in registers of their own, which keeps them apart."""
    if any(parts) or len(parts) < 3:
        return np.ones((len(parts), len(PITCHES)), np.float32)
    centres = _MIDDLE_PITCH + _REGISTER_STEP * (
        np.arange(len(parts))[:, None] - (len(parts) - 1) / 2
    )
    weights = np.exp(-0.5 * ((PITCHES - centres) / _REGISTER_WIDTH) ** 2)
    return (weights / weights.sum(axis=0)).astype(np.float32)


def _update_activations(
    activations: Activations, templates: Templates, counts: Counts, mean: Counts
) -> Activations:
    shares = normalised(activations * contract(counts / mean, templates, (1, 3)), axis=(1, 2, 3))
    return shares * (activations > 0) * counts.sum(axis=1)[:, None, None, None]
