"""Reversible-jump MCMC, one note at a time on the residual of the others (Algorithms 2 and 5)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.models.gabor.evidence import Collapsed, collapse
from jaxtrans.models.gabor.moves import MOVES, Context, recentre
from jaxtrans.models.gabor.priors import Prior, Tone
from jaxtrans.models.gabor.segment import Segment, mean_sounds
from jaxtrans.models.gabor.spectrum import Combs
from jaxtrans.priors.draws import pick


class State(NamedTuple):
    """A note's amplitudes enter the others' moves only through its sound and two sums.

    ``energy`` is Σ β² / envelope, and ``size`` counts the amplitudes.
    """

    tones: Tone
    sounds: Float[Array, "note hop sample"]
    energy: Float[Array, " note"]
    size: Float[Array, " note"]
    noise: Float[Array, ""]
    snr: Float[Array, ""]


def start(segment: Segment, tones: Tone, snr: AnyArray) -> State:
    """With amplitudes at their posterior mean."""
    sounds, amplitudes = mean_sounds(segment, tones, snr)
    envelope = segment.prior.envelope(tones)
    energy = jnp.where(envelope > 0, (amplitudes**2).sum(axis=1) / envelope, 0).sum(axis=1)
    size = 2.0 * amplitudes.shape[1] * (envelope > 0).sum(axis=1)
    noise = jnp.mean((segment.audio.ravel() - sounds.sum(axis=0)) ** 2) + segment.prior.noise_floor
    return State(
        tones, sounds.reshape(-1, *segment.audio.shape), energy, size, noise, jnp.asarray(snr)
    )


def step(
    rng_key: Array,
    table: Combs,
    segment: Segment,
    state: State,
    move: Int[Array, ""],
    heat: AnyArray,
) -> tuple[State, Bool[Array, ""]]:
    """One of ``MOVES``, then Gibbs draws of σ², that note's amplitudes and ξ².

    The likelihood is raised to the power ``heat``. Also says whether the move was accepted.
    """
    prior, (places, partials) = segment.prior, state.tones.detuning.shape
    uniform_key, normal_key, gamma_key = jax.random.split(rng_key, 3)
    uniform = jax.random.uniform(uniform_key, (6,))
    normal = jax.random.normal(normal_key, (len(segment.audio) + 3, 2 * partials))

    eligible = state.tones.alive | (move == 0) | ~state.tones.alive.any()
    place = pick(eligible, uniform[4])
    old, others = jax.tree.map(lambda each: each[place], state.tones), jnp.arange(places) != place
    unused = jnp.arange(partials) >= old.partials
    old = old._replace(detuning=jnp.where(unused, normal[0, :partials], old.detuning))
    residual = segment.audio - jnp.tensordot(others.astype(normal.dtype), state.sounds, 1)
    context = Context(segment, table, residual, uniform[:4], normal[1, : partials + 1])
    new, log_ratio = jax.lax.switch(move, MOVES, context, old)

    shape = prior.noise_shape + (heat * segment.length + others @ state.size) / 2
    rate = (prior.noise_floor * segment.length + others @ state.energy / state.snr) / 2

    def weigh(tone: Tone) -> tuple[Array, tuple[Tone, Array, Collapsed]]:
        tones = jax.tree.map(lambda every, one: every.at[place].set(one), state.tones, tone)
        halves = segment.halves(tone, state.snr)
        collapsed = collapse(segment.atoms, jnp.sqrt(heat) * halves, jnp.sqrt(heat) * residual)
        relief = (1 - heat) * prior.note_cost * tones.alive.sum()  # it offsets the likelihood
        score = collapsed.log_evidence(shape, rate) + prior.log_prob(tones) + relief
        return score, (tones, halves, collapsed)

    scores, both = jax.vmap(weigh)(jax.tree.map(lambda *pair: jnp.stack(pair), old, new))
    accept = (jnp.log(uniform[5]) < scores[1] - scores[0] + log_ratio) & (old.alive | new.alive)
    tones, halves, collapsed = jax.tree.map(lambda pair: pair[accept.astype(int)], both)

    used = jnp.tile(prior.envelope(tones)[place] > 0, 2)
    size = state.size.at[place].set(used.sum() * (len(normal) - 2))
    gammas = jax.random.gamma(gamma_key, jnp.stack([shape, prior.inverse_snr[0] + size.sum() / 2]))
    noise = (rate + collapsed.misfit / 2) / gammas[0]
    amplitudes = used * collapsed.amplitudes(jnp.sqrt(noise) * normal[2:])
    energy = state.energy.at[place].set(state.snr * jnp.vdot(amplitudes, amplitudes))
    snr = ((prior.inverse_snr[1] + energy.sum() / (2 * noise)) / gammas[1]).clip(1e-6, 1e3)
    sounds = state.sounds.at[place].set(segment.atoms.sound(halves, amplitudes))
    tones = recentred(prior, tones, place, normal[0, -2:])
    return State(tones, sounds, energy, size, noise, snr), accept


def recentred(prior: Prior, tones: Tone, place: Array, normal: Float[Array, " 2"]) -> Tone:
    """A Metropolis step that needs no evidence, and so follows every move."""
    one, log_ratio = recentre(
        prior.detuning, jax.tree.map(lambda each: each[place], tones), normal[0]
    )
    moved = jax.tree.map(lambda every, each: every.at[place].set(each), tones, one)
    log_ratio += prior.log_prob(moved) - prior.log_prob(tones)
    accept = jax.scipy.special.log_ndtr(normal[1]) < log_ratio
    return jax.tree.map(lambda new, old: jnp.where(accept & one.alive, new, old), moved, tones)
