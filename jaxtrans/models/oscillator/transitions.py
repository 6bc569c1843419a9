"""The prior over one line: what can happen from one block to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrans.core.arrays import AnyArray

MUTE, HOLD, ONSET = range(3)  # the values of the site ``event``


class Transitions(NamedTuple):
    """Chances in a block. ``start`` is that of an onset after silence, and ``slur`` after a note.

    ``drift`` is over the steps of the grid by which a held note moves, with no move in the middle.
    ``next_pitch`` is where a slur leads from each pitch.
    """

    start: Float[AnyArray, ""]
    stop: Float[AnyArray, ""]
    slur: Float[AnyArray, ""]
    drift: Float[AnyArray, " move"]
    next_pitch: Float[AnyArray, "pitch pitch"]

    def events(self, was_sounding: AnyArray) -> Float[Array, " 3"]:
        """The chances of ``MUTE``, ``HOLD`` and ``ONSET``."""
        lasts = 1 - self.stop
        after_note = jnp.array([self.stop, lasts * (1 - self.slur), lasts * self.slur])
        return jnp.where(was_sounding, after_note, jnp.array([1 - self.start, 0, self.start]))

    def moves(self, pitch: AnyArray) -> tuple[Array, Float[Array, " move"]]:
        """Where a held pitch can go, and the chances. It stays rather than leave the grid."""
        reach = len(self.drift) // 2
        targets = pitch + jnp.arange(-reach, reach + 1)
        inside = targets.clip(0, len(self.next_pitch) - 1)
        chances = jnp.where(inside == targets, self.drift, 0)
        return inside, chances.at[reach].add(1 - chances.sum())

    def pitches(
        self, event: AnyArray, was_sounding: AnyArray, pitch: AnyArray
    ) -> Float[Array, " pitch"]:
        """The chances of the next pitch. A mute line keeps its last."""
        nothing = jnp.zeros(len(self.next_pitch))
        targets, chances = self.moves(pitch)
        new = jnp.where(was_sounding, jnp.asarray(self.next_pitch)[pitch], 1 / len(nothing))
        return jnp.stack([nothing.at[pitch].set(1), nothing.at[targets].add(chances), new])[event]
