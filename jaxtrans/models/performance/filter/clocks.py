"""A particle's belief about the timer: a small particle filter of its own, which needs no audio.

The gap to the next note and each note's duration stay undrawn until they end, so that nothing is
lost to a guess made long before.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxtrans.priors.draws import pick
from jaxtrans.priors.timer import FIRST_POSITIONS, Timer


class Clocks(NamedTuple):
    """Equally weighted draws. ``since`` is in beats from the last note, and ``held`` from each's.

    ``place`` is the last note's within its beat, and ``gaps`` the belief about the gap to the next.
    """

    period: Float[Array, "*each clock"]
    since: Float[Array, "*each clock"]
    place: Float[Array, "*each clock"]
    gaps: Float[Array, "*each clock gap"]
    held: Float[Array, "*each clock voice"]

    @classmethod
    def draw(cls, key: PRNGKeyArray, timer: Timer, count: int, voices: int) -> Self:
        period = timer.first_period[0] + timer.first_period[1] * jax.random.normal(key, (count,))
        turn = jax.random.randint(jax.random.fold_in(key, 1), (), 0, FIRST_POSITIONS)
        place = (jnp.arange(count) + turn) % FIRST_POSITIONS / FIRST_POSITIONS
        gaps = timer.gap_chances_at(place)
        return cls(period, jnp.zeros(count), place, gaps, jnp.zeros((count, voices)))

    def advance(self, timer: Timer, shock: Array) -> tuple[Self, Float[Array, "clock voice"]]:
        """A block later, with the chance that each voice's note has just reached its end."""
        period, passed = timer.advance(self.period, shock)
        held = self.held + passed[:, None]
        ending = -jnp.expm1(timer.log_lasting(held) - timer.log_lasting(self.held))
        return self._replace(period=period, since=self.since + passed, held=held), ending

    def firing(self, timer: Timer) -> Float[Array, "clock gap"]:
        """The joint chance of each gap, and of an onset now."""
        return self.gaps * timer.onset_chance(self.since[:, None] - timer.gaps)

    def given(
        self,
        timer: Timer,
        chances: Float[Array, " clock"],
        struck: Bool[Array, " voice"],
        uniform: Float[Array, " clock+1"],
    ) -> Self:
        """After what happened in the block, to which each clock gave ``chances``."""
        ladder = (jnp.arange(len(chances)) + uniform[-1]) / len(chances)
        clocks = jax.tree.map(lambda each: each[pick(chances, ladder)], self)
        firing, onset = clocks.firing(timer), struck.any()
        gap = jnp.asarray(timer.gaps)[jax.vmap(pick)(firing, uniform[:-1])]
        place, waiting = (clocks.place + onset * gap) % 1, clocks.gaps - firing
        waiting /= waiting.sum(axis=1, keepdims=True).clip(1e-30)
        return clocks._replace(
            since=jnp.where(onset, (1 - timer.resync) * (clocks.since - gap), clocks.since),
            place=place,
            gaps=jnp.where(onset, timer.gap_chances_at(place), waiting),
            held=jnp.where(struck, 0, clocks.held),
        )
