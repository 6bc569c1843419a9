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

from jaxtrans.core.errors import JaxtransError
from jaxtrans.models.oscillator.data import BlockMask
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
    mask: BlockMask | None = None,
) -> None:
    """Every generator switches on its own, from silence (Eqs. 7 to 12)."""
    refuse_outer_mask()
    pitches = jnp.arange(len(bank.angle))
    start, stop = logit(bank.switch)

    def step(before: tuple[Array, Array], now: tuple) -> tuple[tuple, tuple]:
        (was_sounding, state), (sample, mask) = before, now
        observed, inside = (True, True) if mask is None else (mask.observed[0], mask.inside)
        switches = dist.Bernoulli(logits=jnp.where(was_sounding, -stop, start)).to_event()
        sounding = numpyro.sample("sounding", switches.mask(inside)) > 0
        generators = bank.step(pitches, sounding, sounding & ~was_sounding)
        shock = numpyro.sample("shock", dist.Normal().expand(state.shape).to_event())
        state = generators.move(state, shock)
        _listen(bank, heard(state).sum(), sample, observed)
        gain = inside * bank.switch_bonus * (sounding != was_sounding)
        gain -= observed * bank.sounding_cost * sounding
        return (sounding, state), (Oscillators(*(each.ravel() for each in generators)), gain.sum())

    silence = jnp.zeros(len(pitches), bool), 0 * both(bank.angle)
    _, (steps, gains) = scan(step, silence, (audio, mask), length=length)
    if audio is not None and scoring is not None:
        fits = _kalman_fits(steps, bank.noise, audio, min(window, length), mask)
        numpyro.factor("scoring", (scoring(*fits) - Scoring()(*fits)).sum() + gains.sum())


def melody(
    bank: Bank,
    length: int,
    audio: Float[Array, "block sample"] | None,
    transitions: Transitions,
    block: int,
    scoring: Scoring | None = None,
    colours: Float[Array, " colour"] | None = None,
    mask: BlockMask | None = None,
) -> None:
    """One state serves all pitches (Section III), for ``length`` blocks from silence."""
    refuse_outer_mask()

    def step(before: tuple[Array, ...], now: tuple) -> tuple[tuple, tuple]:
        (was_sounding, pitch, state), (samples, mask) = before, now
        observed, inside = mask or (True, True)
        events = dist.Categorical(transitions.events(was_sounding))
        event = numpyro.sample("event", events.mask(inside))
        pitches = dist.Categorical(transitions.pitches(event, was_sounding, pitch))
        pitch = numpyro.sample("pitch", pitches.mask(inside))
        onset = (event == ONSET) & (jnp.arange(block) == 0)
        generators = bank.step(jnp.full(block, pitch), event != MUTE, onset)
        shock = numpyro.sample("shock", dist.Normal().expand([block, len(state)]).to_event())
        state, states = jax.lax.scan(_move, state, (generators, shock))
        _listen(bank, heard(states), samples, observed)
        return (event != MUTE, pitch, state), (generators, event)

    silence = jnp.array(False), jnp.array(0), 0 * both(bank.angle[0])
    _, (steps, event) = scan(step, silence, (audio, mask), length=length)
    if audio is not None and scoring is not None:
        by_sample = Oscillators(*(each.reshape(audio.size, -1) for each in steps))
        fits = _kalman_fits(by_sample, bank.noise, audio.ravel(), block, mask)
        score = scoring(*fits)
        if colours is not None:
            misfits = noise_misfit(colours, bank.noise, audio, mask and mask.observed)
            as_noise = scoring(*misfits, fits[2][:, None]).max(axis=1)
            score = jnp.where(event == MUTE, jnp.maximum(score, as_noise), score)
        numpyro.factor("scoring", (score - Scoring()(*fits)).sum())


def refuse_outer_mask() -> None:
    """Under an array given to ``handlers.mask``, NumPyro would copy each site for each sample."""
    if getattr(numpyro.get_mask(), "ndim", 0):
        raise JaxtransError(
            "handlers.mask cannot hide samples from this program; give prepare or Data the mask, "
            "as observed="
        )


def _move(state: Array, now: tuple[Oscillators, Array]) -> tuple[Array, Array]:
    state = now[0].move(state, now[1])
    return state, state


def _listen(bank: Bank, sound: Array, samples: Array | None, observed: Array | bool) -> None:
    numpyro.deterministic("sound", sound)
    noisy = dist.Normal(sound, jnp.sqrt(bank.noise))
    numpyro.sample("audio", noisy.mask(observed).to_event(), obs=samples)


def _kalman_fits(
    steps: Oscillators,
    noise: Array,
    audio: Float[Array, " sample"],
    block: int,
    mask: BlockMask | None,
) -> Float[Array, "3 block"]:
    """Given the roll, each whole block's squared errors, log determinant and observed samples."""

    def step(belief: Gaussian, now: tuple[Oscillators, Array, Array]) -> tuple[Gaussian, Array]:
        update = condition(now[0].predict(belief), now[1], noise, now[2])
        return update.belief, jnp.array([update.errors**2, update.log_det, now[2]])

    observed = jnp.ones(len(audio), bool) if mask is None else mask.observed.ravel()
    _, each = jax.lax.scan(step, struck(0 * steps.drive[0]), (steps, audio, observed))
    return each[: len(audio) // block * block].T.reshape(3, -1, block).sum(axis=2)
