"""The generative story: damped oscillators, switched by a Markov piano roll.

The noise that moves a state is drawn at unit scale, as ``shock``, so a harmonic may have none.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float, Int
from numpyro.contrib.control_flow import scan

from jaxtrans.priors.generators import Bank
from jaxtrans.priors.oscillators import both, heard


def piano_roll(bank: Bank, length: int, audio: Float[Array, " sample"] | None = None) -> None:
    """Every generator switches on its own, from silence (Eqs. 7 to 12)."""
    pitches = jnp.arange(len(bank.angle))

    def step(before: tuple[Array, Array], sample: Array | None) -> tuple[tuple[Array, Array], None]:
        was_sounding, state = before
        sounding = _switch(bank, was_sounding)
        state = _move(bank, pitches, was_sounding, sounding, state)
        _listen(bank, heard(state).sum(), sample)
        return (sounding, state), None

    scan(step, (jnp.zeros(len(pitches), bool), 0 * both(bank.angle)), audio, length=length)


def melody(
    bank: Bank, length: int, audio: Float[Array, " sample"] | None = None, drift: float = 0.0
) -> None:
    """One state for all pitches (Section III). An onset picks any pitch.

    While a note sounds it steps to each neighbouring pitch with chance ``drift``.
    """
    count = len(bank.angle)

    def step(before: tuple[Array, ...], sample: Array | None) -> tuple[tuple[Array, ...], None]:
        was_sounding, pitch, state = before
        sounding = _switch(bank, was_sounding)
        beside = sounding * drift * (jnp.abs(jnp.arange(count) - pitch) == 1)
        onward = beside.at[pitch].set(1 - beside.sum())
        chances = jnp.where(sounding & ~was_sounding, 1 / count, onward)
        pitch = numpyro.sample("pitch", dist.Categorical(chances))
        state = _move(bank, pitch, was_sounding, sounding, state)
        _listen(bank, heard(state), sample)
        return (sounding, pitch, state), None

    scan(step, (jnp.array(False), jnp.array(0), 0 * both(bank.angle[0])), audio, length=length)


def _switch(bank: Bank, was_sounding: Bool[Array, "*pitch"]) -> Bool[Array, "*pitch"]:
    odds = jnp.where(was_sounding, -logit(bank.switch[1]), logit(bank.switch[0]))
    return numpyro.sample("sounding", dist.Bernoulli(logits=odds).to_event(odds.ndim)) > 0


def _move(
    bank: Bank,
    pitch: Int[Array, "*pitch"],
    was_sounding: Bool[Array, "*pitch"],
    sounding: Bool[Array, "*pitch"],
    state: Float[Array, "*pitch state"],
) -> Float[Array, "*pitch state"]:
    """An onset forgets the state and draws it afresh."""
    shock = numpyro.sample("shock", dist.Normal().expand(state.shape).to_event(state.ndim))
    generator = bank.generator(pitch, sounding)
    return jnp.where(
        (sounding & ~was_sounding)[..., None],
        jnp.sqrt(both(bank.onset_variance[pitch])) * shock,
        generator.rotate(state) + jnp.sqrt(both(generator.drive)) * shock,
    )


def _listen(bank: Bank, sound: Float[Array, ""], sample: Float[Array, ""] | None) -> None:
    numpyro.deterministic("sound", sound)
    numpyro.sample("audio", dist.Normal(sound, jnp.sqrt(bank.noise)), obs=sample)
