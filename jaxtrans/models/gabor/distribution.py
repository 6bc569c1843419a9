"""The Gabor model's NumPyro distributions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, Support, check_field
from jaxtrans.models.gabor.data import FEWEST_SAMPLES
from jaxtrans.models.gabor.likelihood.atoms import HoppedAudio, atom_posterior, draw_waveform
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
    >>> hz = jnp.array([[220.0], [330.0]]) * number
    >>> distributions.GaborHarmonics(hz, 1 / number**2, 1.0, 1e-3, 600).shape()  # one chord
    (600,)
    >>> distributions.GaborHarmonics(hz, 1 / number**2, 1.0, 1e-3, 600, batch_ndims=1).shape()
    (2, 600)

    Args:
        hz: The partials' frequencies, in any shape, such as note by partial.
        power: Each one's mean square.
        width_hz: Half the width of each one's line at half its height.
        noise: The variance of white noise, or its spectrum in each of the 512 bands.
        num_samples: The audio's length.
        vibrato_hz: How far each one swings to either side, which gives its line a flat top.
        skirts, concentration, growth, tail, peak_scatter, clear_peak: As in ``gabor.Model``, whose
            defaults they share. With a concentration and growth of 1, a large tail and no peak
            scatter, the audio is Gaussian.
        batch_ndims: How many first axes of the partials count clips, each with its own sound. The
            other parameters may then have those axes too. By default all partials sound together.
    """

    support = constraints.real_vector
    pytree_data_fields = ("partials", "noise", "skirts", "misfit")
    pytree_aux_fields = ("_merged_sizes",)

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
        concentration: AnyArray | float = CONCENTRATION,
        growth: AnyArray | float = GROWTH,
        tail: AnyArray | float = TAIL,
        peak_scatter: AnyArray | float = PEAK_SCATTER,
        validate_args: bool | None = None,
        clear_peak: AnyArray | float = CLEAR_PEAK,
        batch_ndims: int | None = None,
    ) -> None:
        if not isinstance(num_samples, int | np.integer) or num_samples < FEWEST_SAMPLES:
            raise JaxtransError(f"num_samples must be a whole number of at least {FEWEST_SAMPLES}")
        partials = Partials(*map(jnp.asarray, (hz, power, width_hz, vibrato_hz)))
        for name, value in partials._asdict().items():
            check_field(name, value, NONNEGATIVE)
        try:
            shape = jnp.broadcast_shapes(*(each.shape for each in partials))
        except ValueError:
            raise JaxtransError("hz, power, width_hz and vibrato_hz must broadcast") from None
        if batch_ndims is not None and batch_ndims not in range(len(shape) + 1):
            raise JaxtransError(f"batch_ndims must be from 0 to {len(shape)}, not {batch_ndims}")
        batch = shape[: batch_ndims or 0]
        self._merged_sizes = (shape[:-1] or shape) if batch_ndims is None else ()
        self.partials = Partials(
            *(jnp.broadcast_to(x, shape).reshape(*batch, -1) for x in partials)
        )

        noise = jnp.asarray(noise)
        is_coloured = noise.ndim > len(batch) or noise.shape == (NUM_BANDS,) != batch[-1:]
        self.noise = _by_clip("noise", noise, POSITIVE, batch, (NUM_BANDS,) * is_coloured)
        self.skirts = _by_clip("skirts", skirts, NONNEGATIVE, batch, (2,))
        self.misfit = Misfit.of(
            bands_of(num_samples),
            _by_clip("concentration", concentration, POSITIVE, batch),
            _by_clip("growth", growth, NONNEGATIVE, batch),
            tail=_by_clip("tail", tail, POSITIVE, batch),
            peak_scatter=_by_clip("peak_scatter", peak_scatter, NONNEGATIVE, batch),
            clear_peak=_by_clip("clear_peak", clear_peak, POSITIVE, batch),
        )
        super().__init__(batch, (int(num_samples),), validate_args=validate_args)

    def expand(self, batch_shape: tuple[int, ...]) -> Distribution:
        """A plate calls this. It is refused if an axis of the partials may be the plate's."""
        if sizes := set(batch_shape) & set(self._merged_sizes) - {1}:
            raise JaxtransError(
                f"an axis of {sizes.pop()} partials or notes may be that of the plate; give "
                "batch_ndims=1 for a sound in each clip, or batch_ndims=0 for one that all share"
            )
        return super().expand(batch_shape)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        (num_samples,) = self.event_shape
        tonal = lines(self.partials, self.skirts, bands_of(num_samples))

        def draw(key: PRNGKeyArray) -> Array:
            """White noise gives each band a direction, and is then scaled to the band's power."""
            white_key, power_key = jax.random.split(key)
            white = jax.random.normal(white_key, self.shape())
            power = jnp.exp(self.misfit.draw_log_power(power_key, tonal, self.noise))
            gain = jnp.sqrt(power / periodogram(white))[..., coefficient_bands(num_samples)[0]]
            return jnp.fft.irfft(gain * jnp.fft.rfft(white), num_samples)

        return _many(draw, key, sample_shape)

    def log_prob(self, value: Float[AnyArray, "*clip sample"]) -> Float[Array, "*batch"]:
        if np.shape(value)[-1:] != self.event_shape:
            raise JaxtransError(
                f"audio must have {self.event_shape[0]} samples, but has shape {np.shape(value)}"
            )
        bands, log_power = bands_of(*self.event_shape), jnp.log(periodogram(value))
        tonal = lines(self.partials, self.skirts, bands)
        return self.misfit.log_densities(log_power, tonal, self.noise, bands).sum(axis=-1)


class AtomsInNoise(Distribution):
    """Eq. 20: a waveform given its partials, with the amplitudes and the noise integrated out.

    The samples that are not in the ``mask`` are integrated out too.
    """

    support = constraints.real_vector
    pytree_data_fields = ("hz", "snr", "noise_prior", "mask")
    pytree_aux_fields = ("hop",)

    def __init__(
        self, hz: AnyArray, snr: AnyArray, noise_prior: AnyArray, hop: int, mask: AnyArray
    ) -> None:
        self.hz, self.snr, self.noise_prior, self.hop, self.mask = hz, snr, noise_prior, hop, mask
        super().__init__(event_shape=mask.shape)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        known = self.hz, self.snr, self.noise_prior, self.hop, len(self.mask)
        return _many(lambda key: draw_waveform(key, *known), key, sample_shape)

    def log_prob(self, value: Float[AnyArray, "*batch sample"]) -> Float[Array, "*batch"]:
        def one(audio: Array) -> Array:
            posterior = atom_posterior(
                HoppedAudio.of(audio, self.mask, self.hop), self.hz, self.snr
            )
            return posterior.log_evidence(self.noise_prior)

        return jnp.vectorize(one, signature="(n)->()")(value)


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
    return draws.reshape(*shape, *draws.shape[1:])


def _by_clip(
    name: str, value: Any, support: Support, batch: tuple[int, ...], own: tuple[int, ...] = ()
) -> Array:
    """One value for all clips or for each, with a last axis of its ``own`` or of size 1."""
    value = jnp.asarray(value)
    check_field(name, value, support, (*batch, *own) if value.ndim > len(own) else own)
    return value if own else value[..., None]
