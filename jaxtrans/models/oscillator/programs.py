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

from jaxtrans.models.oscillator.kalman.noise import noise_misfit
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

    def step(before: tuple[Array, Array], sample: Array | None) -> tuple[tuple, tuple]:
        was_sounding, state = before
        odds = jnp.where(was_sounding, -stop, start)
        sounding = numpyro.sample("sounding", dist.Bernoulli(logits=odds).to_event()) > 0
        generators = bank.step(pitches, sounding, sounding & ~was_sounding)
        shock = numpyro.sample("shock", dist.Normal().expand(state.shape).to_event())
        state = generators.move(state, shock)
        _listen(bank, heard(state).sum(), sample)
        gain = bank.switch_bonus * (sounding != was_sounding) - bank.sounding_cost * sounding
        return (sounding, state), (Oscillators(*(each.ravel() for each in generators)), gain.sum())

    _, (steps, gains) = scan(
        step, (jnp.zeros(len(pitches), bool), 0 * both(bank.angle)), audio, length=length
    )
    if audio is not None and scoring is not None:
        errors, log_det = _whitened(steps, bank.noise, audio, min(window, length))
        numpyro.factor("scoring", scoring.correction(errors, log_det).sum() + gains.sum())


def melody(
    bank: Bank,
    length: int,
    audio: Float[Array, "block sample"] | None,
    transitions: Transitions,
    block: int,
    scoring: Scoring | None = None,
    colours: Float[Array, " colour"] | None = None,
) -> None:
    """One state serves all pitches (Section III), for ``length`` blocks from silence."""

    def step(before: tuple[Array, ...], samples: Array | None) -> tuple[tuple, tuple]:
        was_sounding, pitch, state = before
        event = numpyro.sample("event", dist.Categorical(transitions.events(was_sounding)))
        chances = transitions.pitches(event, was_sounding, pitch)
        pitch = numpyro.sample("pitch", dist.Categorical(chances))
        onset = (event == ONSET) & (jnp.arange(block) == 0)
        generators = bank.step(jnp.full(block, pitch), event != MUTE, onset)
        shock = numpyro.sample("shock", dist.Normal().expand([block, len(state)]).to_event())
        state, states = jax.lax.scan(_move, state, (generators, shock))
        _listen(bank, heard(states), samples)
        return (event != MUTE, pitch, state), (generators, event)

    _, (steps, event) = scan(
        step, (jnp.array(False), jnp.array(0), 0 * both(bank.angle[0])), audio, length=length
    )
    if audio is not None and scoring is not None:
        by_sample = Oscillators(*(each.reshape(audio.size, -1) for each in steps))
        errors, log_det = _whitened(by_sample, bank.noise, audio.ravel(), block)
        score = scoring.of(errors, log_det)
        if colours is not None:
            as_noise = scoring(*noise_misfit(colours, bank.noise, audio), block).max(axis=1)
            score = jnp.where(event == MUTE, jnp.maximum(score, as_noise), score)
        numpyro.factor("scoring", (score - Scoring().of(errors, log_det)).sum())


def _move(state: Array, now: tuple[Oscillators, Array]) -> tuple[Array, Array]:
    state = now[0].move(state, now[1])
    return state, state


def _listen(bank: Bank, sound: Float[Array, "*sample"], samples: Array | None) -> None:
    numpyro.deterministic("sound", sound)
    numpyro.sample("audio", dist.Normal(sound, jnp.sqrt(bank.noise)).to_event(), obs=samples)


def _whitened(
    steps: Oscillators, noise: Array, audio: Float[Array, " sample"], block: int
) -> tuple[Float[Array, "block sample"], Float[Array, " block"]]:
    """The Kalman filter's errors given the roll, and each whole block's log determinant."""

    def step(belief: Gaussian, now: tuple[Oscillators, Array]) -> tuple[Gaussian, Array]:
        update = condition(now[0].predict(belief), now[1], noise)
        return update.belief, jnp.array([update.errors, update.log_det])

    _, each = jax.lax.scan(step, struck(0 * steps.drive[0]), (steps, audio))
    errors, log_det = each[: len(audio) // block * block].T.reshape(2, -1, block)
    return errors, log_det.sum(axis=1)
