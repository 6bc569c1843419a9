"""Candidates with no network: wherever a key's templates start to explain what the notes do not."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, PROBABILITY, Checked, count, numeric
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.base import shipped
from jaxtrans.models.events import sound
from jaxtrans.models.events.data import Data
from jaxtrans.models.events.decode.candidates import Candidates
from jaxtrans.models.events.decode.hypothesis import Hypothesis
from jaxtrans.models.events.sound import RAMP_S, STEP_S, Acoustics, Notes

_RAMP_STEPS = round(RAMP_S / STEP_S)
_ATTACK_STEPS = np.arange(-3, 3)  # around an onset, in which its attack is sought
_PEER_STEPS = 6  # on each side of a rise; the shipped weights were fitted to masses so defined


class ResidualRules(Checked):
    """How ``decode`` finds notes in data that have no ``proposal``.

    In each round, every key's level is fitted freely to what the living notes leave unexplained.
    Each rise in a level is a new candidate, whose mass is its size beside the largest one near it.

    >>> events.Model(residual=events.ResidualRules(least_mass=0.2))

    Attributes:
        updates: Of the free levels.
        least_mass: A smaller rise is not a candidate.
        least_growth: Nor is one by less than this share of the level that it reaches.
        quietest: Rises are measured against at least this share of the counts in a loud step.
        ended_share: A note ends once its level is under this share of its first,
        damped_share: or once it falls to this share within a ramp of the window.
        rescoring: For each round, the weights that turn a candidate's features into log odds.
        attack_lead_s, attack_spread_s: Other keys take part of a struck note's attack, so its level
            rises late. Its onset is sought about so much earlier, and within about this spread.
    """

    updates: int = count(25, least=1)
    least_mass: float = numeric(0.06, POSITIVE)
    least_growth: float = numeric(0.2, PROBABILITY)
    quietest: float = numeric(0.03, POSITIVE)
    ended_share: float = numeric(0.15, NONNEGATIVE)
    damped_share: float = numeric(0.1, NONNEGATIVE)
    rescoring: Any = numeric(shipped("events", "residual"), shape=("round", "feature"))
    attack_lead_s: float = numeric(0.012)
    attack_spread_s: float = numeric(0.05, POSITIVE)


@precise()
def free_levels(
    rules: ResidualRules, data: Data, notes: Notes, acoustics: Acoustics
) -> tuple[Float[Array, "step key"], Float[Array, ""]]:
    """The counts that each key would add to the notes' sound; and the log likelihood with those."""
    weights, (keys, _, bins) = data.weights(), acoustics.templates.shape
    sources = jnp.concatenate([acoustics.templates.reshape(-1, bins), acoustics.bands])
    sounded = sound.render(notes, acoustics._replace(noise=jnp.zeros_like(acoustics.noise)))
    exposure = sound.observed_sizes(weights, sources) + 1e-9

    def update(_: int, levels: Array) -> Array:
        support = (data.counts / (sounded + levels @ sources)) @ sources.T
        return jnp.maximum(levels * support / exposure, 1e-9)

    first = jnp.full(exposure.shape, 1 / len(sources)) * (data.counts.sum(axis=1)[:, None] + 1)
    levels = jax.lax.fori_loop(0, rules.updates, update, first)
    by_key = (levels * sources.sum(axis=1))[:, : -len(acoustics.bands)].reshape(
        data.steps, keys, -1
    )
    fit = jnp.sum(weights * sound.log_likelihood(data.counts, sounded + levels @ sources))
    return by_key.sum(axis=2), fit


def with_births(
    rules: ResidualRules,
    hypothesis: Hypothesis,
    levels: Float[np.ndarray, "step key"],
    whole_levels: Float[np.ndarray, "step key"],
    data: Data,
    start_s: float,
) -> Hypothesis:
    """With a dead candidate at each rise in the levels that has none yet.

    ``whole_levels`` were fitted with no notes, so a ripple in a sounding note is small beside them.
    """
    observed = np.asarray(data.weights().max(axis=1) > 0)
    levels = levels[np.maximum.accumulate(np.where(observed, np.arange(len(levels)), 0))]
    growth = np.diff(levels, axis=0, prepend=levels[:1]).clip(0)
    around = sliding_window_view(np.pad(growth, ((1, 1), (0, 0))), 3, axis=0)
    rise = around.sum(axis=2)
    totals = np.asarray(data.counts).sum(axis=1)
    floor = rules.quietest * np.percentile(totals[observed], 90) + 1
    mass = rise / (_running_max(rise.max(axis=1), _PEER_STEPS)[:, None] + floor)
    peaked = around @ np.array([1, 2, 1], np.float32)
    reached = _running_max(np.maximum(levels, whole_levels), 1)
    found = (peaked == _running_max(peaked, _RAMP_STEPS)) & (rise > rules.least_growth * reached)
    step, key = np.nonzero(found & (mass > rules.least_mass) & observed[:, None])
    centre = step + around[step, key] @ np.arange(-1, 2) / rise[step, key]
    born = Candidates.plain(key, np.maximum(start_s + centre * STEP_S, 0), mass[step, key])
    old = hypothesis.candidates
    until_s = np.fmax(old.given_offset_s, old.onset_s + RAMP_S)
    onset_s = born.onset_s[:, None]
    taken = (key[:, None] == old.key) & (onset_s > old.onset_s - RAMP_S) & (onset_s < until_s)
    new = np.flatnonzero(~taken.any(axis=1))
    ends = [_last_step(rules, levels[step[i] :, key[i]]) + step[i] for i in new]
    joined = Hypothesis(
        old.joined(born.at(new)),
        np.append(hypothesis.alive, np.zeros(len(new), bool)),
        np.append(hypothesis.offsets_s, start_s + np.array(ends) * STEP_S),
    )
    return joined.at(np.lexsort((joined.candidates.onset_s, joined.candidates.key)))


def attack_times_s(
    rules: ResidualRules, notes: Notes, data: Data, templates: Float[np.ndarray, "key part bin"]
) -> Float[np.ndarray, " note"]:
    """Near each onset, where the counts under the key's attack template grow the most."""
    weights = data.weights()
    growth = np.diff(data.counts, axis=0).clip(0) * weights[1:] * weights[:-1]
    steps = np.round(notes.onset_s / STEP_S).astype(int)[:, None] + _ATTACK_STEPS
    flux = (growth @ templates[:, 0].T)[(steps - 1).clip(0, len(growth) - 1), notes.key[:, None]]
    early_s = notes.onset_s[:, None] - rules.attack_lead_s - steps * STEP_S
    strength = (flux - flux.min(axis=1, keepdims=True)) ** 2 + 1e-9
    chances = strength * np.exp(-0.5 * (early_s / rules.attack_spread_s) ** 2) + 1e-30
    return STEP_S * np.average(steps, axis=1, weights=chances)


def _last_step(rules: ResidualRules, level: Float[np.ndarray, " step"]) -> int:
    """Of a note that starts with the first of these levels."""
    peak, later = level[: _RAMP_STEPS + 1].max(), np.append(level[_RAMP_STEPS:], [0] * _RAMP_STEPS)
    ended = (later < rules.ended_share * peak) | (later < rules.damped_share * level[: len(later)])
    return _RAMP_STEPS + int(np.append(ended, True).argmax())


def _running_max(rows: np.ndarray, reach: int) -> np.ndarray:
    padded = np.pad(rows, [(reach, reach)] + [(0, 0)] * (rows.ndim - 1))
    return sliding_window_view(padded, 2 * reach + 1, axis=0).max(axis=-1)
