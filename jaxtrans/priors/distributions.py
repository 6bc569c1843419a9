"""The priors over time as NumPyro distributions."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import betaln
from jaxtyping import Array, ArrayLike, Float, Int
from numpyro import distributions as dist
from numpyro.distributions import constraints

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import LOG_PROBABILITY, POSITIVE, PROBABILITY, check_field
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.priors import chains, roll


class MarkovRoll(dist.Distribution):
    """A piano roll, frame by key, in which each key's row is a Markov chain of its own.

    State 0 is silence, and the others are a sounding key's levels.

    >>> onset_prob = numpyro.sample("onset_prob", dist.Beta(1, 9))
    >>> numpyro.sample("roll", MarkovRoll.switching(onset_prob, 0.1, num_frames=200), obs=roll)

    Args:
        log_initial: The log probability of each key's first state.
        log_transition: The log probability of each key's next state, given its last.
        num_frames: The length of the roll.
    """

    pytree_data_fields = ("log_initial", "log_transition")

    def __init__(
        self,
        log_initial: Float[Array, "key state"],
        log_transition: Float[Array, "key state next_state"],
        num_frames: int,
        *,
        validate_args: bool | None = None,
    ) -> None:
        sizes: dict[str, int] = {}
        axes = ("key", "state", "state")
        check_field("log_initial", log_initial, LOG_PROBABILITY, axes[:2], sizes)
        check_field("log_transition", log_transition, LOG_PROBABILITY, axes, sizes)
        _check_length(num_frames)
        self.log_initial = jnp.asarray(log_initial)
        self.log_transition = jnp.asarray(log_transition)
        super().__init__(event_shape=(num_frames, sizes["key"]), validate_args=validate_args)

    @classmethod
    def switching(
        cls,
        onset_prob: ArrayLike,
        offset_prob: ArrayLike,
        num_frames: int,
        num_keys: int = NUM_KEYS,
        num_levels: int = 1,
    ) -> Self:
        """In each frame, a silent key starts and a sounding one stops with these probabilities.

        The first frame is at equilibrium, and a sounding key takes any of its levels.
        """
        check_field("onset_prob", onset_prob, PROBABILITY, ())
        check_field("offset_prob", offset_prob, PROBABILITY, ())
        rates = jnp.asarray([onset_prob, offset_prob])
        return cls(*roll.markov(rates, num_keys, num_levels), num_frames)

    @constraints.dependent_property(is_discrete=True, event_dim=2)
    def support(self) -> constraints.Constraint:
        states = constraints.integer_interval(0, self.log_initial.shape[1] - 1)
        return constraints.independent(states, 2)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Int[Array, "*each frame key"]:
        keys, shape = jnp.arange(self.event_shape[1]), (*sample_shape, self.event_shape[1])

        def press(logits: Array, key: Array) -> tuple[Array, Array]:
            states = jax.random.categorical(key, logits)
            return self.log_transition[keys, states], states

        first = jnp.broadcast_to(self.log_initial, (*shape, self.log_initial.shape[1]))
        frames = jax.lax.scan(press, first, jax.random.split(key, self.event_shape[0]))[1]
        return jnp.moveaxis(frames, 0, -2)

    def log_prob(self, value: Any) -> Float[Array, "*each"]:
        prior = roll.RollPrior(self.log_initial, self.log_transition)
        states = jnp.asarray(value).astype(int)
        log_prob = jnp.vectorize(prior.log_prob, signature="(f,k)->()")(states)
        return jnp.where(self.support(value), log_prob, -jnp.inf)

    def log_evidence(self, log_emissions: Float[Array, "frame key state"]) -> Float[Array, ""]:
        """The log likelihood with the roll summed out, given each key's in each state and frame."""
        each_key = jax.vmap(chains.log_evidence, (0, 0, 1))
        return each_key(self.log_initial, self.log_transition, log_emissions).sum()


class GammaChain(dist.Distribution):
    """Positive values, each about ``decay`` times the one before it along the first axis.

    The first is Gamma(concentration, rate). Then, with a for ``coupling``, a link
    z ~ Gamma(a, a decay x[t - 1]) leads to x[t] ~ Gamma(a, a z). The links are integrated out here,
    which leaves each ratio x[t] / (decay x[t - 1]) a beta prime variable with median one.

    >>> decay = numpyro.sample("decay", dist.Beta(9, 1))
    >>> numpyro.sample("gain", GammaChain(2.0, 1.0, 50.0, decay, num_frames=100), obs=gains)

    Args:
        concentration, rate: Of a value that follows no other.
        coupling: The larger it is, the more closely a value follows the last.
        decay: The median ratio of a value to the last.
        num_frames: The length of the chain. Parameters with axes give chains side by side, after
            the axis of frames.
        linked: In place of ``num_frames``, a mask in the shape of a draw, against which the
            parameters broadcast. Where it is false, the chain starts afresh.
    """

    arg_constraints = dict.fromkeys(
        ("concentration", "rate", "coupling", "decay"), constraints.positive
    )
    pytree_data_fields = ("concentration", "rate", "coupling", "decay", "linked")

    def __init__(
        self,
        concentration: ArrayLike,
        rate: ArrayLike,
        coupling: ArrayLike,
        decay: ArrayLike = 1.0,
        *,
        num_frames: int | None = None,
        linked: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        parameters = concentration, rate, coupling, decay
        for name, value in zip(self.arg_constraints, parameters, strict=True):
            check_field(name, value, POSITIVE)
        if (num_frames is None) == (linked is None):
            raise JaxtransError("a GammaChain takes either num_frames or linked")
        if linked is None:
            _check_length(num_frames)
            linked = jnp.ones((num_frames, *jnp.broadcast_shapes(*map(jnp.shape, parameters))))
        self.concentration, self.rate, self.coupling, self.decay = map(jnp.asarray, parameters)
        self.linked = jnp.asarray(linked, bool).at[0].set(False)
        super().__init__(event_shape=self.linked.shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.positive, len(self.event_shape))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        shape, axis = sample_shape + self.event_shape, len(sample_shape)
        keys = jax.random.split(key, 3)
        fresh = jax.random.gamma(keys[0], self.concentration, shape) / self.rate
        above, below = (jax.random.gamma(each, self.coupling, shape) for each in keys[1:])

        def follow(last: Array, frame: list[Array]) -> tuple[Array, Array]:
            linked, ratio, start = frame
            value = jnp.where(linked, ratio * last, start)
            return value, value

        every = jnp.broadcast_arrays(self.linked, self.decay * above / below, fresh)
        frames = [jnp.moveaxis(each, axis, 0) for each in every]
        return jnp.moveaxis(jax.lax.scan(follow, frames[2][0], frames)[1], 0, axis)

    def log_prob(self, value: Any) -> Array:
        axes, shape = tuple(range(-len(self.event_shape), 0)), self.coupling
        log_value = jnp.log(value)
        log_ratio = log_value - jnp.roll(log_value, 1, axes[0]) - jnp.log(self.decay)
        following = shape * (log_ratio - 2 * jax.nn.softplus(log_ratio)) - betaln(shape, shape)
        fresh = dist.Gamma(self.concentration, self.rate, validate_args=False).log_prob(value)
        return jnp.where(self.linked, following - log_value, fresh).sum(axes)


def _check_length(num_frames: Any) -> None:
    if not (hasattr(num_frames, "__index__") and num_frames > 0):
        raise JaxtransError(f"num_frames must be a whole number of at least 1, not {num_frames}")
