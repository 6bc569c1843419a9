"""The model's priors, and the named settings of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.audio.resample import PASSBAND
from jaxtrans.core.arrays import AnyArray

RATE_HZ = 11_025
MOST_PARTIALS = 20
FEWEST_PARTIALS = 2


class Tone(NamedTuple):
    """A note's frequencies. ``detuning`` and ``stiffness`` are standard normal under the prior."""

    alive: Bool[AnyArray, "*note"]
    pitch: Float[AnyArray, "*note"]
    partials: Int[AnyArray, "*note"]
    detuning: Float[AnyArray, "*note partial"]
    stiffness: Float[AnyArray, "*note"]


class Prior(NamedTuple):
    """Pairs are a gamma distribution's shape and rate. The audio has unit power."""

    fewest_notes: int = 0
    most_notes: int = 6
    note_rate: tuple[float, float] = (1.0, 0.5)  # of the Poisson mean of K
    partial_rate: tuple[float, float] = (1.0, 0.05)  # and of M
    note_cost: float = 400.0  # nats; a false note can earn about this from real vibrato and noise
    least_interval: float = 0.6  # semitones
    lowest_pitch: float = 32.5
    highest_pitch: float = 96.5
    tempered: float = 0.0  # von Mises concentration of pitches on the keys
    tuning: float = 0.0  # semitones
    detuning: float = 1.5e-3  # the standard deviation of δ
    stiffness: float = 0.0  # the median of B, which is log-normal
    slope: float = 1.0  # partial m has variance 1 / m^slope,
    corner_hz: float = 6000.0  # and less above this
    inverse_snr: tuple[float, float] = (3000.0, 3000.0 * 50 / 450)  # of 1 / ξ²
    noise_shape: float = 1.0  # ν₀ / 2
    noise_floor: float = 0.1  # γ₀ for each sample
    whitening: float = 0.57  # the noise follows the smoothed spectrum to this power
    steady: bool = False  # one constant amplitude for each partial

    def stiffness_of(self, tone: Tone) -> Float[Array, "*note"]:
        return self.stiffness * jnp.exp(0.8 * tone.stiffness)

    def partials_hz(self, tone: Tone) -> Float[Array, "*note partial"]:
        """Eqs. 7 and A1 together."""
        number = jnp.arange(1, tone.detuning.shape[-1] + 1)
        stiffness = self.stiffness_of(tone)[..., None]
        stretch = jnp.sqrt((1 + number**2 * stiffness) / (1 + stiffness))
        first_hz = 440 * 2 ** ((tone.pitch[..., None] - 69) / 12)
        return number * first_hz * stretch * (1 + self.detuning * tone.detuning)

    def envelope(self, tone: Tone) -> Float[Array, "*note partial"]:
        """Each partial's share of σ²ξ², and zero if it is absent or would alias."""
        number, hz = jnp.arange(1.0, tone.detuning.shape[-1] + 1), self.partials_hz(tone)
        present = tone.alive[..., None] & (number <= tone.partials[..., None])
        shape = number**-self.slope / (1 + (hz / self.corner_hz) ** 2)
        return present * (hz < PASSBAND * RATE_HZ / 2) * shape

    def log_notes(self, places: int) -> Float[Array, " count"]:
        return _log_counts(self.note_rate, places, self.fewest_notes, self.most_notes)

    def log_partials(self, places: int) -> Float[Array, " count"]:
        return _log_counts(self.partial_rate, places, FEWEST_PARTIALS, places)

    def log_temperament(self, pitch: Float[Array, "*note"]) -> Float[Array, "*note"]:
        """The ratio of Eq. A4's comb to the uniform density."""
        near = jnp.cos(2 * jnp.pi * (pitch - self.tuning)) - 1
        return self.tempered * near - jnp.log(jax.scipy.special.i0e(self.tempered))

    def log_crowding(self, tones: Tone) -> Float[Array, ""]:
        """The cost of each note, and a ban on two at one pitch."""
        close = jnp.abs(tones.pitch[:, None] - tones.pitch) < self.least_interval
        clash = jnp.tril(close & tones.alive & tones.alive[:, None], -1).any()
        return jnp.where(clash, -jnp.inf, -self.note_cost * tones.alive.sum())

    def log_prob(self, tones: Tone) -> Float[Array, ""]:
        """Of the living notes' number, places, pitches and numbers of partials."""
        (places, partials), count = tones.detuning.shape, tones.alive.sum()
        inside = (self.lowest_pitch <= tones.pitch) & (tones.pitch <= self.highest_pitch)
        inside &= (tones.partials >= 0) & (tones.partials <= partials)
        each = self.log_temperament(tones.pitch) - jnp.log(self.highest_pitch - self.lowest_pitch)
        each = jnp.where(inside, each + self.log_partials(partials)[tones.partials], -jnp.inf)
        ways = gammaln(places + 1.0) - gammaln(count + 1.0) - gammaln(places - count + 1.0)
        chord = self.log_notes(places)[count] - ways + self.log_crowding(tones)
        return chord + jnp.where(tones.alive, each, 0).sum()


def _log_counts(gamma: tuple[float, float], places: int, fewest: int, most: int) -> Array:
    """A Poisson count with its mean integrated out (Eq. 17), cut to a range."""
    count = np.arange(places + 1.0)
    log_mass = gammaln(count + gamma[0]) - gammaln(count + 1) - count * jnp.log1p(gamma[1])
    return jax.nn.log_softmax(jnp.where((fewest <= count) & (count <= most), log_mass, -jnp.inf))


PRIORS = {
    "envelope": Prior(),
    "piano": Prior(stiffness=4e-4, tempered=2.0),
    "constant": Prior(detuning=0.0, steady=True),
    "flat": Prior(
        note_cost=0.0,
        least_interval=0.0,
        detuning=3e-8**0.5,
        slope=0.0,
        corner_hz=np.inf,
        inverse_snr=(1e-4, 1e-4),
        noise_floor=1e-6,
        whitening=0.0,
    ),
}
