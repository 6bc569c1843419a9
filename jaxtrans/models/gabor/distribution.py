"""The Gabor model's NumPyro distributions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, check_field
from jaxtrans.models.gabor.data import FEWEST_SAMPLES
from jaxtrans.models.gabor.likelihood.bands import (
    NUM_BANDS,
    bands_of,
    coefficient_bands,
    periodogram,
)
from jaxtrans.models.gabor.likelihood.lines import (
    CLEAR_PEAK,
    CONCENTRATION,
    GROWTH,
    PEAK_SCATTER,
    SKIRTS,
    TAIL,
    Misfit,
    Partials,
    lines,
)
from jaxtrans.models.gabor.priors import PitchPrior


class GaborHarmonics(Distribution):
    """Audio at 11,025 Hz given its partials, with their time-varying amplitudes integrated out.

    The audio is one period of a stationary process, so fade a recording's ends as
    ``gabor.Data(audio).observed`` does. ``log_prob`` is differentiable in every parameter.

    >>> number = jnp.arange(1, 9)
    >>> f0_hz = numpyro.sample("f0_hz", dist.Normal(220, 2))
    >>> tone = GaborHarmonics(f0_hz * number, 1 / number**2, 1.0, noise=1e-3, num_samples=6000)
    >>> numpyro.sample("audio", tone, obs=audio)

    Args:
        hz: The partials' frequencies, in any shape, such as note by partial.
        power: Each one's mean square.
        width_hz: Half the width of each one's line at half its height.
        noise: The variance of white noise, or its spectrum in each of the 512 bands.
        num_samples: The audio's length.
        vibrato_hz: How far each one swings to either side, which gives its line a flat top.
        skirts, concentration, growth, tail, peak_scatter: As in ``gabor.Model``, whose defaults
            they share. With a concentration and growth of 1, a large tail and no peak scatter,
            the audio is Gaussian.
    """

    support = constraints.real_vector
    pytree_data_fields = ("partials", "noise", "skirts", "misfit")

    def __init__(
        self,
        hz: ArrayLike,
        power: ArrayLike,
        width_hz: ArrayLike,
        noise: ArrayLike,
        num_samples: int,
        *,
        vibrato_hz: ArrayLike = 0.0,
        skirts: AnyArray | tuple[float, float] = SKIRTS,
        concentration: AnyArray = CONCENTRATION,
        growth: AnyArray = GROWTH,
        tail: AnyArray = TAIL,
        peak_scatter: AnyArray = PEAK_SCATTER,
        clear_peak: AnyArray = CLEAR_PEAK,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(num_samples, int | np.integer) or num_samples < FEWEST_SAMPLES:
            raise JaxtransError(f"num_samples must be a whole number of at least {FEWEST_SAMPLES}")
        partials = Partials(*map(jnp.asarray, (hz, power, width_hz, vibrato_hz)))
        self.noise, self.skirts = jnp.asarray(noise), jnp.asarray(skirts)
        for name, value in partials._asdict().items():
            check_field(name, value, NONNEGATIVE)
        check_field("noise", self.noise, POSITIVE, (NUM_BANDS,) if self.noise.ndim else ())
        check_field("skirts", self.skirts, NONNEGATIVE, (2,))
        check_field("concentration", concentration, POSITIVE, ())
        check_field("growth", growth, NONNEGATIVE, ())
        check_field("tail", tail, POSITIVE, ())
        check_field("peak_scatter", peak_scatter, NONNEGATIVE, ())
        check_field("clear_peak", clear_peak, POSITIVE, ())
        try:
            self.partials = Partials(*map(jnp.ravel, jnp.broadcast_arrays(*partials)))
        except ValueError:
            raise JaxtransError("hz, power, width_hz and vibrato_hz must broadcast") from None
        self.misfit = Misfit.of(
            bands_of(num_samples),
            concentration,
            growth,
            tail=tail,
            peak_scatter=peak_scatter,
            clear_peak=clear_peak,
        )
        super().__init__(event_shape=(int(num_samples),), validate_args=validate_args)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        (num_samples,) = self.event_shape
        tonal = lines(self.partials, self.skirts, bands_of(num_samples))

        def draw(key: PRNGKeyArray) -> Array:
            """White noise gives each band a direction, and is then scaled to the band's power."""
            white_key, power_key = jax.random.split(key)
            white = jax.random.normal(white_key, (num_samples,))
            power = jnp.exp(self.misfit.draw_log_power(power_key, tonal, self.noise))
            gain = jnp.sqrt(power / periodogram(white))[coefficient_bands(num_samples)[0]]
            return jnp.fft.irfft(gain * jnp.fft.rfft(white), num_samples)

        return _many(draw, key, sample_shape)

    def log_prob(self, value: Float[AnyArray, "*batch sample"]) -> Float[Array, "*batch"]:
        if np.shape(value)[-1:] != self.event_shape:
            raise JaxtransError(
                f"audio must have {self.event_shape[0]} samples, but has shape {np.shape(value)}"
            )
        bands, log_power = bands_of(*self.event_shape), jnp.log(periodogram(value))
        tonal = lines(self.partials, self.skirts, bands)
        kernel = self.misfit.log_kernel(log_power, tonal, self.noise, bands)
        return kernel + self.misfit.log_constant(log_power, bands)


class SpacedPitches(Distribution):
    """A pitch for each place. The first ``count`` follow the prior, and the others are uniform."""

    pytree_data_fields = ("prior", "count")

    def __init__(self, prior: PitchPrior, count: AnyArray, places: int) -> None:
        self.prior, self.count = prior, count
        super().__init__(event_shape=(places,))

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        interval = constraints.interval(self.prior.lowest, self.prior.highest)
        return constraints.independent(interval, 1)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        alive = jnp.arange(*self.event_shape) < self.count
        return _many(lambda key: self.prior.draw(key, alive), key, sample_shape)

    def log_prob(self, value: Float[AnyArray, "*batch note"]) -> Float[Array, "*batch"]:
        places = value.shape[-1]
        living = self.prior.log_kernel(value, jnp.arange(places) < self.count)
        others = (places - self.count) * jnp.log(self.prior.highest - self.prior.lowest)
        return living - self.prior.log_normalisers(places)[self.count] - others


def _many(
    draw: Callable[[PRNGKeyArray], Array], key: PRNGKeyArray, shape: tuple[int, ...]
) -> Array:
    draws = jax.vmap(draw)(jax.random.split(key, int(np.prod(shape))))
    return draws.reshape(*shape, draws.shape[-1])
