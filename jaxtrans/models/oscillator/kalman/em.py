"""EM for the instrument's S, Q, R and damping, alternating with segmentation (Section V).

The E step smooths along the filter's heaviest history. The M step is Fisher scoring in the
logarithms of the parameters, since a tolerance and the prior leave it no closed form.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrans.core.runtime.kernels import highest_precision, precise
from jaxtrans.models.oscillator.data import Data
from jaxtrans.models.oscillator.kalman.smoother import shock_moments
from jaxtrans.models.oscillator.kalman.switching import forward
from jaxtrans.models.oscillator.model import Model
from jaxtrans.models.oscillator.transitions import HOLD, MUTE, ONSET
from jaxtrans.priors.generators import Bank, HarmonicTimbre

_SCORING_STEPS = 4
_LONGEST_MOVE = 1.6  # in a logarithm: a factor of five
_GROWTH, _RETREAT = 2.0, 8.0  # of the step length, after a step that is kept and one that is not
_LONGEST_STEP = 1e4


class State(NamedTuple):
    """``direction`` is plain EM's next move in the logarithms. ``step_length`` multiplies it."""

    instrument: HarmonicTimbre
    objective: Float[Array, ""]
    direction: Float[Array, " parameter"]
    step_length: Float[Array, " parameter"]


class Info(NamedTuple):
    objective: Float[Array, ""]
    step_length: Float[Array, " parameter"]


class em(eqx.Module):
    """Over-relaxed EM for the five sites of ``model.program``. The objective never falls.

    Plain EM crawls, because one sample says very little about one shock. So each parameter's steps
    lengthen for as long as it keeps its direction. A step that would lower the density is not kept.

    Example:
        >>> model = oscillator.Model.paper(lowest_pitch=60, highest_pitch=60, block=8, keep=1)
        >>> data = oscillator.Data(np.cos(0.41 * np.arange(200)), rate_hz=4000)
        >>> fit = infer.fit(oscillator.em(model, data), jax.random.key(0), num_steps=2)
        >>> fitted = model.replace(**fit.latents)
    """

    model: Model
    data: Data

    @highest_precision
    def init(self, key: PRNGKeyArray, latents: Mapping[str, Any] | None = None) -> State:
        """From the model's own instrument."""
        instrument = self.model.instrument._replace(**latents or {})
        instrument = HarmonicTimbre(*(jnp.asarray(each, float) for each in instrument))
        objective, direction = _assess(self.model, self.data, instrument)
        return State(instrument, objective, direction, jnp.ones_like(direction))

    @highest_precision
    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        values, unravel = ravel_pytree(state.instrument)
        length = state.step_length
        tried = unravel(values * jnp.exp(_bounded(length * state.direction)))
        longer = jnp.minimum(_GROWTH * length, _LONGEST_STEP)
        relaxed = jnp.maximum(1, length / _RETREAT)
        shorter = jnp.where(length.max() > 1, relaxed, length / _GROWTH)
        objective, direction = _assess(self.model, self.data, tried)
        overshot = direction * state.direction < 0
        onward = State(tried, objective, direction, jnp.where(overshot, relaxed, longer))
        kept = onward.objective >= state.objective
        state = jax.tree.map(
            lambda new, old: jnp.where(kept, new, old), onward, state._replace(step_length=shorter)
        )
        return state, Info(state.objective, length)

    def latents(self, state: State) -> dict[str, Array]:
        return state.instrument._asdict()


