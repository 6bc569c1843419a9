"""From a recording of any length to notes: search each chunk, and draw rolls around the result."""

from collections.abc import Iterator, Sequence
from itertools import tee
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxtrans.audio.chunks import Chunk, chunks
from jaxtrans.audio.loudness import Analyser
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.note import Note
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.core.runtime.devices import map_batched
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.core.runtime.progress import track
from jaxtrans.infer import sample
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.factorization import notes, search
from jaxtrans.models.factorization.adaptation import with_sources
from jaxtrans.models.factorization.constants import HOP_S, NUM_NOISE_BANDS
from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.model import Model
from jaxtrans.models.factorization.notes import HostRoll
from jaxtrans.models.factorization.roll_gibbs import roll_gibbs

CHUNK_FRAMES, MARGIN_FRAMES = 384, 32
_CONFIDENCE_SWEEPS = 3  # more hardly lower the log loss, and each adds a tenth to the time
_NUM_CHAINS, _WARMUP_SWEEPS = 4, 6


class _Decoded(NamedTuple):
    """``note_prob`` is the chance that a note starts in or beside a frame."""

    roll: HostRoll
    sounding: Float[np.ndarray, "frame key"]
    note_prob: Float[np.ndarray, "frame key"]
    drawn_rolls: Int[np.ndarray, "frame draw key"]
    drawn_strokes: Bool[np.ndarray, "frame draw key"]


def transcribe(
    model: Model,
    analyse: Analyser,
    duration_s: float,
    seed: int,
    num_samples: int = 0,
    margin_frames: int = MARGIN_FRAMES,
) -> Transcription:
    pieces = chunks(analyse.num_frames, CHUNK_FRAMES, margin_frames)
    every = _decode(model, pieces, map(analyse, pieces), seed, num_samples)
    own = [
        _Decoded(*(each[chunk.own] for each in decoded))
        for chunk, decoded in zip(track(pieces, "Transcribing"), every, strict=True)
    ]
    whole = _Decoded(*map(np.concatenate, zip(*own, strict=True)))
    return _transcription(model, whole, HOP_S, duration_s, 0.0)


def notes_of_latents(model: Model, latents: Latents, data: Data) -> Transcription:
    frames, (keys, timbres, bins) = len(data.magnitudes), model.templates.shape
    if "roll" in latents:
        roll = _site(latents, "roll", (frames, keys))
        no_draws = np.zeros((frames, 0, keys), bool)
        note_prob = notes.note_prob(roll, model.note_rules)
        decoded = _Decoded(roll, (roll > 0).astype(np.float16), note_prob, no_draws, no_draws)
    else:
        sources = _site(latents, "templates", (keys * timbres + NUM_NOISE_BANDS, bins))
        model = with_sources(model, sources)
        (decoded,) = _decode(model, chunks(frames, frames), iter([data.magnitudes]), 0, 0)
    hop_s = float(data.hop_s)
    duration_s = frames * hop_s if data.duration_s is None else float(data.duration_s)
    return _transcription(model, decoded, hop_s, duration_s, float(data.tuning_cents))


