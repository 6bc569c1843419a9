"""A Rao-Blackwellised particle filter for ``performance``.

A particle draws the tempo, the onsets and the pitches. The oscillators are a Kalman filter. The gap
to the next note and each note's duration stay undrawn until they end, so that no particle is lost
to a guess made long before.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.kernels import precise
from jaxtrans.models.performance.timer import Timer
from jaxtrans.models.performance.voices import Sound, Voices, still
from jaxtrans.priors.draws import pick
from jaxtrans.priors.oscillators import Gaussian, condition
from jaxtrans.priors.oscillators import heard as sounded
from jaxtrans.priors.scoring import Scoring

UNKNOWN = -1
_EXPLORATION = 0.08  # the least chance with which an onset or an offset is tried
_FLATTENING = 0.5  # resampling by this power of the weights lets a new note prove itself


class Particle(NamedTuple):
    """``since`` is in beats from the last note, and ``gaps`` is the belief about the next."""

    log_weight: Float[Array, "*particle"]
    period: Float[Array, "*particle"]
    since: Float[Array, "*particle"]
    gaps: Float[Array, "*particle gap"]
    voices: Voices
    belief: Gaussian


class Heard(NamedTuple):
    """``onset`` is 1, 0 or ``UNKNOWN``. Pitches are tried with the chances in ``hint``."""

    audio: Float[AnyArray, "*block sample"]
    onset: Int[AnyArray, "*block"]
    hint: Float[AnyArray, "*block pitch"]


class Trace(NamedTuple):
    parent: Int[AnyArray, "block *particle"]
    period: Float[AnyArray, "block *particle"]
    pitch: Int[AnyArray, "block *particle voice"]
    sounding: Bool[AnyArray, "block *particle voice"]
    struck: Bool[AnyArray, "block *particle voice"]
    sound: Float[AnyArray, "block *particle sample voice"]


def scatter(rng_key: Array, timer: Timer, sound: Sound, count: int, voices: int) -> Particle:
    def one(shock: Array) -> Particle:
        mean, period = still(sound, voices), timer.first_period[0] + timer.first_period[1] * shock
        belief = Gaussian(mean, jnp.outer(mean, mean))
        gaps, zero = jnp.asarray(timer.gap_chances), jnp.zeros(())
        return Particle(zero - jnp.log(count), period, zero, gaps, Voices.silent(voices), belief)

    return jax.vmap(one)(jax.random.normal(rng_key, (count,)))


@precise()
def run(
    rng_key: Array, timer: Timer, sound: Sound, scoring: Scoring, particles: Particle, heard: Heard
) -> tuple[Particle, Trace, Float[Array, ""]]:
    """Also gives the log evidence."""
    count, voices = particles.voices.pitch.shape

    def step(before: Particle, given: tuple[Array, Heard]) -> tuple[Particle, tuple[Trace, Array]]:
        uniform_key, normal_key = jax.random.split(given[0])
        uniform = jax.random.uniform(uniform_key, (count + 1, voices + 3))
        normal = jax.random.normal(normal_key, (count, voices + 1))
        chances = jax.nn.log_softmax(_FLATTENING * before.log_weight)
        ladder = (jnp.arange(count) + uniform[-1, 0]) / count
        parent = pick(jnp.exp(chances), ladder)
        before = before._replace(log_weight=before.log_weight - chances - jnp.log(count))
        before = jax.tree.map(lambda each: each[parent], before)

        def one(particle: Particle, uniform: Array, normal: Array) -> tuple[Particle, Array, Array]:
            particle, struck = _perform(timer, sound, particle, given[1], uniform, normal)
            particle, shares = _listen(sound, scoring, particle, struck, given[1].audio)
            return particle, struck, shares

        now, struck, shares = jax.vmap(one)(before, uniform[:-1], normal)
        log_weight = jnp.nan_to_num(now.log_weight, nan=-1e30, neginf=-1e30)
        gain = logsumexp(log_weight)
        trace = Trace(parent, now.period, now.voices.pitch, now.voices.sounding, struck, shares)
        return now._replace(log_weight=log_weight - gain), (trace, gain)

    keys = jax.random.split(rng_key, len(heard.audio))
    particles, outputs = jax.lax.scan(step, particles, (keys, heard))
    return particles, outputs[0], outputs[1].sum()


def _perform(
    timer: Timer, sound: Sound, before: Particle, heard: Heard, uniform: Array, normal: Array
) -> tuple[Particle, Bool[Array, " voice"]]:
    period, passed = timer.advance(before.period, normal[0])
    since, voices = before.since + passed, before.voices
    stopping = -jnp.expm1(timer.log_lasting(voices.held + passed) - timer.log_lasting(voices.held))
    stops, offset_ratios = _try(stopping, jnp.maximum(stopping, _EXPLORATION), uniform[3:])
    log_ratio = jnp.where(voices.sounding, offset_ratios, 0).sum()
    voices = voices._replace(
        held=voices.held + passed,
        sounding=voices.sounding & ~stops,
        detuning=voices.detuning + sound.drift * normal[1:],
    )

    firing = before.gaps * timer.onset_chance(since - timer.gaps)
    tried = jnp.where(heard.onset == UNKNOWN, firing.sum().clip(_EXPLORATION, 0.9), heard.onset)
    onset, onset_ratio = _try(firing.sum(), tried, uniform[0])
    gap, pitch = timer.gaps[pick(firing, uniform[1])], pick(heard.hint, uniform[2])
    log_ratio += onset_ratio - jnp.where(onset, jnp.log(heard.hint[pitch] * len(heard.hint)), 0)
    struck = voices.allocate(onset)
    return Particle(
        before.log_weight + log_ratio,
        period,
        jnp.where(onset, (1 - timer.resync) * (since - gap), since),
        jnp.where(onset, timer.gap_chances, (before.gaps - firing) / (before.gaps - firing).sum()),
        voices.strike(sound, struck, pitch),
        before.belief,
    ), struck


def _listen(
    sound: Sound,
    scoring: Scoring,
    particle: Particle,
    struck: Array,
    audio: Float[Array, " sample"],
) -> tuple[Particle, Float[Array, "sample voice"]]:
    voices, noises = particle.voices.noises(sound, len(audio))
    first, later = voices.oscillators(sound, struck), voices.oscillators(sound, struck & False)

    def step(beliefs: tuple[Gaussian, Gaussian], now: tuple[Array, Array]) -> tuple[tuple, tuple]:
        predicted = beliefs[0]
        belief = condition(predicted, *now)[0]
        variance = sounded(sounded(predicted.covariance)) + now[1]
        misfit = (now[0] - sounded(predicted.mean)) ** 2 / variance
        return (later.predict(belief), belief), (
            misfit,
            jnp.log(variance),
            voices.shares(belief.mean),
        )

    beliefs, outputs = jax.lax.scan(
        step, (first.predict(particle.belief), particle.belief), (audio, noises)
    )
    log_weight = particle.log_weight + scoring(outputs[0].sum(), outputs[1].sum(), len(audio))
    return particle._replace(log_weight=log_weight, voices=voices, belief=beliefs[1]), outputs[2]


def _try(chance: Array, tried: Array, uniform: Array) -> tuple[Array, Array]:
    """An event drawn with chance ``tried``, and the log weight that makes that ``chance``."""
    happens = uniform < tried
    return happens, jnp.log(jnp.where(happens, chance / tried, (1 - chance) / (1 - tried)))
