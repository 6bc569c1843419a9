"""The MAP pass over a fitted section: births and deaths, and then onsets."""

import numpy as np
from jaxtyping import Bool, Float

from jaxtrans.models.events.decode.sections import Section
from jaxtrans.models.events.decode.trials import SHIFTS_S
from jaxtrans.models.events.sound import Notes

_SHORTEST_S = 0.03
_EDGE_SPREAD_S = 0.03  # of the network's error in the onset of a held note
_EDGE_WEIGHT = 7.0  # of the log likelihood for each count of the note, against that
_FINE_SHIFTS_S = np.linspace(SHIFTS_S[0], SHIFTS_S[-1], 33)
_INTERPOLATION = np.vander(_FINE_SHIFTS_S, len(SHIFTS_S)) @ np.linalg.inv(np.vander(SHIFTS_S))


def decide(section: Section, kept: Bool[np.ndarray, " own"]) -> Notes:
    """The kept notes. A birth inside a sounding note splits it, and a death merges two."""
    notes, trial = section.notes.at(section.own), section.trial
    onset_s = notes.onset_s + _onset_shifts_s(section)
    return notes._replace(
        onset_s=onset_s,
        offset_s=np.maximum(notes.offset_s, onset_s + _SHORTEST_S),
        amplitude=np.where(notes.alive[:, None], notes.amplitude, trial.amplitude),
        alive=kept,
    ).at(kept)


def _onset_shifts_s(section: Section) -> Float[np.ndarray, " own"]:
    """The likelihood is taken per count of the note, so loud notes move no more than soft ones."""
    level = section.trial.level[:, 1:4].mean(axis=1)
    weight = _EDGE_WEIGHT * section.candidates.held * (section.candidates.vocal < 0.5) / (level + 1)
    likelihood = weight[:, None] * (section.fit.onsets[section.own] @ _INTERPOLATION.T)
    prior = -0.5 * (_FINE_SHIFTS_S / _EDGE_SPREAD_S) ** 2
    return _FINE_SHIFTS_S[np.argmax(likelihood + prior, axis=1)]
