"""The disturbance smoother for one line, given its piano roll.

It gives the driving noise directly, where differences of smoothed states would cancel in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrans.priors.oscillators import Gaussian, Oscillators, both, condition, heard, struck


class Moments(NamedTuple):
    """Expected squares and products. A state is what is ``carried`` over, plus a ``shock``."""

    shock: Float[Array, "*each harmonic"]
    carried: Float[Array, "*each harmonic"]
    cross: Float[Array, "*each harmonic"]
    noise: Float[Array, "*each"]


def smooth(
    steps: Oscillators, noise: Float[Array, ""], audio: Float[Array, " sample"], rescale: bool
) -> Moments:
    """``steps`` has each sample's generator. ``rescale`` puts the audio at its likeliest level."""

    def forward(belief: Gaussian, now: tuple[Oscillators, Array]) -> tuple[Gaussian, tuple]:
        predicted = now[0].predict(belief)
        update = condition(predicted, now[1], noise)
        return update.belief, (predicted, update.errors)

    def backward(
        later: Gaussian, now: tuple[Oscillators, Gaussian, Array]
    ) -> tuple[Gaussian, Moments]:
        """``later`` holds the gradient and the curvature of the later samples' log density."""
        step, (mean, covariance), sample = now
        variance = heard(heard(covariance)) + noise
        gain, pick = heard(covariance) / variance, heard(jnp.eye(len(mean)))
        bent = later.covariance @ gain
        pull = (sample - heard(mean)) / variance - gain @ later.mean
        precision = 1 / variance + gain @ bent
        slope = later.mean + pick * pull
        curvature = (
            later.covariance + jnp.outer(pick, precision * pick - bent) - jnp.outer(bent, pick)
        )
        drive = both(step.drive)
        spread = covariance - jnp.diag(drive)
        shock, carried, product = drive * slope, mean + spread @ slope, spread @ curvature
        each = (
            shock**2 + drive - drive**2 * jnp.diag(curvature),
            carried**2 + jnp.diag(spread) - (product * spread).sum(axis=1),
            shock * carried - drive * jnp.diag(product),
        )
        first, second, third = (moment.reshape(2, -1).sum(axis=0) for moment in each)
        undo = Oscillators(-step.angle, step.damping, 0 * step.drive)
        moments = Moments(first, second, third, noise + noise**2 * (pull**2 - precision))
        return undo.predict(Gaussian(slope, curvature)), moments

    nothing = struck(0 * steps.drive[0])
    _, (predicted, errors) = jax.lax.scan(forward, nothing, (steps, audio))
    if rescale:
        level = jnp.sqrt((errors**2).mean() + 1e-20)
        predicted, audio = predicted._replace(mean=predicted.mean / level), audio / level
    return jax.lax.scan(backward, nothing, (steps, predicted, audio), reverse=True)[1]
