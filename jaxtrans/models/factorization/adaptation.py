"""Adapt the templates to a recording, on a few chunks of it."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.runtime.devices import map_batched
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.infer import fit, sample
from jaxtrans.models.factorization import search
from jaxtrans.models.factorization.constants import NUM_NOISE_BANDS
from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.em import em
from jaxtrans.models.factorization.gibbs import gibbs
from jaxtrans.models.factorization.likelihoods import Spectrogram
from jaxtrans.models.factorization.model import Model
from jaxtrans.models.factorization.parameters import factor_problem
from jaxtrans.models.factorization.variational import vb
from jaxtrans.priors.templates import normalised

INFERENCES = ("em", "vb", "gibbs")
_STEPS = 5  # more would let the templates absorb the mistakes of the first search
_GIBBS: dict[str, Any] = {"num_chains": 2, "num_warmup": 1, "num_samples": 3}  # from the mode


def adapted(model: Model, chunks: Sequence[Spectrogram], inference: str, seed: int) -> Model:
    """One round of generalised EM over the roll and the templates, whose prior is the model's."""
    if inference == "gibbs":  # its steps cost far more
        chunks = [chunks[len(chunks) // 2]]
    each = map_batched(search.search_kernel, search.shared(model), chunks, model.observation)
    found = jax.tree.map(lambda *parts: np.concatenate([np.atleast_1d(a) for a in parts]), *each)
    data = search.restrict(model, Data(np.concatenate(chunks)), found)
    if data.linked is not None:
        unbroken = np.arange(len(data.magnitudes)) % len(chunks[0]) > 0  # the chunks lie apart
        data = data.replace(linked=data.linked & unbroken[:, None])
    return with_sources(model, fit_templates(model, data, jax.random.key(seed), inference, _STEPS))


def with_sources(model: Model, sources: Float[AnyArray, "source_or_band bin"]) -> Model:
    """The model with the site ``templates`` as its own, less the noise bands and at unit sum."""
    templates = np.asarray(sources)[:-NUM_NOISE_BANDS].reshape(model.templates.shape)
    return model.replace(templates=normalised(templates))


@precise("inference", "num_steps")
def fit_templates(
    model: Model, data: Data, key: PRNGKeyArray, inference: str, num_steps: int
) -> Float[Array, "source_or_band bin"]:
    """Every fit starts at the centres of the priors, and so only ``gibbs`` depends on the key."""
    centres = {"excitations": factor_problem(model, data).priors.excitations}
    algorithm = vb(model, data) if inference == "vb" else em(model, data, overshoot=0.0)
    latents = fit(algorithm, key, num_steps, init_latents=centres).latents
    if inference != "gibbs":
        return latents["templates"]
    plain = gibbs(model, data, overrelaxation=0.0)  # so few draws would still swing from the start
    run = sample(plain, key, sites="templates", init_latents=latents, **_GIBBS)
    return jnp.mean(run.draws["templates"], axis=(0, 1))
