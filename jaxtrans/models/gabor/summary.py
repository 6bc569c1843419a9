"""What a run says about each note.

Places swap between draws and chains. So each note of the best chain claims, in every draw,
whichever living note lies within a quarter tone of it.
"""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxtrans.core.errors import JaxtransWarning
from jaxtrans.models.gabor.chains import Run
from jaxtrans.models.gabor.moves import MOVES
from jaxtrans.models.gabor.priors import Prior, Tone
from jaxtrans.models.gabor.segment import Colour

_AGREEING_CENTS = 5.0


class Heard(NamedTuple):
    """The notes, from the lowest up. In ``draws``, a note is alive where it found its match."""

    draws: Tone
    pitch: Float[np.ndarray, " note"]
    confidence: Float[np.ndarray, " note"]
    sounds: Float[np.ndarray, "note sample"]
    amplitudes: Float[np.ndarray, "note atom partial"]
    partials_hz: Float[np.ndarray, "note partial"]


def relabel(run: Run, prior: Prior, colour: Colour) -> Heard:
    places = np.flatnonzero(run.best.alive)
    places = places[run.best.pitch[places].argsort()]
    distance = np.abs(run.draws.pitch[..., None, :] - run.best.pitch[places, None])
    distance = np.where(run.draws.alive[..., None, :], distance, np.inf)
    chain, draw, _ = np.indices(distance.shape[:3])
    draws = jax.tree.map(lambda each: each[chain, draw, distance.argmin(axis=3)], run.draws)
    draws = draws._replace(alive=distance.min(axis=3) < 0.5)
    partials_hz = np.asarray(prior.partials_hz(run.best))[places]
    return Heard(
        draws,
        (draws.pitch * draws.alive).sum(axis=(0, 1)) / draws.alive.sum(axis=(0, 1)),
        draws.alive.mean(axis=(0, 1)),
        colour.apply(run.sounds[places], -1),
        run.amplitudes[places] / colour.at(partials_hz)[:, None],
        partials_hz,
    )


def posterior(run: Run, heard: Heard, prior: Prior, name: str) -> dict[str, np.ndarray]:
    """The arrays that docs/models/gabor.md lists. Warns if the chains disagree."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    matched, counts = heard.draws.alive, run.draws.alive.sum(axis=2)
    cents = 100 * np.where(matched, heard.draws.pitch, heard.pitch).astype(float)
    with np.errstate(all="ignore"):  # a chain that never moved has no variance
        r_hat, ess = (
            np.array(
                [
                    np.nan_to_num(measure(each), nan=1.0, posinf=1e9)
                    for each in cents.transpose(2, 0, 1)
                ]
            )
            for measure in (split_gelman_rubin, effective_sample_size)
        )
    apart = (r_hat > 1.2) & (np.ptp(cents.mean(axis=1), axis=0) > _AGREEING_CENTS)
    if (
        apart.any()
        or np.ptp(counts.mean(axis=1)) > 0.5
        or (np.ptp(matched.mean(axis=1), axis=0) > 0.5).any()
    ):
        message = (
            f"{name}: the chains disagree, so the chord is in doubt; see each note's confidence"
        )
        warnings.warn(message, JaxtransWarning, stacklevel=4)

    def mean(values: np.ndarray) -> np.ndarray:
        weights = np.expand_dims(matched, tuple(range(3, values.ndim)))
        return (values * weights).sum(axis=(0, 1)) / weights.sum(axis=(0, 1))

    intervals = [
        np.percentile(cents[..., n][matched[..., n]], [2.5, 97.5]) for n in range(len(ess))
    ]
    return {
        "count": np.bincount(counts.ravel(), minlength=run.draws.alive.shape[2] + 1) / counts.size,
        "cents": 100 * heard.pitch,
        "cents_interval": np.reshape(intervals, (-1, 2)),
        "partials": mean(heard.draws.partials),
        "partials_hz": heard.partials_hz,
        "detuning": prior.detuning * mean(heard.draws.detuning),
        "stiffness": mean(np.asarray(prior.stiffness_of(heard.draws))),
        "amplitudes": heard.amplitudes,
        "acceptance": np.array([run.accepted[:, run.move == m].mean() for m in range(len(MOVES))]),
        "r_hat": r_hat,
        "ess": ess,
        "draws.cents": cents,
        "draws.present": matched,
        "draws.count": counts,
        "draws.noise": run.noise,
        "draws.snr": run.snr,
    }
