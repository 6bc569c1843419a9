"""From a spectrogram of any length to a roll: adapt the templates, then search chunk by chunk."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import tee

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxtrans.audio.chunks import Chunk, chunks, spread
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.core.runtime.devices import map_batched
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.core.runtime.progress import track
from jaxtrans.infer import fit, sample
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.factorization import notes, problems
from jaxtrans.models.factorization.constants import HOP_S
from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.factors.em import em
from jaxtrans.models.factorization.factors.gibbs import gibbs
from jaxtrans.models.factorization.factors.variational import vb
from jaxtrans.models.factorization.model import Model, read_notes
from jaxtrans.models.factorization.roll import search
from jaxtrans.models.factorization.roll.gibbs import roll_gibbs
from jaxtrans.models.factorization.settings import TemplateAdaptation

CHUNK_FRAMES, MARGIN_FRAMES = 384, 32
_DRAWS_ONLY: dict = {"progress": False, "check": False, "log_likelihood": False}
ReadChunk = Callable[[Chunk], Data]


def decode(model: Model, data: Data, *, key: PRNGKeyArray | None = None) -> Latents:
    """What ``transcribe`` infers from the data's spectrogram. The key moves only ``note_prob``,
    unless the templates adapt by ``gibbs``.

    >>> model = factorization.Model()
    >>> data = model.prepare("take.wav")
    >>> notes = model.notes(factorization.decode(model, data), data)

    Returns:
        The adapted ``templates``, and by frame and key the best ``roll``, the chance that the key
        is ``sounding``, and the chance ``note_prob`` that a note starts in or beside the frame.
    """
    problems.check_data(model, data)

    def read(chunk: Chunk) -> Data:
        frames = np.clip(chunk.start + np.arange(chunk.size), 0, data.length - 1)
        observed = None if data.observed is None else np.asarray(data.observed)[frames]
        return Data(np.asarray(data.magnitudes, np.float32)[frames], observed=observed)

    key = jax.random.key(0) if key is None else key
    return decode_chunks(model, read, data.length, key)


def decode_chunks(
    model: Model, read: ReadChunk, num_frames: int, key: PRNGKeyArray, num_samples: int = 0
) -> Latents:
    """``decode`` for a spectrogram that is never whole in memory. Silence lies around it."""

    def in_silence(chunk: Chunk) -> Data:
        data, frames = read(chunk), chunk.start + np.arange(chunk.size)
        outside = (frames < 0) | (frames >= num_frames)
        observed = None if data.observed is None else (data.observed.T | outside).T
        return Data(np.asarray(data.magnitudes) * ~outside[:, None], observed=observed)

    if model.adaptation.steps and not callable(model.likelihood):  # adapting needs conjugacy
        count = 1 if model.adaptation.inference == "gibbs" else model.adaptation.chunks
        model = _adapted(model, [*map(in_silence, spread(num_frames, CHUNK_FRAMES, count))], key)
    pieces = chunks(num_frames, CHUNK_FRAMES, MARGIN_FRAMES)
    keys = (np.asarray(jax.random.key_data(jax.random.fold_in(key, c.first))) for c in pieces)
    decoded = _decode_each(model, keys, map(in_silence, pieces), num_samples)
    own = [
        {name: array[chunk.own] for name, array in latents.items()}
        for chunk, latents in zip(track(pieces, "Transcribing"), decoded, strict=True)
    ]
    whole = {name: np.concatenate([each[name] for each in own]) for name in own[0]}
    return whole | {"templates": np.asarray(model.templates)}


def with_samples(model: Model, found: Transcription, latents: Latents) -> Transcription:
    """With the notes of the drawn rolls, and their summaries by chain and draw for diagnostics."""
    rolls, strokes = (latents[name].swapaxes(0, 1) for name in ("drawn_rolls", "drawn_strokes"))
    timing = latents["note_prob"], HOP_S, found.duration_s
    samples = [
        read_notes(model, notes.spans(struck, roll, model.note_rules), roll, *timing)
        for roll, struck in zip(rolls, strokes, strict=True)
    ]
    chains = min(model.sampling.chains, len(samples))
    sums = np.array([(len(draw), sum(note.duration_s for note in draw)) for draw in samples])
    count, seconds = sums[: len(sums) // chains * chains].reshape(-1, chains, 2).T
    summaries = {"draws.count": count, "draws.sounding_s": seconds}
    return replace(found, samples=samples, posterior={**found.posterior, **summaries})


@precise("settings")
def fit_templates(
    model: Model, data: Data, key: PRNGKeyArray, settings: TemplateAdaptation
) -> Float[Array, "source_or_band bin"]:
    """Every fit starts at the centres of the priors, and so only ``gibbs`` depends on the key."""
    centres = {"excitations": problems.factor_problem(model, data).priors.excitations}
    algorithm = vb(model, data) if settings.inference == "vb" else em(model, data, overshoot=0.0)
    latents = fit(algorithm, key, settings.steps, init_latents=centres, check=False).latents
    if settings.inference != "gibbs":
        return latents["templates"]
    sampler = gibbs(model, data, overrelaxation=0.0, leapfrog_steps=0)  # to stay near the mode
    sizes: dict = {"num_chains": 2, "num_warmup": 1, "num_samples": settings.draws}
    run = sample(sampler, key, sites="templates", init_latents=latents, **sizes, **_DRAWS_ONLY)
    return run.draws["templates"].mean(axis=(0, 1))


def _adapted(model: Model, pieces: list[Data], key: PRNGKeyArray) -> Model:
    """One round of generalised EM over the roll and the templates, whose prior is the model's."""
    data, found = jax.tree.map(
        lambda *each: np.concatenate(each) if np.ndim(each[0]) else each[0],
        *zip(pieces, search.search_each(model, pieces), strict=True),
    )
    data = search.restrict(model, data, found)
    if data.linked is not None:
        unbroken = np.arange(len(data.magnitudes)) % CHUNK_FRAMES > 0  # the chunks lie apart
        data = data.replace(linked=data.linked & unbroken[:, None])
    sources = fit_templates(model, data, key, model.adaptation)
    return model.replace(templates=problems.key_templates(model, sources))


