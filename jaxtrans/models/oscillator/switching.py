"""Inference in ``melody``, a sample at a time (Appendices I and II-A). This is the reference.

The belief is a mixture with a Gaussian for each history. An onset forgets the state, so all muted
histories can hand one weight to it: their sum for the evidence, their best for the MAP path. The
mixture then grows only quadratically. One generator is a bank of one pitch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.kernels import precise
from jaxtrans.priors.generators import Bank
from jaxtrans.priors.oscillators import Gaussian, condition, struck

_MOST_WORK = 2e9  # covariance entries updated: about a minute


class Filtered(NamedTuple):
    """``density`` is p(state, pitch | audio so far). It and ``hypotheses`` put mute first."""

    log_evidence: Float[Array, ""]
    density: Float[Array, "sample 2 pitch"]
    hypotheses: Int[Array, "sample 2"]


class Path(NamedTuple):
    log_joint: Float[Array, ""]
    sounding: Bool[Array, " sample"]
    pitch: Int[Array, " sample"]


class _Histories(NamedTuple):
    log_weight: Float[Array, " history"]
    pitch: Int[Array, " history"]
    parent: Int[Array, " history"]
    belief: Gaussian


def forward(
    bank: Bank, audio: Float[Array, " sample"], *, keep: int | None = None, drift: float = 0.0
) -> Filtered:
    """The evidence and the filtering density.

    They are exact unless ``keep`` limits the sounding histories, and the muted ones, to its best.
    """
    return _forward(bank, audio, _capacity(bank, len(audio), keep, drift), drift)


def best_path(
    bank: Bank, audio: Float[Array, " sample"], *, keep: int | None = None, drift: float = 0.0
) -> Path:
    """The MAP piano roll, with the state integrated out. ``keep`` is as for ``forward``."""
    return _best_path(bank, audio, _capacity(bank, len(audio), keep, drift), drift)


def _capacity(bank: Bank, length: int, keep: int | None, drift: float) -> tuple[int, int]:
    """Room for the muted histories, and for the sounding ones."""
    if keep is not None:
        if keep < 1:
            raise JaxtransError(f"keep must be at least 1, not {keep}")
        return keep, keep
    pitches, harmonics = bank.angle.shape
    mute, sound = 1, 0
    for _ in range(length):
        mute, sound = mute + sound, (3 if drift else 1) * sound + pitches
        if length * (mute + sound) * (2 * harmonics) ** 2 > _MOST_WORK:
            growth = "exponentially" if drift else "with the square of the length"
            raise JaxtransError(
                f"{length} samples are too many for exact inference, whose hypotheses grow "
                f"{growth}; pass keep=100 to hold only the best"
            )
    return mute, sound


@precise("capacity", "drift")
def _forward(bank: Bank, audio: Array, capacity: tuple[int, int], drift: float) -> Filtered:
    sounding = (jnp.arange(sum(capacity)) >= capacity[0]).astype(int)

    def step(before: _Histories, sample: Array) -> tuple[_Histories, tuple[Array, Array, Array]]:
        now, gain = _step(bank, before, sample, capacity, drift, maximise=False)
        density = jnp.zeros((2, len(bank.angle))).at[sounding, now.pitch]
        alive = jnp.zeros(2, int).at[sounding].add(jnp.isfinite(now.log_weight))
        return now, (gain, density.add(jnp.exp(now.log_weight)), alive)

    stored = jax.lax.scan(step, _silence(bank, capacity), audio)[1]
    gains, density, alive = stored
    return Filtered(gains.sum(), density, alive)


@precise("capacity", "drift")
def _best_path(bank: Bank, audio: Array, capacity: tuple[int, int], drift: float) -> Path:
    def step(before: _Histories, sample: Array) -> tuple[_Histories, tuple[Array, Array, Array]]:
        now, gain = _step(bank, before, sample, capacity, drift, maximise=True)
        return now, (gain, now.parent, now.pitch)

    def back(at: Array, stored: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        parent, pitch = stored
        return parent[at], (at >= capacity[0], pitch[at])

    last, stored = jax.lax.scan(step, _silence(bank, capacity), audio)
    gains, parents, pitches = stored
    _, path = jax.lax.scan(back, last.log_weight.argmax(), (parents, pitches), reverse=True)
    return Path(gains.sum() + last.log_weight.max(), *path)


def _silence(bank: Bank, capacity: tuple[int, int]) -> _Histories:
    index = jnp.zeros(sum(capacity), int)
    belief = jax.vmap(struck)(0 * bank.onset_variance[index])
    return _Histories(jnp.full(len(index), -jnp.inf).at[0].set(0), index, index, belief)


def _step(
    bank: Bank,
    before: _Histories,
    sample: Array,
    capacity: tuple[int, int],
    drift: float,
    maximise: bool,
) -> tuple[_Histories, Float[Array, ""]]:
    """The next histories with their weights normalised, and the logarithm of the normaliser."""
    (start, stop), pitches = bank.switch, jnp.arange(len(bank.angle))
    every = jnp.arange(sum(capacity))
    muted, sounding = every[: capacity[0]], every[capacity[0] :]

    def onward(parent: Array, log_chance: Array, sounds: bool, move: int = 0) -> _Histories:
        pitch = (before.pitch[parent] + move).clip(0, len(pitches) - 1)
        belief = jax.tree.map(lambda each: each[parent], before.belief)
        belief = jax.vmap(lambda p, b: bank.generator(p, sounds).predict(b))(pitch, belief)
        return _Histories(before.log_weight[parent] + log_chance, pitch, parent, belief)

    def best(count: int, *groups: _Histories) -> _Histories:
        joined = _join(*groups)
        belief, fit = jax.vmap(condition, (0, None, None))(joined.belief, sample, bank.noise)
        joined = joined._replace(log_weight=joined.log_weight + fit, belief=belief)
        kept = jax.lax.top_k(joined.log_weight, count)[1]
        return jax.tree.map(lambda each: each[kept], joined)

    silent = before.log_weight[muted]
    entry = (silent.max() if maximise else logsumexp(silent)) + jnp.log(start / len(pitches))
    onsets = _Histories(
        jnp.full(len(pitches), entry),
        pitches,
        jnp.full(len(pitches), silent.argmax()),
        jax.vmap(struck)(bank.onset_variance),
    )
    down, up = (drift * (before.pitch[sounding] != edge) for edge in (0, len(pitches) - 1))
    moves = {0: 1 - down - up, -1: down, 1: up} if drift else {0: 1.0}  # Eq. 19
    held = [onward(sounding, jnp.log1p(-stop) + jnp.log(p), True, m) for m, p in moves.items()]
    ended = onward(every, jnp.where(every < capacity[0], jnp.log1p(-start), jnp.log(stop)), False)
    now = _join(best(capacity[0], ended), best(capacity[1], onsets, *held))
    gain = logsumexp(now.log_weight)
    return now._replace(log_weight=now.log_weight - gain), gain


def _join(*groups: _Histories) -> _Histories:
    return jax.tree.map(lambda *each: jnp.concatenate(each), *groups)
