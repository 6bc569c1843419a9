"""From a recording to each part's timbre, and then to its notes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.audio.chunks import Chunk, chunks, spread
from jaxtrans.audio.level import velocity
from jaxtrans.audio.loudness import COMPRESSION, Analyser
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.instruments import numbered
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.core.runtime.devices import map_batched
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.core.runtime.progress import track
from jaxtrans.infer import fit
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.eigen import mixture
from jaxtrans.models.eigen.bank import HOP_S, PITCHES
from jaxtrans.models.eigen.em import Counts, activate, em
from jaxtrans.models.eigen.model import Data, Model
from jaxtrans.priors import chains, roll

_CHUNK, _MARGIN = 256, 24
_EXCERPT, _EXCERPTS = 32, 12  # the timbres are fitted to these, spread over the recording
_RESTARTS, _TIMBRE_STEPS, _ACTIVATION_STEPS = 3, 50, 30
_LEAST_SHARE = 0.1  # of the threshold; it bounds what one silent frame says against a note


class _Timbres(NamedTuple):
    """``levels`` are the counts of each part's usual note in a frame."""

    templates: Float[np.ndarray, "part key component bin"]
    playable: Bool[np.ndarray, "part key"]
    levels: Float[np.ndarray, " part"]


class _Detector(NamedTuple):
    """The fields of the model that decide when a key sounds."""

    threshold: float
    log_odds_slope: float
    onset_prob: float
    offset_prob: float

    @classmethod
    def of(cls, model: Model) -> "_Detector":
        return cls(*(getattr(model, name) for name in cls._fields))


class _Decoded(NamedTuple):
    """``shares`` are the activations over each part's level."""

    paths: Int[Array, "key frame"]
    chances: Float[Array, "key frame"]
    shares: Float[Array, "frame part key"]


def transcribe(model: Model, analyse: Analyser, seed: int) -> list[Note]:
    """Fit the timbres on excerpts, and then the activations a chunk at a time."""
    excerpts = [analyse(chunk) for chunk in spread(analyse.num_frames, _EXCERPT, _EXCERPTS)]
    counts = np.concatenate(excerpts)
    counts = np.pad(counts, ((0, _EXCERPT * _EXCERPTS - len(counts)), (0, 0)))
    restarts = 1 if set(model.parts) <= set(model.bank.names) else _RESTARTS
    key, algorithm = jax.random.key(seed), em(model, Data(counts))
    state = fit(algorithm, key, _TIMBRE_STEPS, num_restarts=restarts, progress=False).state
    timbres, labels = _timbres(model, counts, *jax.device_get((state.templates, state.activations)))
    pieces = chunks(analyse.num_frames, _CHUNK, _MARGIN)
    decoded = map_batched(_decode, (timbres, _Detector.of(model)), map(analyse, pieces))
    paired = zip(track(pieces, "Transcribing"), decoded, strict=True)
    return list(_notes(model, paired, timbres.levels, labels, HOP_S))


def notes_of_latents(model: Model, latents: Latents, data: Data) -> Transcription:
    frames, hop_s = len(data.counts), float(data.hop_s)
    if np.shape(latents.get("pitch", ())) != (frames, NUM_KEYS):
        raise JaxtransError("notes needs the latents of one fit to these data")
    _, templates, activations = jax.device_get(mixture.from_sites(model, data, latents))
    timbres, labels = _timbres(model, np.asarray(data.counts), templates, activations)
    decoded = _detect(_Detector.of(model), activations.sum(axis=3) / timbres.levels[:, None])
    paired = [(Chunk(0, frames, 0, frames), jax.device_get(decoded))]
    end_s = frames * hop_s if data.duration_s is None else float(data.duration_s)
    notes = [
        replace(note, offset_s=min(note.offset_s, end_s))
        for note in _notes(model, paired, timbres.levels, labels, hop_s)
        if note.onset_s < end_s
    ]
    return Transcription(
        notes, duration_s=end_s, model=model.name, tuning_cents=float(data.tuning_cents)
    )


def _timbres(
    model: Model, counts: np.ndarray, templates: np.ndarray, activations: np.ndarray
) -> tuple[_Timbres, list[str]]:
    """Also labels the parts, by the counts that each explains if they have no names."""
    by_key, whole, bank = activations.sum(axis=3), templates.mean(axis=2), model.bank
    strongest = by_key.max(axis=2)
    levels = (strongest**2).sum(axis=0) / (strongest.sum(axis=0) + 1e-9)
    levels = levels.clip(float(model.quietest_part) * levels.max() + 1e-6)
    ratio = counts / (np.tensordot(by_key, whole, 2) + mixture.FLOOR)
    explained = whole * np.tensordot(by_key, ratio, (0, 0))
    names = model.parts if all(model.parts) else bank.likeliest(explained)
    return _Timbres(templates, bank.playable(model.parts), levels), list(numbered(names))


@precise()
def _decode(shared: tuple[_Timbres, _Detector], counts: Counts) -> _Decoded:
    timbres, detector = shared
    allowed = jnp.broadcast_to(timbres.playable, (len(counts), *timbres.playable.shape))
    activations, _ = activate(timbres.templates, (counts, allowed), _ACTIVATION_STEPS)
    return _detect(detector, activations / timbres.levels[:, None])


@precise()
def _detect(detector: _Detector, shares: Float[Array, "frame part key"]) -> _Decoded:
    """Each key is a Markov chain, whose evidence is its activation in all the parts."""
    loudness = jnp.log(shares.sum(axis=1).T / detector.threshold + _LEAST_SHARE)
    emissions = jnp.stack([0 * loudness, detector.log_odds_slope * loudness], axis=2)
    prior = roll.markov(jnp.array([detector.onset_prob, detector.offset_prob]), NUM_KEYS, 1)
    chances = jax.vmap(chains.marginals)(*prior, emissions)[..., 1]
    return _Decoded(jax.vmap(chains.viterbi)(*prior, emissions), chances, shares)


def _notes(
    model: Model,
    decoded: Iterable[tuple[Chunk, _Decoded]],
    levels: Float[np.ndarray, " part"],
    labels: Sequence[str],
    hop_s: float,
) -> Iterator[Note]:
    """A run of frames on one key is a note, and goes to the part with most of it."""
    began, sums = np.full(NUM_KEYS, -1), np.zeros((NUM_KEYS, len(labels) + 1))

    def end(keys: np.ndarray, frame: int) -> Iterator[Note]:
        for key in np.flatnonzero(keys & (frame - began >= model.min_frames)):
            *shares, confidence = sums[key] / (frame - began[key])
            part = int(np.argmax(shares))
            power = (sum(shares) * levels[part] / levels.max()) ** (2 / COMPRESSION)
            times_s = began[key] * hop_s, frame * hop_s
            yield Note(*times_s, PITCHES[key], velocity(power), labels[part], min(1, confidence))
        began[keys], sums[keys] = -1, 0

    for chunk, (paths, chances, shares) in decoded:
        for frame in range(chunk.first, chunk.last):
            row = frame - chunk.start
            sounding = paths[:, row] > 0
            yield from end((began >= 0) & ~sounding, frame)
            began[sounding & (began < 0)] = frame
            sums[sounding] += np.vstack([shares[row], chances[:, row]]).T[sounding]
    yield from end(began >= 0, chunk.last)
