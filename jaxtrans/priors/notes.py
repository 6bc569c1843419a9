"""A marked Poisson process over note events."""

from types import ModuleType

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.fields import POSITIVE, Checked, numeric
from jaxtrans.core.music.pitch import HIGHEST_KEY, LOWEST_KEY

_FULLEST = 0.5  # no more of the places than this are expected to hold notes


class NotePrior(Checked):
    """Onsets fall uniformly in time. Pitches are bell-shaped, and durations log-normal.

    >>> sparse = events.Model(note_prior=events.NotePrior(notes_per_s=1.5, centre_pitch=45))
    """

    notes_per_s: float = numeric(6.0, POSITIVE)
    centre_pitch: float = numeric(62.0)
    pitch_spread: float = numeric(18.0, POSITIVE)
    median_duration_s: float = numeric(0.35, POSITIVE)
    log_duration_spread: float = numeric(1.0, POSITIVE)

    def key_log_probabilities(self, xp: ModuleType = jnp) -> Float[AnyArray, " key"]:
        pitches = xp.arange(LOWEST_KEY, HIGHEST_KEY + 1)
        logits = -0.5 * ((pitches - self.centre_pitch) / self.pitch_spread) ** 2
        return logits - logits.max() - xp.log(xp.exp(logits - logits.max()).sum())

    def log_rate(
        self, key: Int[AnyArray, "*note"], length_s: Float[AnyArray, "*note"], xp: ModuleType = jnp
    ) -> Float[AnyArray, "*note"]:
        """Of notes with this key and length, for each second. The host passes NumPy as ``xp``."""
        spread = self.log_duration_spread
        surprise = 0.5 * (xp.log(length_s / self.median_duration_s) / spread) ** 2
        length = -surprise - xp.log(length_s * spread * (2 * xp.pi) ** 0.5)
        return xp.log(self.notes_per_s) + self.key_log_probabilities(xp)[key] + length

    def occupancy(self, duration_s: AnyArray | float, places: int) -> Float[Array, ""]:
        """The chance that each of a fixed number of places holds a note."""
        return jnp.minimum(_FULLEST, self.notes_per_s * duration_s / places)

    def log_intensity(
        self,
        key: Int[Array, "*note"],
        length_s: Float[Array, "*note"],
        duration_s: AnyArray | float,
        places: int,
    ) -> Float[Array, "*note"]:
        """Log of a place's odds of holding a note, times the density of key, onset and length."""
        occupancy = self.occupancy(duration_s, places)
        odds = jnp.log(occupancy / (1 - occupancy) / (self.notes_per_s * duration_s))
        return odds + self.log_rate(key, length_s)
