"""Between a note's amplitudes and MIDI velocity, which goes as the root of sound pressure."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.loudness import COMPRESSION, SCALE, emphasis
from jaxtrans.audio.spectrogram import NUM_BINS
from jaxtrans.models.events.decode.candidates import Candidates
from jaxtrans.models.events.network.proposal import Proposal
from jaxtrans.models.events.sound import RAMP_S, STEP_S, Notes

if TYPE_CHECKING:
    from jaxtrans.models.events.model import Model

_AT_FULL_LEVEL = 105  # the velocity of a note that alone is as loud as the loud passages

# A piano's velocity is a sum of four witnesses, weighed on half of the benchmark's pianos. Three
# are logarithms of counts: the note's own, its neighbours', and those of the whole spectrogram.
_PER_OWN, _PER_NEIGHBOURS, _PER_TOTAL, _PER_FORCE = 7.5, 11.0, 12.5, 35.0
_USUAL_VELOCITY, _USUAL_OWN, _USUAL_TOTAL, _USUAL_FORCE = 76, 6.0, 7.3, 0.6
_NEIGHBOUR_S, _NEIGHBOUR_SEMITONES = 0.4, 15.0  # notes this near are mostly played alike
_FAINTEST_COUNTS = 10.0
# At one velocity a high note has fewer partials, and so fewer counts: these nats are given back.
_REGISTER_KEYS, _REGISTER_NATS = (3, 23, 43, 63, 70), (-0.7, -0.6, 0.0, 1.1, 1.5)


def from_loudness(
    model: "Model", notes: Notes, templates: Float[np.ndarray, "key part bin"]
) -> Float[np.ndarray, " note"]:
    counts = np.einsum("np,npb->nb", _at_peak(model, notes), templates[notes.key])
    weights = emphasis() if counts.shape[1] == NUM_BINS else 1.0  # a user's own bins have none
    energy = np.sum((counts / SCALE) ** (2 / COMPRESSION) / weights, axis=1)
    return _AT_FULL_LEVEL * (energy / 4) ** 0.25


def on_piano(
    model: "Model",
    notes: Notes,
    totals: Float[np.ndarray, " step"],
    force: Float[np.ndarray, " note"],
) -> Float[np.ndarray, " note"]:
    """How fast each key was struck. ``totals`` are the spectrogram's, on the notes' clock.

    One note's fitted level is noisy, because it shares partials with others.
    """
    register = np.interp(notes.key, _REGISTER_KEYS, _REGISTER_NATS)
    own = np.log(_at_peak(model, notes).sum(axis=1) + _FAINTEST_COUNTS) + register - _USUAL_OWN
    nearness = np.exp(
        -np.abs(notes.onset_s[:, None] - notes.onset_s) / _NEIGHBOUR_S
        - np.abs(notes.key[:, None] - notes.key) / _NEIGHBOUR_SEMITONES
    )
    neighbours = np.log(nearness @ np.exp(own) / nearness.sum(axis=1))
    steps = np.round(notes.onset_s / STEP_S).astype(int)[:, None] + np.arange(3)
    total = np.log(totals.take(steps, mode="clip").mean(axis=1) + 1) - _USUAL_TOTAL
    levels = _PER_OWN * own + _PER_NEIGHBOURS * neighbours + _PER_TOTAL * total
    return _USUAL_VELOCITY + levels + _PER_FORCE * (force - _USUAL_FORCE)


def heard_force(proposal: Proposal, notes: Candidates) -> Float[np.ndarray, " note"]:
    """How hard the network takes each note to have been played, from 0 to 1."""
    where = notes.key[:, None], notes.frame[:, None] + np.arange(-1, 2)
    weights = proposal.chances("onset", *where) + 1e-6
    force = np.sum(weights * proposal.values("force", *where), axis=1) / weights.sum(axis=1)
    return np.where(force > 0, force, _USUAL_FORCE)  # it says nothing where it hears no note


def amplitudes(
    model: "Model",
    notes: Notes,
    templates: Float[np.ndarray, "key part bin"],
    velocities: Float[np.ndarray, " note"],
) -> Float[np.ndarray, "note part"]:
    """The notes' amplitudes, scaled to be as loud as these velocities."""
    ratios = velocities / from_loudness(model, notes, templates)
    return notes.amplitude * (ratios ** (2 * COMPRESSION))[:, None]


def _at_peak(model: "Model", notes: Notes) -> Float[np.ndarray, "note part"]:
    return notes.amplitude * np.exp(-RAMP_S / 2 / np.asarray(model.fades_s))
