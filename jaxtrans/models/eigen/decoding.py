"""The search that ``transcribe`` runs: each part's timbre, and then every frame's activations."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxtrans.audio.chunks import Chunk, spread
from jaxtrans.core.runtime.devices import map_batched
from jaxtrans.infer import fit
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.eigen.data import Data
from jaxtrans.models.eigen.em import State, activate_components, em
from jaxtrans.models.eigen.mixture import Activations, Counts, Templates
from jaxtrans.models.eigen.model import Model
from jaxtrans.models.eigen.notes import frames_of, overlapping_chunks


def decode(model: Model, data: Data, *, key: PRNGKeyArray | None = None) -> Latents:
    """The sites that ``transcribe`` finds. By default the ``key`` is that of its seed 0.

    >>> model = eigen.Model(parts=["piano"])
    >>> data = model.prepare("take.wav")
    >>> notes = model.notes(eigen.decode(model, data), data)
    """
    model.mixture.check(data)
    read, num_frames = partial(frames_of, np.asarray(data.counts)), len(data.counts)
    _, fitted = fit_timbres(model, read, num_frames, jax.random.key(0) if key is None else key)
    pieces = overlapping_chunks(num_frames)
    found = fit_activations(model, fitted.templates, map(read, pieces))
    own = [each[chunk.own] for chunk, each in zip(pieces, found, strict=True)]
    return model.mixture.to_sites(fitted.weights, fitted.templates, np.concatenate(own))


def fit_timbres(
    model: Model, read: Callable[[Chunk], Counts], num_frames: int, key: PRNGKeyArray
) -> tuple[Data, State]:
    """Excerpts spread over the frames, padded to one size, and the best of EM's fits to them."""
    search = model.search
    excerpts = spread(num_frames, search.excerpt_frames, search.num_excerpts)
    counts = np.concatenate([read(chunk) for chunk in excerpts])
    sample = Data(np.pad(counts, ((0, search.num_frames - len(counts)), (0, 0))))
    restarts = 1 if set(model.parts) <= set(model.bank.names) else search.num_restarts
    best = fit(em(model, sample), key, search.timbre_steps, num_restarts=restarts, progress=False)
    return sample, jax.device_get(best.state)


def fit_activations(
    model: Model, templates: Templates, pieces: Iterable[Counts]
) -> Iterator[Activations]:
    """With the timbres fixed, each frame is fitted by itself."""
    playable = model.bank.playable(model.parts)
    posed = ((each, np.broadcast_to(playable, (len(each), *playable.shape))) for each in pieces)
    return map_batched(activate_components, templates, posed, model.search.activation_steps)
