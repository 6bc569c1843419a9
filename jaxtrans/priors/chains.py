"""Exact inference in one hidden Markov chain."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

LogInitial = Float[Array, " state"]
LogTransition = Float[Array, "state state"]
LogEmissions = Float[Array, "frame state"]
_LEAST = 1e-12  # so that a state the prior forbids and the data demand leaves some mass


def viterbi(
    log_initial: LogInitial, log_transition: LogTransition, log_emissions: LogEmissions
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
    log_initial: LogInitial, log_transition: LogTransition, log_emissions: LogEmissions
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


def log_evidence(
    log_initial: LogInitial, log_transition: LogTransition, log_emissions: LogEmissions
) -> Float[Array, ""]:
    """The log likelihood with the path summed out."""
    return _filter(log_initial, log_transition, log_emissions)[1].sum()


def sample_path(
    key: PRNGKeyArray,
    log_initial: LogInitial,
    log_transition: LogTransition,
    log_emissions: LogEmissions,
) -> Int[Array, " frame"]:
    """An exact draw from the posterior, by forward filtering and backward sampling."""
    filtered = _filter(log_initial, log_transition, log_emissions)[0]
    perturbed = filtered + jax.random.gumbel(key, filtered.shape, filtered.dtype)

    def backward(log_onward: Array, scores: Array) -> tuple[Array, Array]:
        state = jnp.argmax(scores + log_onward)  # the Gumbel-max trick
        return jnp.asarray(log_transition, scores.dtype)[:, state], state

    return jax.lax.scan(backward, jnp.zeros_like(filtered[0]), perturbed, reverse=True)[1]


def _filter(
    log_initial: LogInitial, log_transition: LogTransition, log_emissions: LogEmissions
) -> tuple[Float[Array, "frame state"], Float[Array, " frame"]]:
    """log p(state | the frames so far), and log p(frame | those before it)."""

    def forward(predicted: Array, emission: Array) -> tuple[Array, tuple[Array, Array]]:
        increment = jax.nn.logsumexp(predicted + emission)
        filtered = predicted + emission - increment
        return jax.nn.logsumexp(filtered[:, None] + log_transition, axis=0), (filtered, increment)

    return jax.lax.scan(forward, log_initial, log_emissions)[1]
