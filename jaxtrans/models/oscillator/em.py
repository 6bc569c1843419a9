"""EM for one generator's S, Q, R and damping, given its piano roll (Section V).

The E step is the disturbance smoother. It gives the driving noise directly, where differences of
smoothed states would cancel in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtrans.core.kernels import precise
from jaxtrans.priors.generators import Bank
from jaxtrans.priors.oscillators import Gaussian, Oscillators, both, condition, heard, struck

_LEARNED = ("drive", "onset_variance", "noise")
_DAMPINGS = ("sound_damping", "mute_damping")


class _Moments(NamedTuple):
    """A state is what is ``carried`` over from the last sample, plus a ``shock``."""

    shock: Float[Array, "sample harmonic"]
    carried: Float[Array, "sample harmonic"]
    cross: Float[Array, "sample harmonic"]
    noise: Float[Array, " sample"]


def fit(
    bank: Bank, audio: Float[Array, " sample"], sounding: Bool[Array, " sample"], steps: int
) -> Bank:
    """Over-relaxed EM on a bank of one pitch: steps lengthen for as long as the evidence rises.

    Plain EM crawls, because one sample says very little about one shock.
    """
    (plain, best), reach = em_step(bank, audio, sounding), 1.0
    for _ in range(steps):
        bold = _further(bank, plain, reach)
        after, log_evidence = em_step(bold, audio, sounding)
        if log_evidence >= best:
            bank, plain, best, reach = bold, after, log_evidence, 2 * reach
        else:
            reach = max(1.0, reach / 8)
    return plain


@precise()
def em_step(
    bank: Bank, audio: Float[Array, " sample"], sounding: Bool[Array, " sample"]
) -> tuple[Bank, Float[Array, ""]]:
    """The next parameters, and the log evidence of the present ones."""
    onset = sounding & ~jnp.append(False, sounding[:-1])
    angle, damping, drive = bank.generator(jnp.zeros(len(audio), int), sounding)
    drive = jnp.where(onset[:, None], bank.onset_variance, drive)
    moments, log_evidence = _smooth(
        Oscillators(angle, damping * ~onset[:, None], drive), bank.noise, audio
    )

    def regress(when: Array, before: Array) -> tuple[Array, Array]:
        """The damping, and the sum of squared shocks that it leaves."""
        shock, carried, cross = (when.astype(audio.dtype) @ each for each in moments[:3])
        change = jnp.where(carried > 0, cross / carried, 0)
        return (before * (1 + change)).clip(1e-3, 1 - 1e-6), shock - change * cross

    sound_damping, sound_shock = regress(sounding & ~onset, bank.sound_damping)
    mute_damping, mute_shock = regress(~sounding, bank.mute_damping)
    at_onsets = onset.astype(audio.dtype) @ moments.shock / (2 * onset.sum())
    learned = bank._replace(
        sound_damping=sound_damping,
        mute_damping=mute_damping,
        drive=((sound_shock + mute_shock) / (2 * (~onset).sum()))[None],
        onset_variance=jnp.where(onset.any(), at_onsets, bank.onset_variance),
        noise=moments.noise.mean(),
    )
    return learned, log_evidence


def _smooth(steps: Oscillators, noise: Array, audio: Array) -> tuple[_Moments, Array]:
    def forward(belief: Gaussian, now: tuple[Oscillators, Array]) -> tuple[Gaussian, tuple]:
        predicted = now[0].predict(belief)
        belief, fit = condition(predicted, now[1], noise)
        return belief, (predicted, fit)

    def backward(
        later: Gaussian, now: tuple[Oscillators, Gaussian, Array]
    ) -> tuple[Gaussian, _Moments]:
        """``later`` holds the gradient and the curvature of the later samples' log density."""
        step, (mean, covariance), sample = now
        variance = heard(heard(covariance)) + noise
        gain, pick = heard(covariance) / variance, heard(jnp.eye(len(mean)))
        bent = later.covariance @ gain
        pull = (sample - heard(mean)) / variance - gain @ later.mean
        firmness = 1 / variance + gain @ bent
        slope = later.mean + pick * pull
        curvature = (
            later.covariance + jnp.outer(pick, firmness * pick - bent) - jnp.outer(bent, pick)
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
        moments = _Moments(first, second, third, noise + noise**2 * (pull**2 - firmness))
        return undo.predict(Gaussian(slope, curvature)), moments

    nothing = struck(0 * steps.drive[0])
    _, (predicted, fits) = jax.lax.scan(forward, nothing, (steps, audio))
    return jax.lax.scan(backward, nothing, (steps, predicted, audio), reverse=True)[1], fits.sum()


@precise()
def _further(start: Bank, end: Bank, reach: float) -> Bank:
    """``reach`` times as far, on the logarithms of the variances and of the rates of decay."""

    def onward(first: Array, second: Array) -> Array:
        return jnp.where(first > 0, second * ((second / first) ** (reach - 1)).clip(0.2, 5), second)

    variances = {name: onward(getattr(start, name), getattr(end, name)) for name in _LEARNED}
    dampings = {
        name: jnp.exp(-onward(-jnp.log(getattr(start, name)), -jnp.log(getattr(end, name))))
        for name in _DAMPINGS
    }
    return end._replace(**variances, **dampings)