def _site(latents: Latents, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if np.shape(latents.get(name, ())) != shape:
        raise JaxtransError(
            f"notes needs the latents of one fit or one draw, whose {name} has shape {shape}"
        )
    return np.asarray(latents[name])


def _decode(
    model: Model, pieces: Sequence[Chunk], spectrograms: Iterator[Array], seed: int, count: int
) -> Iterator[_Decoded]:
    """Each chunk has random numbers of its own, fixed by the seed and its first frame."""
    searched, kept = tee(spectrograms)
    fits = map_batched(search.search_kernel, search.shared(model), searched, model.observation)
    ahead, behind = tee(
        (np.array([seed, chunk.first], np.uint32), Data(x, noise=fit.noise, blend=fit.blend), fit)
        for chunk, x, fit in zip(pieces, kept, fits, strict=True)
    )
    rules = model.note_rules
    for nearby, (key, data, fit) in zip(map_batched(_nearby, model, ahead), behind, strict=True):
        best = np.asarray(fit.roll, np.uint8)
        note_prob = np.mean([notes.note_prob(each, rules) for each in (best, *nearby)], axis=0)
        rng, rolls = np.random.default_rng(key), _posterior_rolls(model, data, key, count)
        strokes = np.zeros(rolls.shape, bool)
        for index, roll in enumerate(rolls):
            strokes[index] = notes.draw_strokes(rng, roll, rules)
        chances = (np.asarray(each, np.float16) for each in (fit.sounding, note_prob))
        drawn = (each.swapaxes(0, 1) for each in (rolls, strokes))
        yield _Decoded(best, *chances, *drawn)


@precise()
def _nearby(
    model: Model, item: tuple[PRNGKeyArray, Data, search.RollFit]
) -> Int[Array, "draw frame key"]:
    """A few sweeps from the best roll, over the keys that sound in it."""
    key, data, fit = item
    sampler = roll_gibbs(model, data, keys=fit.roll.any(axis=0))
    run = sample(
        sampler,
        key,
        num_chains=1,
        num_warmup=0,
        num_samples=_CONFIDENCE_SWEEPS,
        init_latents=fit.latents,
    )
    return run.draws["roll"][0]


def _posterior_rolls(model: Model, data: Data, key: np.ndarray, count: int) -> np.ndarray:
    """Draws from chains that start apart, taken from the chains in turn."""
    shape = len(data.magnitudes), len(model.templates)
    if not count:
        return np.zeros((0, *shape), np.int8)
    chains = min(count, _NUM_CHAINS)
    run = sample(
        roll_gibbs(model, data),
        jax.random.fold_in(key, 1),
        num_chains=chains,
        num_warmup=_WARMUP_SWEEPS,
        num_samples=-(-count // chains),
        progress=False,
    )
    return np.asarray(run.draws["roll"]).swapaxes(0, 1).reshape(-1, *shape)[:count]


def _transcription(
    model: Model, decoded: _Decoded, hop_s: float, duration_s: float, tuning_cents: float
) -> Transcription:
    rules, levels = model.note_rules, model.excitation_map.shape[1]

    def as_notes(roll: HostRoll, spans: Iterator[notes.Span]) -> list[Note]:
        return [
            Note(
                round(start * hop_s, 3),
                min(round(stop * hop_s, 3), duration_s),
                model.lowest_pitch + key,
                max(1, round((roll[start:stop, key].max() - 0.5) * 127 / levels)),
                "piano",
                float(decoded.note_prob[start, key]),
            )
            for key, start, stop in spans
            if start * hop_s < duration_s
        ]

    drawn = zip(*(each.swapaxes(0, 1) for each in decoded[-2:]), strict=True)
    samples = [as_notes(roll, notes.spans(strokes, roll, rules)) for roll, strokes in drawn]
    posterior = {
        "hop_s": np.array(hop_s),
        "roll": decoded.roll,
        "sounding": decoded.sounding,
        "templates": np.asarray(model.templates),
    }
    return Transcription(
        as_notes(decoded.roll, notes.note_spans(decoded.roll, rules)),
        duration_s=duration_s,
        model=model.name,
        tuning_cents=tuning_cents,
        posterior=posterior | _by_chain(samples),
        samples=samples,
    )


def _by_chain(samples: Sequence[Sequence[Note]]) -> dict[str, np.ndarray]:
    """Summaries of the draws, shaped chain by draw, for diagnostics."""
    if not (chains := min(_NUM_CHAINS, len(samples))):
        return {}
    sums = np.array([(len(draw), sum(note.duration_s for note in draw)) for draw in samples])
    count, seconds = sums[: len(sums) // chains * chains].reshape(-1, chains, 2).T
    return {"draws.count": count, "draws.sounding_s": seconds}
