"""A candidate's log odds of being a note, from the network's belief and the likelihood's trial.

The raw likelihood ratio is far too sure of itself, and grows with loudness. So it is weighed by a
logistic regression, fitted on simulated performances, with further weights for each kind of note.
A voice changes its spectrum with every vowel, which templates cannot follow, so there the network
decides alone.
"""

import numpy as np
from jaxtyping import Float

from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, PROBABILITY, Checked, numeric
from jaxtrans.core.music.instruments import TIMBRES
from jaxtrans.core.music.pitch import LOWEST_KEY
from jaxtrans.models.events.decode.candidates import Candidates
from jaxtrans.models.events.decode.trials import Trial
from jaxtrans.models.events.network.proposal import sigmoid

# These define the features to which the shipped weights were fitted.
_EARLY, _LATE = slice(1, 4), slice(4, None)  # steps of a trial's patch
_PEER_S, _PEER_SEMITONES = 2.0, 12.0  # how far off a note's peers are
_TYPICAL_GAIN = 10.0  # nats; above this a gain counts by its logarithm
_NETWORK_FEATURES = 3  # so many come first, and need no likelihood
_TOGETHER_S = 0.06
_PARTIALS = (12, 19, 24)  # semitones from a note to its next three
_RARELY = 0.12  # the share of notes in chords at which music stops passing for a single line
_BASS = TIMBRES.index("electric_bass")  # often a bare sine, which is unlike any template


class ConfidenceRules(Checked):
    """From the regression's log odds to a note's confidence.

    Real recordings are harder than the simulated ones that it was fitted to, and their labels are
    not exact. So the confidence is ``ceiling * sigmoid(slope * log_odds + shift)``.

    >>> events.Model(confidence=events.ConfidenceRules(most_promotion=0.0))

    Attributes:
        ceiling, slope, shift: For an instrument.
        sung_ceiling, sung_shift: For a voice, which is often between two keys.
        most_promotion: Nats by which the likelihood may raise the network's odds.
        surely_bass, most_bass_demotion: A note with that chance of being a bass guitar's loses at
            most so many nats, since a bare low sine is unlike any template.
        highest_sung, stray_nats: A note above that pitch loses so many nats if it is a voice's.
        solo_share: So does any note up there, if voices have this share of the notes around it.
            It is then a whistling consonant, a ringing partial or a beep.
    """

    ceiling: float = numeric(0.98, PROBABILITY)
    slope: float = numeric(1.15, POSITIVE)
    shift: float = numeric(-0.62)
    sung_ceiling: float = numeric(0.82, PROBABILITY)
    sung_shift: float = numeric(1.5)
    most_promotion: float = numeric(2.0, NONNEGATIVE)
    surely_bass: float = numeric(0.95, PROBABILITY)
    most_bass_demotion: float = numeric(0.5, NONNEGATIVE)
    highest_sung: float = numeric(89.0)
    stray_nats: float = numeric(10.0, NONNEGATIVE)
    solo_share: float = numeric(0.7, PROBABILITY)

    def limited(
        self, candidates: Candidates, nats: Float[np.ndarray, " note"]
    ) -> Float[np.ndarray, " note"]:
        """What the likelihood may add to the network's log odds."""
        bass = candidates.timbre[:, _BASS] > self.surely_bass
        return np.clip(nats, np.where(bass, -self.most_bass_demotion, -np.inf), self.most_promotion)

    def of(
        self, candidates: Candidates, log_odds: Float[np.ndarray, " note"]
    ) -> Float[np.ndarray, " note"]:
        """The chance that each note is right in pitch, and within 50 ms in onset."""
        weights = _belief(candidates) ** 2
        solo = weights @ candidates.vocal > self.solo_share * weights.sum()
        too_high = LOWEST_KEY + candidates.key > self.highest_sung
        log_odds = log_odds - self.stray_nats * too_high * np.maximum(candidates.vocal, solo)
        played = self.ceiling * sigmoid(self.slope * log_odds + self.shift)
        sung = self.sung_ceiling * sigmoid(log_odds + self.sung_shift)
        return played + candidates.vocal * (sung - played)


def features(candidates: Candidates, trial: Trial) -> Float[np.ndarray, "note feature"]:
    belief = _belief(candidates)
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
    rival = together * (interval != 0)
    unrelated = (rival * ~np.isin(np.abs(interval), (1, *_PARTIALS))).max(axis=1, initial=0)
    single_line = np.exp(-np.average(unrelated, weights=belief**4) / _RARELY)
    columns = np.stack(
        [
            np.ones_like(belief),
            proposed_log_odds(candidates),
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
            (together * np.isin(-interval, _PARTIALS)).max(axis=1, initial=0),
            (together * (np.abs(interval) == 1)).max(axis=1, initial=0),
            # Where notes rarely start together, two that do are probably one.
            np.full_like(belief, single_line),
            single_line * rival.max(axis=1, initial=0),
            single_line * (together * np.isin(interval, _PARTIALS)).max(axis=1, initial=0),
        ],
        axis=1,
    )
    kinds = np.stack([np.ones_like(belief), candidates.held, candidates.timbre[:, _BASS]], axis=1)
    played = (columns[:, :, None] * kinds[:, None]).reshape(len(belief), -1)
    vocal = candidates.vocal[:, None]
    sung = vocal * columns[:, :_NETWORK_FEATURES]
    return np.hstack([(1 - vocal) * played, sung, single_line * sung])


def proposed_log_odds(candidates: Candidates) -> Float[np.ndarray, " note"]:
    belief = _belief(candidates)
    return np.log(belief / (1 - belief))


def _belief(candidates: Candidates) -> Float[np.ndarray, " note"]:
    return np.clip(candidates.mass, 0.003, 0.99)
