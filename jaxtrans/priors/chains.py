"""Exact inference in one hidden Markov chain."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

_LEAST = 1e-12  # so that a state the prior forbids and the data demand leaves some mass


def viterbi(
    log_initial: Float[Array, " state"],
    log_transition: Float[Array, "state state"],
    log_emissions: Float[Array, "frame state"],
) -> Int[Array, " frame"]:
    """The likeliest path."""

    def forward(best: Array, emission: Array) -> tuple[Array, Array]:
        routes = (best - best.max())[:, None] + log_transition
        return routes.max(axis=0) + emission, routes.argmax(axis=0)

    best, origins = jax.lax.scan(forward, log_initial + log_emissions[0], log_emissions[1:])
    first, rest = jax.lax.scan(
        lambda at, came: (came[at], at), best.argmax(), origins, reverse=True
    )
    return jnp.append(first, rest)


def marginals(
    log_initial: Float[Array, " state"],
    log_transition: Float[Array, "state state"],
    log_emissions: Float[Array, "frame state"],
) -> Float[Array, "frame state"]:
    """The posterior of each frame's state, by the forward and backward passes."""
    emissions = jax.nn.softmax(log_emissions).clip(_LEAST)
    transition = jnp.exp(log_transition).clip(_LEAST)

    def messages(first: Array, matrix: Array, reverse: bool) -> Array:
        def step(message: Array, emission: Array) -> tuple[Array, Array]:
            onward = ((message * emission)[:, None] * matrix).sum(axis=0)
            return onward / onward.sum(), message

        return jax.lax.scan(step, first, emissions, reverse=reverse)[1]

    forward = messages(jnp.exp(log_initial), transition, False)
    joint = forward * emissions * messages(jnp.ones_like(log_initial), transition.T, True)
    return joint / joint.sum(axis=1, keepdims=True)
