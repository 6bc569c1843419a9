"""The generative story of a performance.

Every block draws a gap, a pitch, a duration and whether to play legato, and only a block with an
onset uses them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.contrib.control_flow import scan

from jaxtrans.models.performance.voices import Dynamics, Voices
from jaxtrans.priors.oscillators import heard


def performance(
    model: Any,
    length: int,
    audio: Float[Array, "block sample"] | None = None,
    tuning_cents: float = 0.0,
    dynamics: Dynamics | None = None,
) -> None:
    """``length`` counts blocks. The pointer is kept as its distance ``ahead`` of the next note."""
    timer, sound, block = model.timer, model.sound(tuning_cents), model.block
    gaps, gap_prior = jnp.asarray(timer.gaps), dist.Categorical(jnp.asarray(timer.gap_chances))

    def step(before: tuple, now: tuple) -> tuple[tuple, None]:
        (period, ahead, left, voices, state, belief), (observed, hints) = before, now
        period, passed = timer.advance(period, numpyro.sample("tempo_step", dist.Normal()))
        ahead, left = ahead + passed, left - passed  # the beats that each note has left

        onset = numpyro.sample("onset", dist.Bernoulli(timer.onset_chance(ahead))) > 0
        gap = gaps[numpyro.sample("gap", gap_prior)]
        pitch = numpyro.sample("pitch", dist.DiscreteUniform(0, len(model.keys) - 1))
        duration = numpyro.sample("duration", dist.Gamma(2.0, 2 / timer.mean_duration))
        legato = numpyro.sample("legato", dist.Bernoulli(model.legato)) > 0
        drift = numpyro.sample("drift", dist.Normal().expand([model.voices]).to_event())
        voices = voices.next(sound.drift * drift, (left < 0) | (onset & legato), onset, pitch)
        left = jnp.where(voices.struck, duration, left)
        ahead = jnp.where(onset, (1 - timer.resync) * ahead - gap, ahead)
        numpyro.factor("overlap", -model.overlap_cost_per_s * model.step_s * voices.overlaps)
        if hints is not None:
            numpyro.factor("dynamics", hints.score(voices))

        def move(state: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            state = voices.oscillators(sound, now[0]).move(state, now[1])
            return state, state

        shock = numpyro.sample("shock", dist.Normal().expand([block, len(state)]).to_event())
        state, states = jax.lax.scan(move, state, (jnp.arange(block) == 0, shock))
        spread = jnp.sqrt(voices.noise(sound, block))
        numpyro.sample("audio", dist.Normal(heard(states), spread).to_event(), obs=observed)
        if observed is not None:
            belief, errors, log_det = voices.listen(sound, belief, observed)
            numpyro.factor("scoring", model.scoring.correction(errors, log_det))

        numpyro.deterministic("period", period)
        numpyro.deterministic("voices", jax.vmap(voices.shares)(states))
        for name in ("pitch", "sounding", "age"):
            numpyro.deterministic(f"voice_{name}", getattr(voices, name))
        return (period, ahead, left, voices, state, belief), None

    period = numpyro.sample("first_period", dist.Normal(*timer.first_period))
    ahead, still = -gaps[numpyro.sample("first_gap", gap_prior)], sound.silence(model.voices)
    first = period, ahead, jnp.zeros(model.voices), Voices.silent(model.voices), still.mean, still
    scan(step, first, (audio, dynamics), length=length)
