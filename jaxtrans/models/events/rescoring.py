"""A candidate's log odds of being a note, from the network's belief and the likelihood's trial.

The raw likelihood ratio is far too sure of itself, and grows with loudness. So it is weighed by a
logistic regression, fitted on simulated performances, with further weights for held and sung notes.
"""

import numpy as np
from jaxtyping import Float

from jaxtrans.models.events.candidates import Candidates
from jaxtrans.models.events.proposal import sigmoid
from jaxtrans.models.events.trials import Trial

NETWORK_FEATURES = 3  # so many come first, and need no likelihood

# Real recordings are harder than simulated ones, and their labels are not exact.
_CEILING, _SLOPE, _SHIFT = 0.98, 1.15, -0.62
_EARLY, _LATE = slice(1, 4), slice(4, None)  # steps of a trial's patch
_PEER_S, _PEER_SEMITONES = 2.0, 12.0  # how far off a note's peers are
_TYPICAL_GAIN = 10.0  # nats; above this a gain counts by its logarithm
_TOGETHER_S = 0.06


def features(candidates: Candidates, trial: Trial) -> Float[np.ndarray, "note feature"]:
    belief = np.clip(candidates.mass, 0.003, 0.99)
    apart_s = np.abs(candidates.onset_s - candidates.onset_s[:, None]).astype(np.float32)
    interval = (candidates.key - candidates.key[:, None]).astype(np.float32)
    distance = apart_s / _PEER_S + np.abs(interval) / _PEER_SEMITONES
    peers = np.exp(-distance) * belief**3 * (distance > 0)

    def beside_peers(values: np.ndarray) -> np.ndarray:
        """How far a note stands above the sure ones near it in time and key."""
        return (peers.sum(axis=1) * values - peers @ values) / (peers.sum(axis=1) + 0.1)

    def log_mean(counts: np.ndarray, steps: slice) -> np.ndarray:
        return np.log(counts[:, steps].mean(axis=1) + 1)

    def squashed(gain: np.ndarray) -> np.ndarray:
        return np.arcsinh(gain / _TYPICAL_GAIN)

    gain, level = trial.gain.sum(axis=1), log_mean(trial.level, _EARLY)
    late_level = log_mean(trial.level, _LATE)
    together = (apart_s < _TOGETHER_S) * belief
    columns = np.stack(
        [
            np.ones_like(belief),
            np.log(belief / (1 - belief)),
            belief,
            squashed(gain),
            beside_peers(squashed(gain)),
            *(
                squashed(2 * trial.gain[:, steps].sum(axis=1))
                for steps in (slice(1), _EARLY, _LATE)
            ),
            np.arcsinh(3 * gain / np.exp(level)),
            level,
            beside_peers(level),
            level - log_mean(trial.total, _EARLY),
            late_level - level,
            log_mean(trial.replaced, _EARLY) - level,
            log_mean(trial.replaced, _LATE) - late_level,
            *(np.log(trial.amplitude + 1).T - level),
            trial.misfit,
            beside_peers(trial.misfit),
            trial.rise,
            # A partial of a lower note, or the same note on the next key, starts along with it.
            (together * np.isin(interval, (-12, -19, -24))).max(axis=1, initial=0),
            (together * (np.abs(interval) == 1)).max(axis=1, initial=0),
        ],
        axis=1,
    )
    kinds = np.stack([np.ones_like(belief), candidates.held, candidates.vocal], axis=1)
    return (columns[:, :, None] * kinds[:, None]).reshape(len(belief), 3 * columns.shape[1])


def confidence(
    candidates: Candidates, trial: Trial, weights: Float[np.ndarray, " feature"]
) -> Float[np.ndarray, " note"]:
    """The chance that each note is right in pitch, and within 50 ms in onset."""
    log_odds = np.clip(features(candidates, trial) @ weights, -30, 30)
    return np.where(candidates.given, 1.0, _CEILING * sigmoid(_SLOPE * log_odds + _SHIFT))
