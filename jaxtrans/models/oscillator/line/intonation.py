"""Where the notes of a contour begin: a second switching Kalman filter, over the pitch itself.

Within a note, the pitch is the sum of four things and an error with heavy tails:

    a constant centre + a scoop that dies away + a slow drift + a vibrato, which is an oscillator

An onset forgets them all. So, as in ``switching``, each hypothesis is the time of the last onset.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.oscillator.line.tracker import BLOCK_S
from jaxtrans.models.oscillator.settings import LineRules, Style
from jaxtrans.priors.oscillators import Gaussian
from jaxtrans.priors.scoring import IMPOSSIBLE

_HYPOTHESES = 24
_PROTECTED = 16  # frames in which a new hypothesis, which has just paid its cost, is not dropped
_HEARD = np.array([1, 1, 1, 1, 0], np.float32)  # centre, scoop, drift, vibrato and its quadrature


class Cues(NamedTuple):
    """For each frame. ``pitch`` is NaN where unvoiced, and ``doubt`` multiplies its variance.

    The rest suggest an onset: the coming ``rise`` in dB, the depth of a ``dip`` in dB, the spectral
    ``flux``, and its ``peak`` as a multiple of the flux around.
    """

    pitch: Float[AnyArray, "*frame"]
    doubt: Float[AnyArray, "*frame"]
    rise: Float[AnyArray, "*frame"]
    dip: Float[AnyArray, "*frame"]
    flux: Float[AnyArray, "*frame"]
    peak: Float[AnyArray, "*frame"]


class Hypotheses(NamedTuple):
    """``age`` counts the frames of the note so far. ``ending`` is the best weight if it ends."""

    log_weight: Float[Array, "*style hypothesis"]
    age: Int[Array, "*style hypothesis"]
    belief: Gaussian
    ending: Float[Array, "*style"]


class Decisions(NamedTuple):
    """``length`` is that of the best note to end with each frame. ``log_gain`` sums to a score."""

    length: Int[Array, "style frame"]
    log_gain: Float[Array, "style frame"]


def no_hypotheses(styles: int) -> Hypotheses:
    shape, size = (styles, _HYPOTHESES), len(_HEARD)
    belief = Gaussian(jnp.zeros((*shape, size)), jnp.zeros((*shape, size, size)))
    log_weight = jnp.zeros(shape) + IMPOSSIBLE
    return Hypotheses(log_weight, jnp.zeros(shape, int), belief, jnp.zeros(styles))


@precise()
def segment(
    rules: LineRules, styles: tuple[Style, ...], before: Hypotheses, cues: Cues
) -> tuple[Hypotheses, Decisions]:
    """The Viterbi recursion under each style, carried on from ``before``."""
    stacked = jax.tree.map(lambda *each: jnp.array(each), *styles)
    return jax.vmap(_segment, (None, 0, 0, None))(rules, stacked, before, cues)


def _segment(
    rules: LineRules, style: Style, first: Hypotheses, cues: Cues
) -> tuple[Hypotheses, Decisions]:
    scoop, drift, vibrato = (
        jnp.exp(-BLOCK_S / each) for each in (style.scoop_s, style.drift_s, style.vibrato_s)
    )
    turn = 2 * jnp.pi * style.vibrato_hz * BLOCK_S
    cos, sin = vibrato * jnp.cos(turn), vibrato * jnp.sin(turn)
    transition = jnp.diag(jnp.array([1, scoop, drift, cos, cos])).at[3, 4].set(-sin)
    transition = transition.at[4, 3].set(sin)
    spreads = jnp.array(
        [rules.centre_spread, style.scoop, style.drift, style.vibrato, style.vibrato]
    )
    drive = spreads**2 * (1 - jnp.array([1, 1, drift, vibrato, vibrato]) ** 2)

    def step(before: Hypotheses, now: Cues) -> tuple[Hypotheses, Decisions]:
        voiced = ~jnp.isnan(now.pitch)
        pitch = jnp.where(voiced, now.pitch, 0)
        cost = style.note_cost - style.rise_weight * now.rise - style.dip_weight * now.dip
        cost -= style.flux_weight * now.flux + style.peak_weight * now.peak
        after_note = before.log_weight.max() > IMPOSSIBLE
        young = (before.age < _PROTECTED) & (before.log_weight > IMPOSSIBLE)
        new = jnp.arange(_HYPOTHESES) == jnp.where(young, jnp.inf, before.log_weight).argmin()
        log_weight = jnp.where(new, before.ending - after_note * cost, before.log_weight)
        age = jnp.where(new, 1, before.age + 1)
        mean, covariance = before.belief
        mean = jnp.where(new[:, None], jnp.zeros(len(_HEARD)).at[0].set(pitch), mean @ transition.T)
        covariance = jnp.einsum("ij,hjk,lk->hil", transition, covariance, transition)
        covariance = jnp.where(
            new[:, None, None], jnp.diag(spreads**2), covariance + jnp.diag(drive)
        )

        belief, fit = jax.vmap(_robust_update, (0, None, None, None))(
            Gaussian(mean, covariance), pitch, style.jitter**2 * now.doubt, rules.degrees
        )
        log_weight += fit
        best = log_weight.max()
        ending = log_weight - rules.brevity_cost * (1 - age * BLOCK_S / style.shortest_s).clip(0)
        log_weight = jnp.where(voiced, jnp.maximum(log_weight - best, IMPOSSIBLE), IMPOSSIBLE)
        after = Hypotheses(log_weight, age, belief, jnp.where(voiced, ending.max() - best, 0))
        gain = best + style.log_odds_per_s * BLOCK_S
        return after, Decisions(voiced * age[ending.argmax()], jnp.where(voiced, gain, 0))

    return jax.lax.scan(step, first, cues)


def _robust_update(
    belief: Gaussian, pitch: Array, noise: AnyArray, degrees: float
) -> tuple[Gaussian, Array]:
    """A Kalman update that gives an outlier less weight, and the Student's t log density."""
    shared = belief.covariance @ _HEARD
    error, variance = pitch - belief.mean @ _HEARD, shared @ _HEARD + noise
    fit = jax.scipy.stats.t.logpdf(error, degrees, scale=jnp.sqrt(variance))
    variance *= jnp.maximum(1, (degrees + error**2 / variance) / (degrees + 1))
    covariance = belief.covariance - jnp.outer(shared, shared) / variance
    return Gaussian(belief.mean + shared * error / variance, covariance), fit
