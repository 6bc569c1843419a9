"""The sampling that ``transcribe`` and ``chord`` run."""

from collections.abc import Iterable, Iterator
from itertools import tee

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxtrans import infer
from jaxtrans.core.runtime.devices import map_batched
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.gabor.data import Data
from jaxtrans.models.gabor.decode.segments import Draws, Segment, SegmentedAudio
from jaxtrans.models.gabor.likelihood.bands import RATE_HZ
from jaxtrans.models.gabor.model import Model
from jaxtrans.models.gabor.sampling.sampler import Tempering, check_arguments
from jaxtrans.models.gabor.sampling.target import Observations, Target, observations


def decode(model: Model, data: Data, *, key: PRNGKeyArray | None = None) -> Latents:
    """The draws from which ``transcribe`` reads its notes. By default ``key`` is that of seed 0.

    The audio is cut at its onsets. Each site, and ``log_density``, is shaped segment by chain by
    draw, and ``span`` has each segment's first sample and the one after its last.

    >>> model = gabor.Model(places=2, most_partials=8)
    >>> data = model.prepare("take.wav")
    >>> notes = model.notes(gabor.decode(model, data), data)
    """
    check_arguments(model, data)
    piece, rules = SegmentedAudio.of(data), model.segmentation
    segments = piece.segments(rules, piece.spans(rules))
    found = list(sample_segments(model, segments, jax.random.key(0) if key is None else key))
    spans = np.array([(segment.start, segment.stop) for segment, _ in found], int).reshape(-1, 2)
    names = found[0][1] if found else ()
    return {"span": spans} | {name: np.stack([each[name] for _, each in found]) for name in names}


def sample_segments(
    model: Model, segments: Iterable[Segment], key: PRNGKeyArray
) -> Iterator[tuple[Segment, Draws]]:
    """A segment's key is made of two words: one from ``key``, and its first sample."""
    word = np.bitwise_xor.reduce(np.asarray(jax.random.key_data(key)))
    longest = round(model.segmentation.longest_s * RATE_HZ)
    ahead, behind = tee(segments)
    items = (
        (np.array([word, each.start], np.uint32), observations(model, each.data, longest))
        for each in ahead
    )
    searching = model.for_kernels().replace(search=model.search.for_segments())
    return zip(behind, map_batched(_sample_segment, searching, items), strict=True)


def sample_chord(model: Model, heard: Observations, key: PRNGKeyArray) -> dict[str, Array]:
    """The draws of the sites and of the sampler's info, as ``model.search`` says to take them."""
    search = model.search
    run = infer.sample(
        Tempering(Target.of(model, *heard), search.inverse_temperatures, search.num_sweeps),
        key,
        num_chains=search.num_chains,
        num_warmup=search.num_warmup,
        num_samples=search.num_draws,
        log_likelihood=False,
        check=False,
    )
    return run.draws | run.info._asdict()


@jax.jit
def _sample_segment(
    model: Model, item: tuple[UInt32[Array, " 2"], Observations]
) -> dict[str, Array]:
    words, heard = item
    return sample_chord(model, heard, jax.random.wrap_key_data(words, impl="threefry2x32"))
