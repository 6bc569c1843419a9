"""The generative stories in full: damped oscillators, switched by a Markov piano roll.

The noise that moves a state is drawn at unit scale, as ``shock``, so a harmonic may have none.
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import logit
from jaxtyping import Array, Float
from numpyro.contrib.control_flow import scan

from jaxtrans.models.oscillator.transitions import MUTE, ONSET, Transitions
from jaxtrans.priors.generators import Bank
from jaxtrans.priors.oscillators import Gaussian, Oscillators, both, condition, heard, struck
from jaxtrans.priors.scoring import Scoring


def piano_roll(
    bank: Bank,
    length: int,
    audio: Float[Array, " sample"] | None = None,
    scoring: Scoring | None = None,
    window: int = 1,
) -> None:
    """Every generator switches on its own, from silence (Eqs. 7 to 12)."""
    pitches = jnp.arange(len(bank.angle))
    start, stop = logit(bank.switch)

    def step(before: tuple[Array, Array], sample: Array | None) -> tuple[tuple, Oscillators]:
        was_sounding, state = before
        odds = jnp.where(was_sounding, -stop, start)
        sounding = numpyro.sample("sounding", dist.Bernoulli(logits=odds).to_event()) > 0
        generators = bank.step(pitches, sounding, sounding & ~was_sounding)
        shock = numpyro.sample("shock", dist.Normal().expand(state.shape).to_event())
        state = generators.move(state, shock)
        _listen(bank, heard(state).sum(), sample)
        return (sounding, state), Oscillators(*(each.ravel() for each in generators))

    _, steps = scan(
        step, (jnp.zeros(len(pitches), bool), 0 * both(bank.angle)), audio, length=length
    )
    if audio is not None and scoring is not None:
        _rescore(scoring, steps, bank.noise, audio, min(window, length))


def melody(
    bank: Bank,
    length: int,
    audio: Float[Array, "block sample"] | None,
    transitions: Transitions,
    block: int,
    scoring: Scoring | None = None,
) -> None:
    """One state serves all pitches (Section III), for ``length`` blocks from silence."""

    def step(before: tuple[Array, ...], samples: Array | None) -> tuple[tuple, Oscillators]:
        was_sounding, pitch, state = before
        event = numpyro.sample("event", dist.Categorical(transitions.events(was_sounding)))
        chances = transitions.pitches(event, was_sounding, pitch)
        pitch = numpyro.sample("pitch", dist.Categorical(chances))
        onset = (event == ONSET) & (jnp.arange(block) == 0)
        generators = bank.step(jnp.full(block, pitch), event != MUTE, onset)
        shock = numpyro.sample("shock", dist.Normal().expand([block, len(state)]).to_event())
        state, states = jax.lax.scan(_move, state, (generators, shock))
        _listen(bank, heard(states), samples)
        return (event != MUTE, pitch, state), generators

    _, steps = scan(
        step, (jnp.array(False), jnp.array(0), 0 * both(bank.angle[0])), audio, length=length
    )
    if audio is not None and scoring is not None:
        by_sample = Oscillators(*(each.reshape(audio.size, -1) for each in steps))
        _rescore(scoring, by_sample, bank.noise, audio.ravel(), block)


def _move(state: Array, now: tuple[Oscillators, Array]) -> tuple[Array, Array]:
    state = now[0].move(state, now[1])
    return state, state


def _listen(bank: Bank, sound: Float[Array, "*sample"], samples: Array | None) -> None:
    numpyro.deterministic("sound", sound)
    numpyro.sample("audio", dist.Normal(sound, jnp.sqrt(bank.noise)).to_event(), obs=samples)


def _rescore(
    scoring: Scoring, steps: Oscillators, noise: Array, audio: Float[Array, " sample"], block: int
) -> None:
    """Scale and temper each whole block's likelihood given the roll, by a Kalman filter."""

    def step(belief: Gaussian, now: tuple[Oscillators, Array]) -> tuple[Gaussian, Array]:
        update = condition(now[0].predict(belief), now[1], noise)
        return update.belief, jnp.array([update.errors, update.log_det])

    _, each = jax.lax.scan(step, struck(0 * steps.drive[0]), (steps, audio))
    errors, log_det = each[: len(audio) // block * block].T.reshape(2, -1, block)
    numpyro.factor("scoring", scoring.correction(errors, log_det.sum(axis=1)).sum())
