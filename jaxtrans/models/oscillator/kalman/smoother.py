"""The disturbance smoother, given a piano roll.

It gives the driving noise directly, where differences of smoothed states would cancel in float32.
The backward pass carries a Gaussian whose mean and covariance are the gradient and the curvature of
the later samples' log density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.priors.generators import Bank
from jaxtrans.priors.oscillators import Gaussian, Oscillators, both, condition, heard, struck


class ShockMoments(NamedTuple):
    """Expected squares and products. A state is what is ``carried`` over, plus a ``shock``."""

    shock: Float[Array, "*each harmonic"]
    carried: Float[Array, "*each harmonic"]
    cross: Float[Array, "*each harmonic"]
    noise: Float[Array, "*each"]


class Playing(NamedTuple):
    """What each voice does at each sample. ``pitch`` indexes a bank."""

    pitch: Int[AnyArray, "*sample voice"]
    sounding: Bool[AnyArray, "*sample voice"]
    onset: Bool[AnyArray, "*sample voice"]

    def generators(self, bank: Bank) -> Oscillators:
        """All the voices at one sample, side by side."""
        return Oscillators(*(each.ravel() for each in bank.step(*self)))


def shock_moments(
    steps: Oscillators,
    noise: Float[Array, ""],
    audio: Float[Array, " sample"],
    observed: Bool[Array, " sample"],
    rescale: bool,
) -> ShockMoments:
    """``steps`` has each sample's generator. ``rescale`` puts the audio at its likeliest level."""

    def forward(belief: Gaussian, now: tuple[Oscillators, Array, Array]) -> tuple[Gaussian, tuple]:
        predicted = now[0].predict(belief)
        update = condition(predicted, now[1], noise, now[2])
        return update.belief, (predicted, update.errors)

    def backward(later: Gaussian, now: tuple) -> tuple[Gaussian, ShockMoments]:
        step, (mean, covariance), sample, seen = now
        later, pull, precision = _absorb(
            later, heard(covariance), sample - heard(mean), noise, seen
        )
        (slope, curvature), drive = later, both(step.drive)
        spread = covariance - jnp.diag(drive)
        shock, carried, product = drive * slope, mean + spread @ slope, spread @ curvature
        each = (
            shock**2 + drive - drive**2 * jnp.diag(curvature),
            carried**2 + jnp.diag(spread) - (product * spread).sum(axis=1),
            shock * carried - drive * jnp.diag(product),
        )
        first, second, third = (moment.reshape(2, -1).sum(axis=0) for moment in each)
        moments = ShockMoments(first, second, third, noise + noise**2 * (pull**2 - precision))
        return _earlier(later, step), moments

    nothing = struck(0 * steps.drive[0])
    _, (predicted, errors) = jax.lax.scan(forward, nothing, (steps, audio, observed))
    if rescale:
        level = jnp.sqrt((errors**2).sum() / observed.sum() + 1e-20)
        predicted, audio = predicted._replace(mean=predicted.mean / level), audio / level
    return jax.lax.scan(backward, nothing, (steps, predicted, audio, observed), reverse=True)[1]


class Forecasts(NamedTuple):
    """Of some sums of the state, given the samples before. The last sum is the whole sound."""

    mean: Float[Array, "*sample sum"]
    shared: Float[Array, "*sample sum state"]  # each one's covariance with the state
    errors: Float[Array, "*sample"]  # of the sample, whitened


@precise()
def forecast(
    bank: Bank,
    sums: Float[Array, "sum state"],
    playing: Playing,
    audio: Float[Array, " sample"],
    observed: Bool[Array, " sample"],
    belief: Gaussian,
) -> tuple[Gaussian, Forecasts]:
    """The forward pass over one chunk."""

    def step(belief: Gaussian, now: tuple[Playing, Array, Array]) -> tuple[Gaussian, Forecasts]:
        mean, covariance = predicted = now[0].generators(bank).predict(belief)
        update = condition(predicted, now[1], bank.noise, now[2])
        return update.belief, Forecasts(sums @ mean, sums @ covariance, update.errors)

    return jax.lax.scan(step, belief, (playing, audio, observed))


@precise()
def hindsight(
    bank: Bank,
    sums: Float[Array, "sum state"],
    playing: Playing,
    audio: Float[Array, " sample"],
    observed: Bool[Array, " sample"],
    forecasts: Forecasts,
    later: Gaussian,
) -> tuple[Gaussian, Float[Array, "sample 2 sum"]]:
    """The backward pass over one chunk, and each sum's mean and variance given all the audio."""

    def step(later: Gaussian, now: tuple) -> tuple[Gaussian, Array]:
        playing, sample, seen, (mean, shared, _) = now
        later, *_ = _absorb(later, shared[-1], sample - mean[-1], bank.noise, seen)
        variance = jnp.vecdot(shared, sums - shared @ later.covariance)
        moments = jnp.stack([mean + shared @ later.mean, variance.clip(0)])
        return _earlier(later, playing.generators(bank)), moments

    return jax.lax.scan(step, later, (playing, audio, observed, forecasts), reverse=True)


def _absorb(
    later: Gaussian, shared: Float[Array, " state"], error: Array, noise: AnyArray, observed: Array
) -> tuple[Gaussian, Array, Array]:
    """Add one sample to the later ones. Also gives its own share of the gradient and curvature."""
    weight = observed / (heard(shared) + noise)
    gain, pick = weight * shared, heard(jnp.eye(len(shared)))
    bent = later.covariance @ gain
    pull, precision = weight * error - gain @ later.mean, weight + gain @ bent
    curvature = later.covariance + jnp.outer(pick, precision * pick - bent) - jnp.outer(bent, pick)
    return Gaussian(later.mean + pick * pull, curvature), pull, precision


def _earlier(later: Gaussian, step: Oscillators) -> Gaussian:
    return Oscillators(-step.angle, step.damping, 0 * step.drive).predict(later)
