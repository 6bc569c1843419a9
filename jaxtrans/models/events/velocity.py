"""Between a note's amplitudes and MIDI velocity, which goes as the root of sound pressure."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.loudness import COMPRESSION, emphasis, to_magnitudes
from jaxtrans.models.events.candidates import Candidates
from jaxtrans.models.events.proposal import Proposal
from jaxtrans.models.events.sound import RAMP_S, Notes

if TYPE_CHECKING:
    from jaxtrans.models.events.model import Model

_AT_FULL_LEVEL = 105  # the velocity of a note that alone is as loud as the loud passages
_FORCE_WEIGHT = 0.7  # of the network's estimate against the fitted loudness, on struck notes


def from_loudness(
    model: "Model", notes: Notes, templates: Float[np.ndarray, "key part bin"]
) -> Float[np.ndarray, " note"]:
    at_peak = notes.amplitude * np.exp(-RAMP_S / 2 / np.asarray(model.fades_s))
    magnitudes = to_magnitudes(np.einsum("np,npb->nb", at_peak, templates[notes.key]))
    energy = magnitudes**2 @ emphasis()  # low bins repeat each other
    return _AT_FULL_LEVEL * (energy / 4) ** 0.25


def with_force(
    velocities: Float[np.ndarray, " note"], proposal: Proposal, notes: Candidates
) -> Float[np.ndarray, " note"]:
    """Loudness depends on register. The network hears how hard a key was struck, which does not."""
    where = notes.key[:, None], notes.frame[:, None] + np.arange(-1, 2)
    weights = proposal.chances("onset", *where) + 1e-6
    force = np.sum(weights * proposal.values("force", *where), axis=1) / weights.sum(axis=1)
    weight = _FORCE_WEIGHT * (1 - notes.held) * (force > 0)
    return weight * 127 * force + (1 - weight) * velocities


def amplitudes(
    model: "Model",
    notes: Notes,
    templates: Float[np.ndarray, "key part bin"],
    velocities: Float[np.ndarray, " note"],
) -> Float[np.ndarray, "note part"]:
    """The notes' amplitudes, scaled to be as loud as these velocities."""
    ratios = velocities / from_loudness(model, notes, templates)
    return notes.amplitude * (ratios ** (2 * COMPRESSION))[:, None]
