"""The search that ``transcribe`` runs: each part's timbre, and then every frame's activations."""

from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxtrans.audio.chunks import Chunk, spread
from jaxtrans.core.masks import extended
from jaxtrans.core.runtime.devices import map_batched
from jaxtrans.infer import fit
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.eigen.data import Data, Frames
from jaxtrans.models.eigen.em import State, activate_components, em
from jaxtrans.models.eigen.mixture import Activations, Templates
from jaxtrans.models.eigen.model import Model, note_reader
from jaxtrans.models.eigen.notes import overlapping_chunks


def decode(model: Model, data: Data, *, key: PRNGKeyArray | None = None) -> Latents:
    """The sites that ``transcribe`` finds. By default the ``key`` is that of its seed 0.

    With them come the ``levels`` of each part's usual note, from the fit of the timbres.

    >>> model = eigen.Model(parts=["piano"])
    >>> data = model.prepare("take.wav")
    >>> notes = model.notes(eigen.decode(model, data), data)
    """
    model.mixture.check(data)
    key = jax.random.key(0) if key is None else key
    sample, fitted = fit_timbres(model, data.excerpt, data.num_frames, key)
    pieces = overlapping_chunks(len(data.counts))
    found = fit_activations(model, fitted.templates, map(data.excerpt, pieces))
    own = [each[chunk.own] for chunk, each in zip(pieces, found, strict=True)]
    sites = model.mixture.to_sites(fitted.weights, fitted.templates, np.concatenate(own))
    return sites | {
        "levels": note_reader(model, sample, fitted.templates, fitted.activations).levels
    }


def fit_timbres(
    model: Model, read: Callable[[Chunk], Frames], num_frames: int, key: PRNGKeyArray
) -> tuple[Data, State]:
    """Excerpts spread over the frames, padded to one size, and the best of EM's fits to them."""
    search = model.search
    excerpts = spread(num_frames, search.excerpt_frames, search.num_excerpts)
    joined = map(np.concatenate, zip(*map(read, excerpts), strict=True))
    counts, observed = (extended(each, search.num_frames) for each in joined)
    sample = Data(counts, observed=observed if observed.shape[1] > 1 else observed[:, 0])
    restarts = 1 if set(model.parts) <= set(model.bank.names) else search.num_restarts
    best = fit(em(model, sample), key, search.timbre_steps, num_restarts=restarts, progress=False)
    return sample, jax.device_get(best.state)


def fit_activations(
    model: Model, templates: Templates, pieces: Iterable[Frames]
) -> Iterator[Activations]:
    """With the timbres fixed, each frame is fitted by itself."""
    playable = model.bank.playable(model.parts)
    posed = ((each, np.broadcast_to(playable, (len(each[0]), *playable.shape))) for each in pieces)
    return map_batched(activate_components, templates, posed, model.search.activation_steps)
