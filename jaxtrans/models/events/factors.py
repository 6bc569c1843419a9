"""The program's factors: the network's belief in each note, and what the user knows.

The network's output is a posterior, which holds a prior already. So its factor is divided by the
default ``NotePrior``, and a model with another prior departs from the network by the difference.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.models.events.data import Data
from jaxtrans.models.events.decode.candidates import PEAK_REACH
from jaxtrans.models.events.decode.offsets import OffsetRules
from jaxtrans.models.events.network.architecture import Planes
from jaxtrans.models.events.network.features import HOP_S
from jaxtrans.models.events.sound import RAMP_S, STEP_S, Notes
from jaxtrans.priors.notes import NotePrior

_SUREST = 0.98  # a peak of the onset output is never believed more than this
_BACKWARDS_NATS = 9.2  # for a note that ends before the frame in which it starts
_OVERRUN_NATS_PER_S = 500.0  # of a note past the last frame, where the network says nothing


class Beliefs(NamedTuple):
    """The network's output as a distribution over notes. All but ``mass`` are logarithms.

    Attributes:
        mass: The chance of an onset within ``PEAK_REACH`` of each frame.
        onset: Each frame's share of the odds of that onset.
        ending: The weight of a note's last frame, up to a term in its first.
        later_endings: The sum of those weights from each frame on.
    """

    mass: Float[Array, "frame key"]
    onset: Float[Array, "frame key"]
    ending: Float[Array, "frame key"]
    later_endings: Float[Array, "frame key"]

    @classmethod
    def of(cls, planes: Planes, weight: Float[Array, ""] | float, rules: OffsetRules) -> "Beliefs":
        """``weight`` is the power on the odds of an onset."""
        window = dict(window_dimensions=(2 * PEAK_REACH + 1, 1), window_strides=(1, 1))
        chance = jax.nn.sigmoid(planes.onset)
        mass = jax.lax.reduce_window(chance, 0.0, jax.lax.add, padding="SAME", **window) + 1e-30
        odds = mass / (1 - jnp.minimum(mass, _SUREST))
        onset = jax.nn.log_sigmoid(planes.onset) - jnp.log(mass) + weight * jnp.log(odds)
        offset = jnp.pad(
            jax.nn.sigmoid(planes.offset[1:]), ((0, 1), (0, 0)), constant_values=rules.cut_chance
        )
        lasting = jnp.cumsum(rules.lingering(planes.sounding, planes.held), axis=0)
        ending = lasting + jnp.log(offset + rules.rarest)
        return cls(mass, onset, ending, jax.lax.cumlogsumexp(ending, axis=0, reverse=True))

    def frame(self, time_s: Float[Array, "*note"]) -> Int[Array, "*note"]:
        """The frame whose centre is nearest."""
        return jnp.clip(jnp.round(time_s / HOP_S).astype(int), 0, len(self.onset) - 1)

    def log_offset_density(self, note: Notes) -> Float[Array, "*note"]:
        """Per second, given the onset. A note whose last frame is ``n`` ends nearest ``n + 1``."""
        first, last = self.frame(note.onset_s), self.frame(note.offset_s - HOP_S)
        chance = self.ending[last, note.key] - self.later_endings[first, note.key]
        return jnp.where(last >= first, chance, -_BACKWARDS_NATS) - jnp.log(HOP_S)


def log_factor(
    data: Data, beliefs: Beliefs, note_bonus: AnyArray | float, note: Notes
) -> Float[Array, "*note"]:
    """What the network adds to the log density of a place for being alive.

    It could not hear an onset in a step that was not observed, so there it never lowers the prior.
    """
    onset = beliefs.onset[beliefs.frame(note.onset_s), note.key] - jnp.log(HOP_S)
    overrun = _OVERRUN_NATS_PER_S * jnp.maximum(note.offset_s - data.span_s - HOP_S / 2, 0)
    length_s = note.offset_s - note.onset_s
    usual = NotePrior().log_intensity(note.key, length_s, data.span_s, data.places)
    believed = onset + beliefs.log_offset_density(note) - overrun
    factor = note_bonus + believed - usual - jnp.log(data.places)
    if data.observed is None:
        return factor
    heard = jnp.take(data.weights().max(axis=1), (note.onset_s / STEP_S).astype(int), mode="clip")
    return jnp.where(heard > 0, factor, jnp.logaddexp(factor, 0))


def repeats(note: Notes, others: Notes) -> Bool[Array, " note"]:
    """Which living ``others`` start on the note's key before its onset has passed the window."""
    close = jnp.abs(others.onset_s - note.onset_s) < RAMP_S
    return others.alive & (others.key == note.key) & close


def count_repeats(notes: Notes) -> Float[Array, ""]:
    """The number of such pairs."""
    pairs = jax.vmap(repeats, (0, None))(notes, notes) & notes.alive[:, None]
    return (pairs.sum() - notes.alive.sum()) / 2


def given_factor(data: Data, notes: Notes) -> Float[Array, ""]:
    """Zero while every given note is alive and in its place, and otherwise minus infinity."""
    if data.given is None:
        return jnp.zeros(())
    start = data.first_notes()
    moved_s = jnp.abs(notes.onset_s - start.onset_s) + jnp.abs(notes.offset_s - start.offset_s)
    kept = notes.alive & (notes.key == start.key) & (moved_s < HOP_S / 10)
    return jnp.where(jnp.all(kept | ~data.given), 0.0, -jnp.inf)
