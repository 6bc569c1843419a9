"""The generative story: a score, a timer that performs it, and voices that make its sound.

Every block draws a gap, a pitch and a duration, and only a block with an onset uses them.
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.contrib.control_flow import scan

from jaxtrans.models.performance.timer import Timer
from jaxtrans.models.performance.voices import Sound, Voices, still
from jaxtrans.priors.oscillators import Oscillators, both, heard


def performance(
    parameters: tuple[Timer, Sound],
    length: int,
    audio: Float[Array, "block sample"] | None = None,
    block: int = 1,
    voices: int = 2,
) -> None:
    """``length`` counts blocks. The pointer is kept as its distance past the next note."""
    timer, sound = parameters
    gaps, pitches = jnp.asarray(timer.gaps), len(sound.bank.angle)

    def step(before: tuple, observed: Array | None) -> tuple[tuple, None]:
        period, ahead, playing, durations, state = before
        period, passed = timer.advance(period, numpyro.sample("tempo_step", dist.Normal()))
        numpyro.deterministic("period", period)
        ahead, held = ahead + passed, playing.held + passed
        drift = sound.drift * numpyro.sample("drift", dist.Normal().expand([voices]).to_event())
        playing = playing._replace(
            held=held,
            sounding=playing.sounding & (held <= durations),
            detuning=playing.detuning + drift,
        )

        onset = numpyro.sample("onset", dist.Bernoulli(timer.onset_chance(ahead))) > 0
        gap = gaps[numpyro.sample("gap", dist.Categorical(jnp.asarray(timer.gap_chances)))]
        pitch = numpyro.sample("pitch", dist.DiscreteUniform(0, pitches - 1))
        duration = numpyro.sample("duration", dist.Gamma(2.0, 2 / timer.mean_duration))
        struck = playing.allocate(onset)
        playing = playing.strike(sound, struck, pitch)
        durations = jnp.where(struck, duration, durations)
        ahead = jnp.where(onset, (1 - timer.resync) * ahead - gap, ahead)

        def sample(state: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            moving: Oscillators = playing.oscillators(sound, struck & now[0])
            state = moving.rotate(state) + jnp.sqrt(both(moving.drive)) * now[1]
            return state, state

        shock = numpyro.sample("shock", dist.Normal().expand([block, len(state)]).to_event())
        state, states = jax.lax.scan(sample, state, (jnp.arange(block) == 0, shock))
        numpyro.deterministic("voices", jax.vmap(playing.shares)(states))
        playing, variance = playing.noises(sound, block)
        numpyro.sample(
            "audio", dist.Normal(heard(states), jnp.sqrt(variance)).to_event(), obs=observed
        )
        return (period, ahead, playing, durations, state), None

    period = numpyro.sample("first_period", dist.Normal(*timer.first_period))
    ahead = -gaps[numpyro.sample("first_gap", dist.Categorical(jnp.asarray(timer.gap_chances)))]
    first = period, ahead, Voices.silent(voices), jnp.zeros(voices), still(sound, voices)
    scan(step, first, audio, length=length)