@precise()
def _assess(model: Model, data: Data, instrument: HarmonicTimbre) -> tuple[Array, Array]:
    """The program's log density at an instrument, and the move that EM makes from there."""
    values, unravel = ravel_pytree(instrument)
    centre = jnp.log(ravel_pytree(model.instrument)[0]) + model.prior_spread**2

    def log_prior(logs: Array) -> Array:
        return (jax.scipy.stats.norm.logpdf(logs, centre, model.prior_spread) - logs).sum()

    def bank_at(logs: Array) -> Bank:
        changed = model.replace(**unravel(jnp.exp(logs))._asdict())
        return changed.bank(data.rate_hz, data.tuning_cents)

    logs = jnp.log(values)
    log_evidence, ancestry = forward(model.replace(**instrument._asdict()), data, model.keep, False)
    statistics = _expect(model, data, bank_at(logs), *ancestry.heaviest())

    def expected(logs: Array) -> Array:
        tempered = model.scoring.inverse_temperature * statistics.log_likelihood(bank_at(logs))
        return tempered + log_prior(logs)

    def score(logs: Array, _: None) -> tuple[Array, None]:
        roots = jax.jacfwd(lambda logs: statistics.standardised(bank_at(logs)))(logs)
        information = model.scoring.inverse_temperature * roots.T @ roots
        information += jnp.eye(len(logs)) / model.prior_spread**2
        return logs + _bounded(jnp.linalg.solve(information, jax.grad(expected)(logs))), None

    best, _ = jax.lax.scan(score, logs, length=_SCORING_STEPS)
    return log_evidence + log_prior(logs), best - logs


class _Statistics(NamedTuple):
    """The smoother's moments under ``bank``, summed over the samples of each event and pitch."""

    bank: Bank
    samples: Float[Array, "3 pitch 1"]
    shock: Float[Array, "3 pitch harmonic"]
    carried: Float[Array, "3 pitch harmonic"]
    cross: Float[Array, "3 pitch harmonic"]
    noise: Float[Array, ""]

    def log_likelihood(self, bank: Bank) -> Float[Array, ""]:
        """Expected, of the states and the audio together, up to a constant."""
        change, variance = self._parameters(bank)
        shock = self.shock - 2 * change * self.cross + change**2 * self.carried
        states = jnp.where(
            self._audible, self.samples * jnp.log(variance) + shock / variance / 2, 0
        )
        return (
            -states.sum() - (self.samples.sum() * jnp.log(bank.noise) + self.noise / bank.noise) / 2
        )

    def standardised(self, bank: Bank) -> Float[Array, " value"]:
        """The bank's values, on scales at which each has unit Fisher information."""
        change, variance = self._parameters(bank)
        _, before = self._parameters(self.bank)
        of_variances = jnp.sqrt(self.samples) * jnp.log(variance)
        of_dampings = jnp.sqrt(self.carried.clip(1e-20) / before) * change
        of_noise = jnp.sqrt(self.samples.sum() / 2) * jnp.log(bank.noise)
        return jnp.append(self._audible * jnp.stack([of_variances, of_dampings]), of_noise)

    @property
    def _audible(self) -> Array:
        return self.bank.onset_variance > 0

    def _parameters(self, bank: Bank) -> tuple[Array, Array]:
        """For each event, the relative change in the damping, and the variance of a shock."""

        def change(new: Array, old: Array) -> Array:
            return (new - old) / jnp.maximum(old, 1e-6)

        muted = change(bank.mute_damping, self.bank.mute_damping)
        held = change(bank.sound_damping, self.bank.sound_damping)
        variance = jnp.stack([bank.mute_drive, bank.drive, bank.onset_variance])
        return jnp.stack([muted, held, 0 * held]), jnp.where(self._audible, variance, 1)


def _expect(model: Model, data: Data, bank: Bank, event: Array, pitch: Array) -> _Statistics:
    audio = data.blocks(model.block).ravel()
    event, pitch = event.repeat(model.block), pitch.repeat(model.block)
    event = jnp.where((event == ONSET) & (jnp.arange(len(audio)) % model.block > 0), HOLD, event)
    steps = bank.step(pitch, event != MUTE, event == ONSET)
    observed = inside = jnp.ones(len(audio), bool)
    if mask := data.mask(model.block):
        observed, inside = mask.observed.ravel(), mask.inside.repeat(model.block)
    moments = shock_moments(steps, bank.noise, audio, observed, model.scoring.floor is not None)

    def total(values: Array) -> Array:
        return (
            jnp.zeros((3, len(bank.angle), values.shape[1]))
            .at[event, pitch]
            .add(inside[:, None] * values)
        )

    samples = total(jnp.ones((len(audio), 1)))
    shock, carried, cross = map(total, moments[:3])
    return _Statistics(bank, samples, shock, carried, cross, (inside * moments.noise).sum())


def _bounded(move: Array) -> Array:
    return move.clip(-_LONGEST_MOVE, _LONGEST_MOVE)
