"""What the draws say about each note.

A note has no fixed place among the draws, and is absent from some. So the pitch that the most draws
share claims, in each draw, the nearest note if that is close enough; then the next one, and so on.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxtrans.models.gabor.data import Data
from jaxtrans.models.gabor.decode.segments import Draws
from jaxtrans.models.gabor.decode.sounds import atom_amplitudes, separate, wiener_gains
from jaxtrans.models.gabor.hyperparameters import Hyperparameters
from jaxtrans.models.gabor.likelihood.lines import Partials
from jaxtrans.models.gabor.tones import Tones, stiffness_of, timbre_of
from jaxtrans.models.gabor.waveforms import waveforms_of

_AGREEING_CENTS = 5.0
_GREATEST_R_HAT = 1.2
_DISAGREEMENT = 0.5  # between two chains' chances of a note, or their mean numbers of notes


class ChordEstimate(NamedTuple):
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


def summarise(model: Hyperparameters, data: Data, draws: Draws, atoms: int) -> ChordEstimate:
    """Notes that are more likely than not, or as many of the likeliest as there must be."""
    matched = _match(Tones.of_sites(draws), model, float(data.tuning))
    pitch = _mean(matched, matched.pitch)

    rows = matched.rows.reshape(draws["count"].size, *matched.rows.shape[2:])
    scores = np.where(Tones(rows).alive, draws["log_density"].reshape(-1, 1), -np.inf)
    best = rows[scores.argmax(axis=0), np.arange(len(pitch))]
    padded = Tones(np.pad(best, ((0, model.places - len(best)), (0, 0))))
    noise = np.median(draws["noise"])
    found = wiener_gains(model.for_kernels(), data.spectrum(), padded, noise)
    partials, gains = jax.tree.map(lambda each: np.asarray(each)[: len(best)], found)
    if model.likelihood == "waveform" or data.mask is not None:  # Eq. 22 runs on through gaps
        sounds = waveforms_of(model, data, padded, noise, None)[0][: len(best)]
    else:
        sounds = separate(np.asarray(data.audio), gains)
    amplitudes = np.abs(atom_amplitudes(sounds, partials.hz, atoms)) * (partials.power > 0)[:, None]
    confidence = matched.alive.mean(axis=(0, 1)) * _trust(draws)
    return ChordEstimate(matched, pitch, confidence, partials, sounds, amplitudes)


def posterior(model: Hyperparameters, draws: Draws, chord: ChordEstimate) -> dict[str, np.ndarray]:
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
    prior = np.exp(np.asarray(jax.jit(Hyperparameters.log_notes)(model), float))
    every = Tones.of_sites(draws)
    power = (every.alive * np.exp(timbre_of(model, every)["log_power"])).sum(axis=2)
    return {
        "count": _trust(draws) * shares + (1 - _trust(draws)) * prior / prior.sum(),
        "cents": 100 * chord.pitch,
        "cents_interval": np.reshape(intervals, (-1, 2)),
        "partials": _mean(matched, matched.partials),
        "partials_hz": chord.partials.hz,
        "detuning": np.asarray(model.detuning) * _mean(matched, matched.detuning),
        "stiffness": _mean(matched, stiffness_of(model, matched.pitch, matched.stiffness)),
        "acceptance": draws["acceptance"].mean(axis=(0, 1)),
        "swap_rate": draws["swap_rate"].mean(axis=(0, 1)),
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


def _match(every: Tones, model: Hyperparameters, tuning: float) -> Tones:
    """Two pitches that round to one key are one note, and the likelier stands for it."""
    free, rules = every.alive.copy(), model.reading
    shared = rules.shared_interval
    by_key: dict[int, np.ndarray] = {}
    while free.any() and len(by_key) < min(model.places, model.most_notes):
        pitches = np.sort(every.pitch[free])
        support = np.diff(np.searchsorted(pitches, pitches[:, None] + [-shared, shared]))
        distance = np.where(free, np.abs(every.pitch - pitches[support.argmax()]), np.inf)
        nearest = distance.argmin(axis=2)[..., None]
        is_claimed = np.take_along_axis(distance, nearest, 2) < rules.claimed_interval
        is_needed = len(by_key) < model.fewest_notes
        if is_claimed.mean() <= rules.least_share and not is_needed:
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
