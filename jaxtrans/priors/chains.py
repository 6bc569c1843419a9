"""Exact inference in one hidden Markov chain.

Where a function takes ``own``, that is false in any frames of padding at the end. Their emissions
must be zero, and a path is in state 0 there.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

LogInitial = Float[Array, " state"]
LogTransition = Float[Array, "state state"]
LogEmissions = Float[Array, "frame state"]
_LEAST = 1e-12  # so that a state the prior forbids and the data demand leaves some mass


@jax.jit
def viterbi(
    log_initial: LogInitial,
    log_transition: LogTransition,
    log_emissions: LogEmissions,
    own: Bool[Array, " frame"] | None = None,
) -> Int[Array, " frame"]:
    """The likeliest path."""

    def forward(best: Array, frame: tuple[Array, Array | None]) -> tuple[Array, Array]:
        emission, is_own = frame
        steps = log_transition if is_own is None else jnp.where(is_own, log_transition, 0)
        routes = (best - best.max())[:, None] + steps
        return routes.max(axis=0) + emission, routes.argmax(axis=0)

    frames = log_emissions[1:], None if own is None else own[1:]
    best, origins = jax.lax.scan(forward, log_initial + log_emissions[0], frames)
    first, rest = jax.lax.scan(
        lambda at, came: (came[at], at), best.argmax(), origins, reverse=True
    )
    return jnp.append(first, rest) * (1 if own is None else own)


@jax.jit
def log_marginals(
    log_initial: LogInitial, log_transition: LogTransition, log_emissions: LogEmissions
) -> Float[Array, "frame state"]:
    """The log posterior of each frame's state, however strongly the prior and the data clash."""
    log_emissions = log_emissions - log_emissions.max(axis=1, keepdims=True)

    def backward(message: Array, emission: Array) -> tuple[Array, Array]:
        earlier = jax.nn.logsumexp(log_transition + emission + message, axis=1)
        return earlier - earlier.max(), message

    later = jax.lax.scan(backward, jnp.zeros_like(log_emissions[0]), log_emissions, reverse=True)[1]
    return jax.nn.log_softmax(_filter(log_initial, log_transition, log_emissions)[0] + later)


def marginals(
    log_initial: LogInitial, log_transition: LogTransition, log_emissions: LogEmissions
) -> Float[Array, "frame state"]:
    """Faster than ``log_marginals``, but no chance in it is taken to be under ``_LEAST``."""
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


@jax.jit
def log_evidence(
    log_initial: LogInitial, log_transition: LogTransition, log_emissions: LogEmissions
) -> Float[Array, ""]:
    """The log likelihood with the path summed out."""
    return _filter(log_initial, log_transition, log_emissions)[1].sum()


@jax.jit
def sample_path(
    key: PRNGKeyArray,
    log_initial: LogInitial,
    log_transition: LogTransition,
    log_emissions: LogEmissions,
    own: Bool[Array, " frame"] | None = None,
) -> Int[Array, " frame"]:
    """An exact draw from the posterior, by forward filtering and backward sampling."""
    filtered = _filter(log_initial, log_transition, log_emissions)[0]
    perturbed = filtered + jax.random.gumbel(key, filtered.shape, filtered.dtype)

    def backward(log_onward: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        scores, is_own = frame
        state = jnp.argmax(scores + log_onward)  # the Gumbel-max trick
        log_onward = jnp.asarray(log_transition, scores.dtype)[:, state]
        return jnp.where(is_own, log_onward, 0), state * is_own

    frames = perturbed, jnp.ones(len(filtered), bool) if own is None else own
    return jax.lax.scan(backward, jnp.zeros_like(filtered[0]), frames, reverse=True)[1]


def _filter(
    log_initial: LogInitial, log_transition: LogTransition, log_emissions: LogEmissions
) -> tuple[Float[Array, "frame state"], Float[Array, " frame"]]:
    """log p(state | the frames so far), and log p(frame | those before it)."""

    def forward(predicted: Array, emission: Array) -> tuple[Array, tuple[Array, Array]]:
        increment = jax.nn.logsumexp(predicted + emission)
        filtered = predicted + emission - increment
        return jax.nn.logsumexp(filtered[:, None] + log_transition, axis=0), (filtered, increment)

    return jax.lax.scan(forward, log_initial, log_emissions)[1]
