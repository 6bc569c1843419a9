"""What the draws say about each note.

A note has no fixed place among the draws, and is absent from some. So the pitch that the most draws
share claims, in each draw, the nearest note within a quarter tone; then the next pitch, and so on.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxtrans.models.gabor.data import Data
from jaxtrans.models.gabor.likelihood import Partials
from jaxtrans.models.gabor.model import Model
from jaxtrans.models.gabor.sampler import Info
from jaxtrans.models.gabor.sounds import atom_amplitudes, separate, wiener_gains
from jaxtrans.models.gabor.tones import SITES, Tones, stiffness_of, timbre_of

Draws = Mapping[str, np.ndarray]

_SHARED = 0.25  # semitones within which draws count as sharing a pitch
_CLAIMED = 0.5
_AGREEING_CENTS = 5.0
_GREATEST_R_HAT = 1.2
_DISAGREEMENT = 0.5  # between two chains' chances of a note, or their mean numbers of notes


class Chord(NamedTuple):
    """The reported notes, from the lowest up.

    Attributes:
        draws: Chain by draw by note. A note is alive in the draws where it found its match.
        pitch: The mean over those draws.
        confidence: Their share.
        partials: In the most probable of them.
        sounds: At the audio's own scale, as are the amplitudes.
    """

    draws: Tones
    pitch: Float[np.ndarray, " note"]
    confidence: Float[np.ndarray, " note"]
    partials: Partials
    sounds: Float[np.ndarray, "note sample"]
    amplitudes: Float[np.ndarray, "note atom partial"]


def summarise(model: Model, data: Data, draws: Draws, info: Info, atoms: int) -> Chord:
    """Notes that are more likely than not, or as many of the likeliest as there must be."""
    alive = np.arange(model.places) < draws["count"][..., None]
    every = Tones.of(alive, *(draws[name] for name in SITES))
    matched = _match(every, model, float(data.tuning))
    pitch = _mean(matched, matched.pitch)

    rows = matched.rows.reshape(alive[..., 0].size, *matched.rows.shape[2:])
    scores = np.where(Tones(rows).alive, info.log_density.reshape(-1, 1), -np.inf)
    best = rows[scores.argmax(axis=0), np.arange(len(pitch))]
    padded = Tones(np.pad(best, ((0, model.places - len(best)), (0, 0))))
    found = wiener_gains(model, data.spectrum(), padded, np.median(draws["noise"]))
    partials, gains = jax.tree.map(lambda each: np.asarray(each)[: len(best)], found)
    sounds = separate(np.asarray(data.audio), gains)
    amplitudes = np.abs(atom_amplitudes(sounds, partials.hz, atoms)) * (partials.power > 0)[:, None]
    confidence = matched.alive.mean(axis=(0, 1)) * _trust(draws)
    return Chord(matched, pitch, confidence, partials, sounds, amplitudes)


def posterior(model: Model, draws: Draws, info: Info, chord: Chord) -> dict[str, np.ndarray]:
    """The arrays that docs/models/gabor.md lists, but for the sounds."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    matched, counts = chord.draws, draws["count"]
    cents = 100 * np.where(matched.alive, matched.pitch, chord.pitch).astype(float)
    with np.errstate(all="ignore"):  # a chain that never moved has no variance
        r_hat, ess = (
            np.nan_to_num([measure(each) for each in np.moveaxis(cents, 2, 0)], nan=1.0, posinf=1e9)
            for measure in (split_gelman_rubin, effective_sample_size)
        )
    intervals = [
        np.percentile(cents[..., n][matched.alive[..., n]], [2.5, 97.5]) for n in range(len(ess))
    ]
    shares = np.bincount(counts.ravel(), minlength=model.places + 1) / counts.size
    prior = np.exp(np.asarray(jax.jit(Model.log_notes)(model), float))
    every = Tones.of(np.arange(model.places) < counts[..., None], *(draws[n] for n in SITES))
    power = (every.alive * np.exp(timbre_of(model, every)["log_power"])).sum(axis=2)
    return {
        "count": _trust(draws) * shares + (1 - _trust(draws)) * prior / prior.sum(),
        "cents": 100 * chord.pitch,
        "cents_interval": np.reshape(intervals, (-1, 2)),
        "partials": _mean(matched, matched.partials),
        "partials_hz": chord.partials.hz,
        "detuning": np.asarray(model.detuning) * _mean(matched, matched.detuning),
        "stiffness": _mean(matched, stiffness_of(model, matched.pitch, matched.stiffness)),
        "acceptance": info.acceptance.mean(axis=(0, 1)),
        "swap_rate": info.swap_rate.mean(axis=(0, 1)),
        "r_hat": r_hat,
        "ess": ess,
        "draws.cents": cents,
        "draws.present": matched.alive,
        "draws.count": counts,
        "draws.noise": draws["noise"],
        "draws.snr": power / draws["noise"],
    }


def chains_disagree(arrays: Draws) -> bool:
    """On the number of notes, on whether one is there, or on its pitch."""

    def spread(name: str) -> np.ndarray:
        return np.ptp(arrays[f"draws.{name}"].mean(axis=1), axis=0)

    apart = (arrays["r_hat"] > _GREATEST_R_HAT) & (spread("cents") > _AGREEING_CENTS)
    return bool(apart.any() or np.append(spread("present"), spread("count")).max() > _DISAGREEMENT)


def _match(every: Tones, model: Model, tuning: float) -> Tones:
    """Two pitches that round to one key are one note, and the likelier stands for it."""
    free = every.alive.copy()
    by_key: dict[int, np.ndarray] = {}
    while free.any() and len(by_key) < min(model.places, model.most_notes):
        pitches = np.sort(every.pitch[free])
        support = np.diff(np.searchsorted(pitches, pitches[:, None] + [-_SHARED, _SHARED]))
        distance = np.where(free, np.abs(every.pitch - pitches[support.argmax()]), np.inf)
        nearest = distance.argmin(axis=2)[..., None]
        is_claimed = np.take_along_axis(distance, nearest, 2) < _CLAIMED
        if is_claimed.mean() <= 0.5 and len(by_key) >= model.fewest_notes:
            break
        note = Tones(np.take_along_axis(every.rows, nearest[..., None], 2)).replace(
            alive=is_claimed
        )
        by_key.setdefault(round(note.pitch[is_claimed].mean() - tuning), note.rows)
        free &= ~(is_claimed & (np.arange(model.places) == nearest))
    return Tones(
        np.concatenate([every.rows[:, :, :0], *(by_key[key] for key in sorted(by_key))], axis=2)
    )


def _mean(matched: Tones, values: np.ndarray) -> np.ndarray:
    """Over the draws in which each note is present."""
    weights = np.expand_dims(matched.alive, tuple(range(3, values.ndim)))
    return (values * weights).sum(axis=(0, 1)) / weights.sum(axis=(0, 1))


def _trust(draws: Draws) -> float:
    """The weight of the draws against one more from the prior for each chain.

    A finite run cannot show that anything is certain.
    """
    length = draws["count"].shape[1]
    return length / (length + 1)
