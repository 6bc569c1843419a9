"""The fixed quantities of the program in ``model.py``."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.models.events.sound import Notes

NUM_BANDS = 8  # of noise
ROOMS_S = (0.04, 0.08, 0.16, 0.32)  # equally likely


class Hyperparameters(NamedTuple):
    """Gamma priors, each given by its mode and by what it is worth in counts.

    Attributes:
        templates: The profile, and what earlier audio added to it. Each one's sum is its worth.
    """

    templates: Float[AnyArray, "key part bin"]
    bands: Float[AnyArray, "band bin"]
    amplitude: float = 100.0
    amplitude_worth: float = 0.5
    noise: float = 30.0
    noise_worth: float = 0.5

    @property
    def template_rate(self) -> Float[Array, "key part 1"]:
        return jnp.sum(self.templates, axis=2, keepdims=True)


class Opinion(NamedTuple):
    """What is believed of each place before the likelihood speaks: log odds that it is alive, and
    Gaussian bumps for its two edges. ``weight`` is the worth of a cell against these; it is small
    because cells overlap and templates are never quite right."""

    log_odds: Float[AnyArray, " note"]
    edges_s: Float[AnyArray, "2 note"]
    spreads_s: Float[AnyArray, "2 note"]
    weight: float

    def log_factor(self, notes: Notes) -> Float[Array, " note"]:
        distances = (jnp.stack([notes.onset_s, notes.offset_s]) - self.edges_s) / self.spreads_s
        return notes.alive * self.log_odds - 0.5 * jnp.sum(distances**2, axis=0)
