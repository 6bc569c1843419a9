"""Proposals that change one note (Algorithms 3 to 10), or two at once.

A chord is a set of notes, and which place holds which is of no account. A move's ratio is
q(old | new) / q(new | old), times the ratio of any prior that ``Target.log_prior`` leaves out. Most
moves propose in a way that keeps those priors, so the two cancel. Pitch is in semitones, where
every change of it is a shift with a unit Jacobian.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.models.gabor.sampling.target import Target
from jaxtrans.models.gabor.tones import MIDDLE_C, TIMBRE, Tones, stiffness_of
from jaxtrans.priors.draws import pick

_SLIPS = 12 * np.log2([2, 2, 3, 3 / 2])  # the intervals by which a note is most often mistaken
_HIGHEST_STILL = 8  # of the partials that a change of stiffness may leave in place
_SHORTEST_STEP = 0.05  # of stiffness, in prior deviations: a piano's is known about this well
_NOISE_STEP = 0.2  # of its logarithm: about twice the posterior's deviation
_HARMONIC_PAIRS = 12 * np.log2([(1, 2), (2, 1), (1, 3), (2, 3), (3, 2), (3, 4), (2, 5), (3, 5)])
_MISTUNING = 0.1  # semitones: how far from a pure interval a split puts its two notes


class MoveDraws(NamedTuple):
    """All that one move may use. The last four make a fresh note, from the proposal and priors."""

    for_place: Float[Array, ""]
    for_acceptance: Float[Array, ""]
    uniform: Float[Array, " 3"]
    normal: Float[Array, ""]
    pitch: Float[Array, ""]
    partials: Int[Array, ""]
    timbre: Float[Array, " trait"]
    stiffness: Float[Array, ""]


class ToneProposal(NamedTuple):
    tones: Tones
    log_ratio: AnyArray = 0.0
    log_noise_step: AnyArray = 0.0


def birth_or_death(target: Target, old: Tones, random: MoveDraws) -> ToneProposal:
    """An empty place is filled, and a full one emptied. The K! orders of a set cancel against the
    choice of which note dies."""
    new = _fresh(old, random).replace(alive=~old.alive)
    log_proposal = target.proposal.log_prob(jnp.where(old.alive, old.pitch, new.pitch))
    return ToneProposal(new, jnp.where(old.alive, log_proposal, -log_proposal))


def more_or_fewer(target: Target, old: Tones, random: MoveDraws) -> ToneProposal:
    """n-increase and n-decrease."""
    most = len(old.detuning)
    size = 1 + (random.uniform[0] ** 2 * most / 2).astype(int)
    partials = old.partials + jnp.where(random.normal > 0, size, -size)
    log_ratio = target.log_partials[partials] - target.log_partials[old.partials]
    is_allowed = (partials >= 0) & (partials <= most)
    return ToneProposal(old.replace(partials=partials), jnp.where(is_allowed, log_ratio, -jnp.inf))


def octave(target: Target, old: Tones, random: MoveDraws) -> ToneProposal:
    """Divide and multiply, by an octave, a twelfth or a fifth. The timbre is partly redrawn."""
    interval = _any_of(_SLIPS, random.uniform[0])
    new = old.replace(
        pitch=old.pitch + jnp.where(random.normal > 0, interval, -interval),
        partials=jnp.where(random.uniform[1] < 0.5, old.partials, random.partials),
        timbre=_crank_nicolson(old.timbre, random.timbre, random.uniform[2]),
    )
    return ToneProposal(new)


def leap(target: Target, old: Tones, random: MoveDraws) -> ToneProposal:
    """The global update: a death and a birth at once."""
    log_ratio = target.proposal.log_prob(old.pitch) - target.proposal.log_prob(random.pitch)
    return ToneProposal(_fresh(old, random), log_ratio)


def nudge(target: Target, old: Tones, random: MoveDraws) -> ToneProposal:
    """The local update of the fundamental, on a scale of between two cents and twenty."""
    return ToneProposal(
        old.replace(pitch=old.pitch + 0.02 * 10 ** random.uniform[0] * random.normal)
    )


def detune(target: Target, old: Tones, random: MoveDraws) -> ToneProposal:
    """The local update of the stiffness, and of the detuning of every few partials.

    A stiffer string has sharper partials, so its pitch is lowered to hold one of them still.
    """
    step = _SHORTEST_STEP ** random.uniform[0]
    stiffness = _crank_nicolson(old.stiffness, random.stiffness, step)
    before, after = (stiffness_of(target.model, MIDDLE_C, z) for z in (old.stiffness, stiffness))
    still = 1 + _HIGHEST_STILL * random.uniform[2]
    sharper = 6 / np.log(2) * (still**2 - 1) * (after - before)  # Eq. A1, to first order

    stride = -(-len(old.detuning) // len(TIMBRE))  # so that the timbre's normals are enough
    which, phase = np.divmod(np.arange(len(old.detuning)), stride)
    chosen = phase == (random.uniform[1] * stride).astype(int)
    detuning = _crank_nicolson(old.detuning, random.timbre[which], jnp.sqrt(step) * chosen)
    return ToneProposal(
        old.replace(pitch=old.pitch - sharper, stiffness=stiffness, detuning=detuning)
    )


def reshape(target: Target, old: Tones, random: MoveDraws) -> ToneProposal:
    """The local update of the timbre: of one trait in a long step, or of all in a short one."""
    chosen = np.arange(len(TIMBRE)) == (random.uniform[0] * len(TIMBRE)).astype(int)
    step = 0.4 ** random.uniform[1] * jnp.where(random.uniform[2] < 0.5, chosen, 0.6)
    return ToneProposal(old.replace(timbre=_crank_nicolson(old.timbre, random.timbre, step)))


def rescale_noise(target: Target, old: Tones, random: MoveDraws) -> ToneProposal:
    return ToneProposal(old, log_noise_step=_NOISE_STEP * random.normal)


def split_or_merge(
    target: Target, first: Tones, second: Tones, is_split: Bool[Array, ""], random: MoveDraws
) -> ToneProposal:
    """One note for two of its harmonics, or two notes for their common subharmonic.

    The first of the two has the timbre of the one. Where the number of notes is known, a split
    writes over another note, and a merge puts a fresh one in the place that it frees.
    """
    intervals, is_known = np.diff(_HARMONIC_PAIRS)[:, 0], target.is_count_known
    nearest = jnp.abs(second.pitch - first.pitch - intervals).argmin()
    drawn = (random.uniform[1] * len(intervals)).astype(int)
    low, high = jnp.asarray(_HARMONIC_PAIRS)[jnp.where(is_split, drawn, nearest)]
    mistuning = jnp.where(
        is_split, _MISTUNING * random.normal, second.pitch - first.pitch - (high - low)
    )
    rise = low - mistuning / 2
    one = first.replace(pitch=first.pitch + jnp.where(is_split, rise, -rise))
    other = _fresh(second, random).replace(
        alive=is_split | is_known,
        pitch=jnp.where(is_split, first.pitch + high + mistuning / 2, random.pitch),
    )

    # A split's ratio. The ways to choose the two places cancel against the orders of the sets.
    displaced = jnp.where(is_split, second.pitch, random.pitch)
    log_ratio = (
        np.log(len(intervals))
        - jax.scipy.stats.norm.logpdf(mistuning, scale=_MISTUNING)
        + jnp.where(is_known, target.proposal.log_prob(displaced), 0)
    )
    both = Tones(jnp.stack([one.rows, other.rows]))
    return ToneProposal(both, jnp.where(is_split, log_ratio, -log_ratio))


Move = Callable[[Target, Tones, MoveDraws], ToneProposal]
SINGLE_MOVES: tuple[Move, ...] = (
    birth_or_death, more_or_fewer, octave, leap, nudge, detune, reshape, rescale_noise
)  # fmt: skip
MOVES = (*SINGLE_MOVES, split_or_merge)


def draw_randomness(target: Target, key: Array, shape: tuple[int, ...]) -> MoveDraws:
    """For many moves at once, which is far quicker than a key for each."""
    uniform = jax.random.uniform(key, (*shape, 10 + len(TIMBRE)), minval=1e-7)
    normal = np.sqrt(2) * jax.lax.erf_inv(2 * uniform[..., 8:] - 1)
    return MoveDraws(
        for_place=uniform[..., 0],
        for_acceptance=uniform[..., 1],
        uniform=uniform[..., 2:5],
        pitch=target.proposal.draw(uniform[..., 5], uniform[..., 6]),
        partials=pick(jnp.exp(target.log_partials), uniform[..., 7]),
        normal=normal[..., 0],
        stiffness=normal[..., 1],
        timbre=normal[..., 2:],
    )


def _fresh(old: Tones, random: MoveDraws) -> Tones:
    """The detuning stays with the place, where it has its prior while the place is empty."""
    return old.replace(
        pitch=random.pitch,
        partials=random.partials,
        timbre=random.timbre,
        stiffness=random.stiffness,
    )


def _any_of(choices: np.ndarray, uniform: Float[Array, ""]) -> Array:
    return jnp.asarray(choices)[(uniform * len(choices)).astype(int)]


def _crank_nicolson(old: Array, fresh: Array, step: Array) -> Array:
    """A step that keeps a standard normal prior. One of size 1 forgets the old value."""
    return jnp.sqrt(1 - step**2) * old + step * fresh
