"""Proposals for one note (Algorithms 3 to 10). Each gives the new note and log q(old) / q(new).

Detuning and stiffness are always proposed in ways that keep their standard normal prior, so they
drop out of every ratio. Pitch is in semitones, where an octave is a shift with unit Jacobian.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.models.gabor.priors import Tone
from jaxtrans.models.gabor.segment import Segment
from jaxtrans.models.gabor.spectrum import Combs
from jaxtrans.priors.draws import pick


class Context(NamedTuple):
    """``residual`` is what the other notes leave. The rest is fresh randomness for any move."""

    segment: Segment
    table: Combs
    residual: Float[Array, "hop sample"]
    uniform: Float[Array, " 4"]
    normal: Float[Array, " partial_and_one"]


Proposal = tuple[Tone, Float[Array, ""]]


def birth_or_death(context: Context, tone: Tone) -> Proposal:
    log_partials = context.segment.prior.log_partials(len(tone.detuning))
    born, log_old, log_new = _from_spectrum(context, tone)
    born = born._replace(
        alive=~tone.alive, partials=pick(jnp.exp(log_partials), context.uniform[2])
    )
    return born, jnp.where(
        tone.alive, log_old + log_partials[tone.partials], -log_new - log_partials[born.partials]
    )


def more_or_fewer(context: Context, tone: Tone) -> Proposal:
    """n-increase and n-decrease."""
    sign = jnp.where(context.uniform[0] < 0.5, 1, -1)
    change = sign * (1 + (context.uniform[1] ** 2 * len(tone.detuning) / 2).astype(int))
    return tone._replace(partials=tone.partials + change), jnp.zeros(())


def octave(context: Context, tone: Tone) -> Proposal:
    """Divide and multiply. Half the time M stays, since a bright note has no room to double it."""
    down, rescale, odd = context.uniform[:3] < 0.5
    partials = jnp.where(down, 2 * tone.partials + odd, tone.partials // 2)
    evens_first = np.argsort(np.arange(1, len(tone.detuning) + 1) % 2, kind="stable")
    moved = tone._replace(
        pitch=tone.pitch + jnp.where(down, -12, 12),
        partials=jnp.where(rescale, partials, tone.partials),
        detuning=tone.detuning[jnp.where(down, np.argsort(evens_first), evens_first)],
    )
    return moved, rescale * jnp.where(down, 1, -1) * jnp.log(2.0)


def leap(context: Context, tone: Tone) -> Proposal:
    """The global update."""
    moved, log_old, log_new = _from_spectrum(context, tone)
    return moved, log_old - log_new


def nudge(context: Context, tone: Tone) -> Proposal:
    """The local update of the fundamental, by between a fifth of a cent and ten cents."""
    step = 0.002 * 50 ** context.uniform[0] * context.normal[0]
    return tone._replace(pitch=tone.pitch + step), jnp.zeros(())


def detune(context: Context, tone: Tone) -> Proposal:
    """The local update of every third partial, or of the stiffness, by a Crank-Nicolson step."""
    number, which = jnp.arange(len(tone.detuning)), (4 * context.uniform[0]).astype(int)
    step = 0.1 ** context.uniform[1] * jnp.append(number % 3 == which, which == 3)
    moved = (
        jnp.sqrt(1 - step**2) * jnp.append(tone.detuning, tone.stiffness) + step * context.normal
    )
    return tone._replace(detuning=moved[:-1], stiffness=moved[-1]), jnp.zeros(())


MOVES: tuple[Callable[[Context, Tone], Proposal], ...] = (
    birth_or_death, more_or_fewer, octave, leap, nudge, detune
)  # fmt: skip


def recentre(detuning: float, tone: Tone, normal: Float[Array, ""]) -> Proposal:
    """Move the pitch while every partial stays where it is, so that the likelihood is unchanged.

    The audio fixes the partials far more tightly than the prior ties them to the pitch, and the
    other moves cannot travel along that ridge. The ratio includes the detuning's prior.
    """
    used, spread = jnp.arange(len(tone.detuning)) < tone.partials, jnp.maximum(detuning, 1e-12)
    root = jnp.sqrt(used.sum())
    step = (detuning > 0) * (jnp.sum(used * tone.detuning) / root + normal) / root
    shift = spread * step  # in log frequency
    moved = jnp.where(
        used, tone.detuning * jnp.exp(-shift) + jnp.expm1(-shift) / spread, tone.detuning
    )
    back = -step * root - jnp.sum(used * moved) / root
    log_ratio = (
        jnp.sum(tone.detuning**2 - moved**2) + normal**2 - back**2
    ) / 2 - used.sum() * shift
    return tone._replace(pitch=tone.pitch + 12 * shift / np.log(2), detuning=moved), log_ratio


def _from_spectrum(context: Context, tone: Tone) -> tuple[Tone, Array, Array]:
    """A note at a pitch that the residual suggests, and the log densities of both pitches."""
    log_cells = context.table.log_proposal(context.segment, context.residual)
    pitches = context.table.pitch
    width = (pitches[-1] - pitches[0]) / (len(pitches) - 1)
    old, new = jnp.abs(pitches - tone.pitch).argmin(), pick(jnp.exp(log_cells), context.uniform[0])
    moved = tone._replace(
        pitch=pitches[new] + width * (context.uniform[1] - 0.5),
        detuning=context.normal[:-1],
        stiffness=context.normal[-1],
    )
    return moved, log_cells[old] - jnp.log(width), log_cells[new] - jnp.log(width)
