"""From a recording to each part's timbre, and then to its notes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.audio.chunks import chunks, spread
from jaxtrans.audio.level import velocity
from jaxtrans.audio.loudness import COMPRESSION, Analyser
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.devices import map_batched
from jaxtrans.core.kernels import precise
from jaxtrans.core.note import Note
from jaxtrans.core.pitch import NUM_KEYS
from jaxtrans.core.progress import track
from jaxtrans.models.eigen import em
from jaxtrans.models.eigen.bank import HOP_S, PITCHES, Bank
from jaxtrans.priors import chains, roll

_CHUNK, _MARGIN = 256, 24
_EXCERPT, _EXCERPTS = 32, 12  # the timbres are fitted to these, spread over the recording
_RESTARTS, _STEPS = 3, 50
_RATES = np.array([0.002, 0.05])  # the chances, per frame, that a key starts and that it stops
_THRESHOLD, _FIRMNESS = 0.55, 2.5  # of a part's usual note; log odds per factor of e about that
_QUIETEST_PART = 0.3  # of the loudest part, or else a part that never plays would be all notes
_SHORTEST = 3  # frames


class Timbres(NamedTuple):
    """``levels`` are the counts of each part's usual note in a frame."""

    templates: Float[AnyArray, "part key component bin"]
    playable: Float[np.ndarray, "part key"]
    levels: Float[np.ndarray, " part"]


def fit_timbres(
    analyse: Analyser, bank: Bank, parts: Sequence[str], seed: int, *, nmf: bool = False
) -> tuple[Timbres, Float[np.ndarray, "part key bin"]]:
    """Also gives the counts that each part explains."""
    excerpts = [analyse(chunk) for chunk in spread(analyse.num_frames, _EXCERPT, _EXCERPTS)]
    counts = np.concatenate(excerpts)
    counts = np.pad(counts, ((0, _EXCERPT * _EXCERPTS - len(counts)), (0, 0)))
    rng, playable = np.random.default_rng(seed), bank.playable(parts)
    basis, weights = bank.basis, bank.first_weights(parts)
    vague = np.array([part not in bank.names for part in parts])[:, None]
    restarts = _RESTARTS if vague.any() else 1
    weights = weights * np.where(vague, rng.gamma(0.5, size=(restarts, *weights.shape)), 1)
    if nmf:
        basis = np.stack([basis.mean(axis=0)] * len(parts))
        weights = np.tile(np.eye(len(parts)), (restarts, 1, 1))
    shape = (restarts, len(counts), *playable.shape, basis.shape[2])
    first = em.Fit(basis, weights, playable[..., None] * (0.5 + rng.random(shape, np.float32)))
    fit = em.best_fit(first, counts, "basis" if nmf else "weights", _STEPS)
    activations, templates = np.asarray(fit.activations).sum(axis=3), np.asarray(fit.templates)
    strongest = activations.max(axis=2)
    levels = (strongest**2).sum(axis=0) / (strongest.sum(axis=0) + 1e-9)
    whole = templates.mean(axis=2)
    ratio = counts / (np.tensordot(activations, whole, 2) + em.FLOOR)
    explained = whole * np.tensordot(activations, ratio, (0, 0))
    return Timbres(
        templates, playable, levels.clip(_QUIETEST_PART * levels.max() + 1e-6)
    ), explained


@precise()
def _decode(timbres: Timbres, counts: Float[Array, "frame bin"]) -> tuple[Array, Array, Array]:
    """Each key's path, its chance of sounding, and its activations over each part's level."""
    allowed = jnp.broadcast_to(timbres.playable, (len(counts), *timbres.playable.shape))
    shares = em.activate(timbres.templates, (counts, allowed), 30)[0] / timbres.levels[:, None]
    log_odds = _FIRMNESS * jnp.log(shares.sum(axis=1) / _THRESHOLD + 0.1)
    given = (
        *roll.markov(jnp.asarray(_RATES), NUM_KEYS, 1),
        jnp.stack([0 * log_odds.T, log_odds.T], 2),
    )
    return jax.vmap(chains.viterbi)(*given), jax.vmap(chains.marginals)(*given)[..., 1], shares


def decode(analyse: Analyser, timbres: Timbres, labels: Sequence[str]) -> Iterator[Note]:
    """A run of frames on one key is a note, and goes to the part with most of it."""
    pieces = chunks(analyse.num_frames, _CHUNK, _MARGIN)
    decoded = map_batched(_decode, timbres, map(analyse, pieces))
    began, sums = np.full(NUM_KEYS, -1), np.zeros((NUM_KEYS, len(labels) + 1))

    def end(keys: np.ndarray, frame: int) -> Iterator[Note]:
        for key in np.flatnonzero(keys & (frame - began >= _SHORTEST)):
            *shares, confidence = sums[key] / (frame - began[key])
            part = int(np.argmax(shares))
            power = (sum(shares) * timbres.levels[part] / timbres.levels.max()) ** (2 / COMPRESSION)
            times_s = began[key] * HOP_S, frame * HOP_S
            yield Note(*times_s, PITCHES[key], velocity(power), labels[part], min(1, confidence))
        began[keys], sums[keys] = -1, 0

    for chunk, (paths, chances, shares) in zip(track(pieces, "Transcribing"), decoded, strict=True):
        for frame in range(chunk.first, chunk.last):
            row = frame - chunk.start
            sounding = paths[:, row] > 0
            yield from end((began >= 0) & ~sounding, frame)
            began[sounding & (began < 0)] = frame
            sums[sounding] += np.vstack([shares[row], chances[:, row]]).T[sounding]
    yield from end(began >= 0, analyse.num_frames)
