"""A candidate's log odds of being a note, from the network's belief and the likelihood's trial.

The raw likelihood ratio is far too sure of itself, and grows with loudness. So it is weighed by a
logistic regression, fitted on simulated performances, with separate weights for held notes.
"""

import numpy as np
from jaxtyping import Float

from jaxtrans.models.events.proposal import Candidates, sigmoid
from jaxtrans.models.events.trials import Trial

# Real recordings are harder than simulated ones, and their labels are not exact.
_CEILING, _SLOPE, _SHIFT = 0.98, 1.15, -0.62


def clues(candidates: Candidates, trial: Trial) -> Float[np.ndarray, "note clue"]:
    """The network's two clues come first, after the constant."""
    early, late = slice(1, 4), slice(4, None)
    level, total, replaced = (
        each[:, early].mean(axis=1) + 1 for each in (trial.level, trial.total, trial.replaced)
    )
    late_level, late_replaced = (
        each[:, late].mean(axis=1) + 1 for each in (trial.level, trial.replaced)
    )
    gain, belief = trial.gain.sum(axis=1), np.clip(candidates.mass, 0.003, 0.99)
    distance = np.abs(candidates.onset_s - candidates.onset_s[:, None]) / 2
    distance += np.abs(candidates.key - candidates.key[:, None]) / 12
    peers = np.exp(-distance) * belief**3 * (distance > 0)

    def beside_peers(values: np.ndarray) -> np.ndarray:
        """How far a note stands above the sure ones near it in time and key."""
        return (peers.sum(axis=1) * values - peers @ values) / (peers.sum(axis=1) + 0.1)

    strength = np.arcsinh(gain / 10)
    columns = np.stack(
        [
            np.ones_like(belief),
            np.log(belief / (1 - belief)),
            belief,
            strength,
            beside_peers(strength),
            *(
                np.arcsinh(trial.gain[:, steps].sum(axis=1) / 5)
                for steps in (slice(1), early, late)
            ),
            np.arcsinh(trial.gain_alone / 10) - strength,
            np.arcsinh(3 * gain / level),
            np.log(level),
            beside_peers(np.log(level)),
            np.log(level / total),
            np.log(late_level / level),
            np.log(replaced / level),
            np.log(late_replaced / late_level),
            *np.log((trial.amplitude + 1) / level[:, None]).T,
            trial.misfit,
            beside_peers(trial.misfit),
        ],
        axis=1,
    )
    return np.concatenate([columns, columns * candidates.held[:, None]], axis=1)


def log_odds(
    candidates: Candidates, trial: Trial, weights: Float[np.ndarray, " clue"]
) -> Float[np.ndarray, " note"]:
    """A proposed note that starts afresh and explains most of the sound is never thought unlikely.

    The regression has seen few such notes, and would reject a pure tone for lacking partials.
    """
    judged, level = clues(candidates, trial) @ weights, trial.level.sum(axis=1)
    dominant = (level > 0.5 * trial.total.sum(axis=1)) & (trial.replaced.sum(axis=1) < 0.1 * level)
    return np.where(dominant & (candidates.mass > 0.35), np.maximum(judged, 1.0), judged)


def confidence(log_odds: Float[np.ndarray, " note"]) -> Float[np.ndarray, " note"]:
    """The chance that a note with these odds is right in pitch, and within 50 ms in onset."""
    return _CEILING * sigmoid(_SLOPE * np.clip(log_odds, -30, 30) + _SHIFT)
