"""Priors over a piano roll, in which each key is its own Markov chain.

State 0 is silence, and states 1 and up are a sounding key's levels, from soft to loud.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError


class RollPrior(NamedTuple):
    """A Markov chain for each key, in log probabilities. State 0 is silence.

    >>> def after_silence(usual):
    ...     return usual._replace(log_initial=usual.log_transition[:, 0])
    >>> model = factorization.Model(prior=after_silence)
    """

    log_initial: Float[Array, "key state"]
    log_transition: Float[Array, "key state next_state"]

    def log_prob(
        self, roll: Int[AnyArray, "frame key"], own: Bool[Array, " frame"] | None = None
    ) -> Float[Array, ""]:
        """``own`` is false in any frames of padding at the end, which then count for nothing."""
        keys = jnp.arange(roll.shape[1])
        steps = self.log_transition[keys[None], roll[:-1], roll[1:]]
        steps = steps if own is None else jnp.where(own[1:, None], steps, 0)
        return self.log_initial[keys, roll[0]].sum() + steps.sum()


def check_num_frames(num_frames: Any) -> None:
    if not (hasattr(num_frames, "__index__") and num_frames > 0):
        raise JaxtransError(f"num_frames must be a whole number of at least 1, not {num_frames}")


def estimate_rates(
    sounding: list[Bool[np.ndarray, "frame key"]],
    before: Float[np.ndarray, " 2"],
    weight: float = 20,
) -> Float[np.ndarray, " 2"]:
    """The chances per frame that a silent key starts and that a sounding one stops.

    They are posterior means, under beta priors centred on ``before`` and worth ``weight`` notes.
    """
    switches, chances = np.full(2, float(weight)), weight / before
    for roll in sounding:
        switches += (~roll[:-1] & roll[1:]).sum(), (roll[:-1] & ~roll[1:]).sum()
        chances += (~roll[:-1]).sum(), roll[:-1].sum()
    return switches / chances


def independent(rates: Float[Array, " 2"], keys: int, levels: int) -> RollPrior:
    """Frames that know nothing of each other, with a key sounding as often as under ``markov``."""
    log_initial = markov(rates, keys, levels).log_initial
    return RollPrior(log_initial, jnp.repeat(log_initial[:, None], levels + 1, axis=1))


def markov(rates: Float[Array, " 2"], keys: int, levels: int) -> RollPrior:
    """Keys switch on and off at ``rates``, and a sounding key draws its level afresh each frame."""
    return _switching(rates, jnp.full((keys, levels, levels), 1 / levels))


def decaying(
    rates: Float[Array, " 2"],
    excitations: Float[Array, "key level"],
    decay: Float[Array, " key"],
    coupling: float,
    restrike: float,
) -> RollPrior:
    """``markov``, with a gamma chain on the excitations of a sounding key, held to their grid.

    The next excitation is gamma with shape ``coupling`` and mean ``decay`` times this one, unless,
    with chance ``restrike``, the key is struck again at any level.
    """
    ratio = excitations[:, None, :] / (decay[:, None, None] * excitations[:, :, None])
    chain = jax.nn.softmax(coupling * (jnp.log(ratio) - ratio), axis=2)  # density of the logarithm
    return _switching(rates, (1 - restrike) * chain + restrike / excitations.shape[1])


def _switching(rates: Float[Array, " 2"], onward: Float[Array, "key level level"]) -> RollPrior:
    start, stop = rates
    keys, levels, _ = onward.shape

    def entering(chance: Array) -> Float[Array, "key state"]:
        return jnp.tile(jnp.append(1 - chance, jnp.full(levels, chance / levels)), (keys, 1))

    sounding = jnp.concatenate([jnp.full((keys, levels, 1), stop), (1 - stop) * onward], axis=2)
    transition = jnp.concatenate([entering(start)[:, None], sounding], axis=1)
    return RollPrior(jnp.log(entering(start / (start + stop))), jnp.log(transition))
