"""EM for HPET, PET and NMF (Eqs. 9 to 15).

The posterior of Eq. 9 is never built: each update is a contraction with the ratio of the counts to
the model. The paper's factors are kept as two products, since their updates multiply out the same.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxtrans.core.runtime.kernels import precise
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.eigen.bank import PITCHES
from jaxtrans.models.eigen.data import Data, Frames
from jaxtrans.models.eigen.mixture import (
    Activations,
    Counts,
    Templates,
    Weights,
    contract,
    log_likelihood,
    mean_counts,
    normalised,
    ratio_to,
)
from jaxtrans.models.eigen.model import Model

_TRACE = 1e-10  # of support for every weight, so that a part which explains nothing keeps its own
Allowed = Bool[Array, "frame part key"]  # the keys that may sound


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

    >>> model = eigen.Model(parts=2)
    >>> fit = infer.fit(eigen.em(model, model.prepare("take.wav")), jax.random.key(0), num_steps=5)
    """

    model: Model
    data: Data

    ignored_sites = ("levels",)  # so that decode's latents can be a start

    def init(self, key: PRNGKeyArray, latents: Latents | None = None) -> State:
        """A named instrument starts at its own weights, and a vaguer part at random."""
        model, mixture, keys = self.model, self.model.mixture, jax.random.split(key)
        mixture.check(self.data)
        bank = mixture.bank
        weights = jnp.asarray(bank.first_weights(model.parts))
        vague = np.array([part not in bank.names for part in model.parts])[:, None]
        scatter = jax.random.normal(keys[0], weights.shape) ** 2  # Gamma(1/2): a few dominate
        weights = normalised(weights * jnp.where(vague, scatter, 1))
        templates = mixture.templates(weights)
        if model.prior == "nmf":
            templates = jnp.broadcast_to(bank.basis.mean(axis=0), templates.shape)
        shape = (len(self.data.counts), *templates.shape[:3])
        shares = jax.random.uniform(keys[1], shape, minval=0.5, maxval=1.5)
        activations = (bank.playable(model.parts) * _registers(model))[..., None] * shares
        if latents:
            sites = mixture.to_sites(weights, templates, activations)
            # EM multiplies, and so could never leave a share of zero.
            sites |= {name: jnp.where(x == 0, _TRACE, x) for name, x in latents.items()}
            weights, templates, activations = mixture.from_sites(sites, self.data)
        return State(weights, templates, activations, mean_counts(activations, templates))

    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        weights, templates, activations, mean = state
        frames = self.data.counts, self.data.cells()
        support = contract(
            activations, ratio_to(frames, mean), (0, 0)
        )  # for each entry of the templates
        activations = _update_activations(activations, templates, frames, mean)
        if self.model.prior == "nmf":
            templates = normalised(templates * (support + _TRACE))
        else:
            spectra = (1, 2, 3)
            support = contract(support, self.model.bank.basis, (spectra, spectra))
            weights = normalised(weights * (support + _TRACE))
            templates = self.model.mixture.templates(weights)
        mean = mean_counts(activations, templates)
        objective = log_likelihood(frames, mean).sum()
        return State(weights, templates, activations, mean), Info(objective)

    def latents(self, state: State) -> Latents:
        return self.model.mixture.to_sites(state.weights, state.templates, state.activations)


@precise("steps")
def activate_components(
    templates: Templates, chunk: tuple[Frames, Allowed], steps: int
) -> Activations:
    """With the timbres fixed: the activations that a chunk's mask allows."""
    frames, allowed = chunk

    def advance(_: int, activations: Activations) -> Activations:
        mean = mean_counts(activations, templates)
        return _update_activations(activations, templates, frames, mean)

    first = jnp.repeat(allowed[..., None].astype(frames[0].dtype), templates.shape[2], axis=3)
    return jax.lax.fori_loop(0, steps, advance, first)


@precise("steps")
def activate(
    templates: Templates, chunk: tuple[Counts, Allowed], steps: int
) -> tuple[Float[Array, "frame part key"], Counts]:
    """Those activations by key, and the ratio of the counts to the model."""
    counts, allowed = chunk
    frames = counts, np.ones((len(counts), 1), bool)
    activations = activate_components(templates, (frames, allowed), steps)
    return activations.sum(axis=3), counts / mean_counts(activations, templates)


def _registers(model: Model) -> Float[Array, "part key"]:
    """Three or more parts with no names start in registers of their own, which keeps them apart."""
    search, size = model.search, len(model.parts)
    if any(model.parts) or size < 3:
        return jnp.ones((size, len(PITCHES)))
    centres = search.middle_pitch + search.register_step * (np.arange(size) - (size - 1) / 2)
    return jax.nn.softmax(-0.5 * ((PITCHES - centres[:, None]) / search.register_width) ** 2, 0)


def _update_activations(
    activations: Activations, templates: Templates, frames: Frames, mean: Counts
) -> Activations:
    support = contract(ratio_to(frames, mean), templates, (1, 3))
    shares = normalised(activations * support, axis=(1, 2, 3))
    return shares * (activations > 0) * frames[0].sum(axis=1)[:, None, None, None]
