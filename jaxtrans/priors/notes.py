"""A marked Poisson process over note events."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int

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

    def key_log_probabilities(self) -> Float[Array, " key"]:
        pitches = jnp.arange(LOWEST_KEY, HIGHEST_KEY + 1)
        return jax.nn.log_softmax(-0.5 * ((pitches - self.centre_pitch) / self.pitch_spread) ** 2)

    def occupancy(self, duration_s: float, places: int) -> Float[Array, ""]:
        """The chance that each of a fixed number of places holds a note."""
        return jnp.minimum(_FULLEST, self.notes_per_s * duration_s / places)

    def log_intensity(
        self,
        key: Int[Array, "*note"],
        length_s: Float[Array, "*note"],
        duration_s: float,
        places: int,
    ) -> Float[Array, "*note"]:
        """Log of a place's odds of holding a note, times the density of key, onset and length."""
        occupancy, log_length = self.occupancy(duration_s, places), jnp.log(length_s)
        length = norm.logpdf(log_length, jnp.log(self.median_duration_s), self.log_duration_spread)
        odds = jnp.log(occupancy / (1 - occupancy) / duration_s)
        return odds + self.key_log_probabilities()[key] + length - log_length
