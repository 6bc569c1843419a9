"""Between a note's amplitudes and MIDI velocity, which goes as the root of sound pressure."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.loudness import COMPRESSION, SCALE, emphasis
from jaxtrans.audio.spectrogram import NUM_BINS
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, Checked, numeric
from jaxtrans.core.music.note import Note
from jaxtrans.models.events.decode.candidates import Candidates
from jaxtrans.models.events.network.proposal import Proposal
from jaxtrans.models.events.sound import RAMP_S, Notes


class VelocityRules(Checked):
    """How a note's fitted amplitudes give its velocity.

    One piano note's level is noisy, because it shares partials with others. So its velocity is a
    weighted sum of four witnesses: the log counts of the note, of its neighbours and of the whole
    spectrogram, and the force that the network hears.

    >>> events.Model(velocity=events.VelocityRules(at_full_level=127))

    Attributes:
        at_full_level: The velocity of another note that alone is as loud as the loud passages.
        usual: A piano's velocity when every witness has its usual value.
        witnesses_usual, witnesses_weight: Those values, and the velocity for each unit above them.
        neighbour_s, neighbour_semitones: Notes this near are mostly played alike.
        register_keys, register_nats: At one velocity a high note has fewer partials, and so fewer
            counts. These nats are given back at these keys, counted from the lowest.
        faintest_counts: These are added to a note's own before the logarithm.
        hum_s, hum_velocity: Where a recording begins, a faint steady sound seems to begin too. So a
            note that starts before the first, with a velocity under the second, is left out.
    """

    at_full_level: float = numeric(105.0, POSITIVE)
    usual: float = numeric(76.0)
    witnesses_usual: Any = numeric(np.array([6.0, 6.0, 7.3, 0.6]), shape=(4,))
    witnesses_weight: Any = numeric(np.array([6.4, 9.4, 10.6, 30.0]), shape=(4,))
    neighbour_s: float = numeric(0.4, POSITIVE)
    neighbour_semitones: float = numeric(15.0, POSITIVE)
    register_keys: Any = numeric(np.array([3.0, 23, 43, 63, 70]), shape=("register",))
    register_nats: Any = numeric(np.array([-0.7, -0.6, 0.0, 1.1, 1.5]), shape=("register",))
    faintest_counts: float = numeric(10.0, POSITIVE)
    hum_s: float = numeric(0.02, NONNEGATIVE)
    hum_velocity: float = numeric(25.0, NONNEGATIVE)

    def is_hum(self, note: Note) -> bool:
        return note.onset_s < self.hum_s and note.velocity < self.hum_velocity

    def from_loudness(
        self, peaks: Float[np.ndarray, "note part"], templates: Float[np.ndarray, "note part bin"]
    ) -> Float[np.ndarray, " note"]:
        counts = np.einsum("np,npb->nb", peaks, templates)
        weights = emphasis() if counts.shape[1] == NUM_BINS else 1.0  # a user's own bins have none
        energy = np.sum((counts / SCALE) ** (2 / COMPRESSION) / weights, axis=1)
        return self.at_full_level * (energy / 4) ** 0.25

    def on_piano(
        self,
        notes: Candidates,
        peaks: Float[np.ndarray, "note part"],
        totals: Float[np.ndarray, " note"],
        proposal: Proposal,
    ) -> Float[np.ndarray, " note"]:
        """How fast each key was struck. ``totals`` are the spectrogram's counts as it starts."""
        register = np.interp(notes.key, self.register_keys, self.register_nats)
        own = np.log(peaks.sum(axis=1) + self.faintest_counts) + register
        nearness = np.exp(
            -np.abs(notes.onset_s[:, None] - notes.onset_s) / self.neighbour_s
            - np.abs(notes.key[:, None] - notes.key) / self.neighbour_semitones
        )
        neighbours = np.log(nearness @ np.exp(own) / nearness.sum(axis=1))
        where = notes.key[:, None], notes.frame[:, None] + np.arange(-1, 2)
        weights = proposal.chances("onset", *where) + 1e-6
        force = np.sum(weights * proposal.values("force", *where), axis=1) / weights.sum(axis=1)
        force = np.where(force > 0, force, self.witnesses_usual[-1])  # where it hears no note
        witnesses = np.stack([own, neighbours, np.log(totals + 1), force], axis=1)
        return self.usual + (witnesses - self.witnesses_usual) @ np.asarray(self.witnesses_weight)


def peak_amplitudes(
    notes: Notes, fades_s: Float[np.ndarray, " part"]
) -> Float[np.ndarray, "note part"]:
    """As each note's onset has just passed through the window."""
    return notes.amplitude * np.exp(-RAMP_S / 2 / np.asarray(fades_s))
