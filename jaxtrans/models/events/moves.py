"""The MAP pass over a fitted section: births and deaths, octave swaps, then boundaries."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxtrans.models.events import judge, trials
from jaxtrans.models.events.sections import Section
from jaxtrans.models.events.sound import Notes
from jaxtrans.models.events.trials import SHIFTS_S

WEIGHT = 0.005  # the worth of a cell's log likelihood against the judged odds
SHORTEST_S = 0.03
_DEAREST_NOTE = -4.0
_EDGE_SPREAD_S = 0.03
_EDGE_WEIGHT = 7.0


class Decision(NamedTuple):
    """The section's notes after the moves, and the log odds of each of its own."""

    notes: Notes
    log_odds: Float[np.ndarray, " own"]


def decide(
    section: Section, weights: Float[np.ndarray, " clue"], least_confidence: float
) -> Decision:
    """A birth inside a sounding note splits it, and a death inside a run merges two."""
    own, trial = section.own, section.trial
    log_odds = _swap_octaves(section, judge.log_odds(section.candidates.at(own), trial, weights))
    notes = Notes(*map(np.array, section.fit.notes))
    kept, fitted = judge.confidence(log_odds) >= least_confidence, notes.alive[own]
    notes.amplitude[own[~fitted]] = trial.amplitude[~fitted]
    notes.alive[own] = kept
    moved = own[kept & fitted]
    onset_shift_s, offset_shift_s = _boundary_shifts(
        section, moved, trial.level[kept & fitted, 1:4].mean(axis=1)
    )
    notes.onset_s[moved] += onset_shift_s
    notes.offset_s[moved] += offset_shift_s
    np.maximum(notes.offset_s, notes.onset_s + SHORTEST_S, out=notes.offset_s)
    return Decision(notes, log_odds)


def prior_odds(log_odds: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """What must be added to the weighted likelihood ratio to give the judged odds.

    The judge never is certain, so the floor keeps it from charging a loud note for being evident.
    """
    return np.maximum(log_odds - WEIGHT * gain, np.minimum(log_odds, 0) + _DEAREST_NOTE)


def _swap_octaves(
    section: Section, log_odds: Float[np.ndarray, " own"]
) -> Float[np.ndarray, " own"]:
    """A rejected note takes the place of its rival if it would do better there."""
    trial, own = section.trial, section.own
    gain = trial.gain.sum(axis=1)
    prior, log_odds = prior_odds(log_odds, gain), log_odds.copy()
    for index in np.flatnonzero((log_odds < 0) & np.isin(section.rivals, own)):
        rival = np.searchsorted(own, section.rivals[index])
        margin = prior[index] - prior[rival] + WEIGHT * (trial.gain_alone[index] - gain[rival])
        if margin > 0 and log_odds[rival] > 0:
            log_odds[index], log_odds[rival] = margin, -margin
    return log_odds


def _boundary_shifts(
    section: Section, places: np.ndarray, level: np.ndarray
) -> Float[np.ndarray, "2 note"]:
    """The likelihood is taken per count of the note, so loud notes move no more than soft ones.

    The network times struck notes better than the likelihood can, so only held notes move.
    """
    gains = trials.in_batches(
        partial(trials.try_boundaries, *jax.device_put((section.counts, section.fit))), places
    )
    fine_s = np.linspace(SHIFTS_S[0], SHIFTS_S[-1], 33)
    through_points = np.vander(fine_s, len(SHIFTS_S)) @ np.linalg.inv(np.vander(SHIFTS_S))
    weight = _EDGE_WEIGHT * section.candidates.held[None, places] / (level + 1)
    scores = (
        weight[:, :, None] * (gains.swapaxes(0, 1) @ through_points.T)
        - 0.5 * (fine_s / _EDGE_SPREAD_S) ** 2
    )
    return fine_s[scores.argmax(axis=2)]
