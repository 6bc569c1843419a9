"""What changing one note does to the mean, worked out over only the steps that it reaches."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.models.events import sound
from jaxtrans.models.events.data import Data
from jaxtrans.models.events.decode import trials
from jaxtrans.models.events.sound import FLOOR, RAMP_S, Acoustics, Counts, Notes

_BLOCK_STEPS = 8
_RELEASE_NATS = 7.0  # after dying away this far, a note is too faint to count


class Change(NamedTuple):
    """One note gives way to another on its key, between the steps ``first`` and ``last``.

    ``old`` and ``new`` each hold a note, and then its earlier and later neighbours.
    """

    old: tuple[Notes, Notes, Notes]
    new: tuple[Notes, Notes, Notes]
    first: Int[Array, ""]
    last: Int[Array, ""]
    acoustics: Acoustics

    @classmethod
    def of(
        cls, notes: Notes, place: Array, new: Notes, acoustics: Acoustics, wanted: Bool[Array, ""]
    ) -> "Change":
        """A change that is not ``wanted`` reaches no steps, and so costs nothing."""
        others = notes.alive & (notes.key == new.key) & (jnp.arange(len(notes.key)) != place)
        steps, triples, from_s, to_s = len(acoustics.bend), [], [], []
        for note in (notes.at(place), new):
            before = others & (notes.onset_s < note.onset_s)
            after = others & ~before
            earlier = notes.at(jnp.argmax(jnp.where(before, notes.onset_s, -jnp.inf)))
            later = notes.at(jnp.argmin(jnp.where(after, notes.onset_s, jnp.inf)))
            earlier, later = earlier._replace(alive=before.any()), later._replace(alive=after.any())
            end_s = jnp.maximum(note.offset_s, earlier.alive * earlier.offset_s)
            end_s += _RELEASE_NATS * acoustics.room_s
            end_s = jnp.where(later.alive, jnp.minimum(end_s, later.onset_s + RAMP_S), end_s)
            triples.append((note, earlier, later))
            from_s.append(jnp.where(note.alive, note.onset_s, steps * sound.STEP_S))
            to_s.append(jnp.where(note.alive, end_s, 0))
        first = sound.first_step(jnp.minimum(*from_s)).clip(0, steps)
        last = jnp.where(wanted, sound.first_step(jnp.maximum(*to_s)) + 1, 0).clip(first, steps)
        return cls(triples[0], triples[1], first, last, acoustics)

    def gain(self, data: Data, mean: Counts) -> Float[Array, ""]:
        """The rise in log likelihood."""
        cells = data.weights(), data.counts, mean

        def add(start: Array, added: Counts, total: Array) -> Array:
            weights, seen, old = (jax.lax.dynamic_slice_in_dim(x, start, len(added)) for x in cells)
            return total + jnp.sum(weights * sound.gain(seen, old, jnp.maximum(old + added, FLOOR)))

        return self._over_blocks(add, jnp.zeros(()), self.last)

    def applied(self, mean: Counts, accepted: Bool[Array, ""]) -> Counts:
        def add(start: Array, added: Counts, mean: Counts) -> Counts:
            moved = jax.lax.dynamic_slice_in_dim(mean, start, len(added)) + added
            return jax.lax.dynamic_update_slice_in_dim(mean, jnp.maximum(moved, FLOOR), start, 0)

        return self._over_blocks(add, mean, jnp.where(accepted, self.last, self.first))

    def _over_blocks(self, add: Callable[..., Any], total: Any, last: Array) -> Any:
        acoustics, steps = self.acoustics, len(self.acoustics.bend)
        size = min(_BLOCK_STEPS, steps)

        def activations(note: Notes, earlier: Notes, later: Notes, step: Array) -> Array:
            own = trials.effect(note, earlier, later, sound.step_times(step), acoustics)
            return note.alive * own.activations(note.amplitude)

        def one(block: Array, total: Any) -> Any:
            first = self.first + block * size
            start = jnp.minimum(first, steps - size)  # the last block is drawn back inside
            step = start + jnp.arange(size)
            change = activations(*self.new, step) - activations(*self.old, step)
            change = jnp.where(((step >= first) & (step < last))[:, None], change, 0)
            templates = sound.bent_templates(acoustics, self.new[0].key, start, size)
            return add(start, trials.through(change, templates), total)

        return jax.lax.fori_loop(0, _most(-((self.first - last) // size)), one, total)


@custom_vmap
def _most(count: Int[Array, ""]) -> Int[Array, ""]:
    """Under ``vmap``, the largest of the batch. A loop of varying length would copy its carry."""
    return count


_most.def_vmap(lambda _size, _batched, count: (_most(count.max()), False))