def _decode_each(
    model: Model, keys: Iterator[np.ndarray], pieces: Iterator[Data], num_samples: int
) -> Iterator[Latents]:
    searched, kept = tee(pieces)
    ahead, behind = tee(
        (key, data.replace(noise=found.noise, blend=found.blend), found)
        for key, data, found in zip(keys, kept, search.search_each(model, searched), strict=True)
    )
    rules = model.note_rules
    for nearby, (key, data, found) in zip(map_batched(_nearby, model, ahead), behind, strict=True):
        best, *near = (notes.bridged(np.asarray(r), data.observed) for r in (found.roll, *nearby))
        note_prob = np.mean([notes.note_prob(each, rules) for each in (best, *near)], axis=0)
        latents = {
            "roll": best.astype(np.uint8),
            "sounding": np.asarray(found.sounding, np.float16),
        }
        if num_samples:
            rng, rolls = np.random.default_rng(key), _drawn_rolls(model, data, key, num_samples)
            strokes = np.stack([notes.draw_strokes(rng, roll, rules) for roll in rolls], axis=1)
            latents |= {"drawn_rolls": np.stack(rolls, axis=1), "drawn_strokes": strokes}
        yield latents | {"note_prob": note_prob.astype(np.float16)}


@precise()
def _nearby(
    model: Model, item: tuple[UInt32[Array, " word"], Data, search.RollFit]
) -> Int[Array, "draw frame key"]:
    """A few sweeps from the best roll, over the keys that sound in it."""
    key, data, found = item
    sampler = roll_gibbs(model, data, keys=found.roll.any(axis=0))

    def sweep(roll: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        return (sampler.step(key, roll)[0],) * 2

    keys = jax.random.split(key, model.sampling.confidence_sweeps)
    return jax.lax.scan(sweep, sampler.init(key, found.latents), keys)[1]


def _drawn_rolls(model: Model, data: Data, key: np.ndarray, count: int) -> list[notes.HostRoll]:
    """Draws from chains that start apart, taken from the chains in turn."""
    chains = min(count, model.sampling.chains)
    sizes: dict = {"num_warmup": model.sampling.warmup_sweeps, "num_samples": -(-count // chains)}
    sampler, own_key = roll_gibbs(model, data), jax.random.fold_in(key, 1)
    run = sample(sampler, own_key, num_chains=chains, **sizes, **_DRAWS_ONLY)
    rolls = np.concatenate(np.asarray(run.draws["roll"]).swapaxes(0, 1))[:count]
    return [notes.bridged(roll, data.observed) for roll in rolls]
