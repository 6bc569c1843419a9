"""The prior over a piano roll as a NumPyro distribution, with exact inference for each key."""

import inspect
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from numpyro import distributions as dist
from numpyro.distributions import constraints

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import LOG_PROBABILITY, POSITIVE, PROBABILITY, check_field
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.priors import chains, roll
from jaxtrans.priors.scoring import IMPOSSIBLE

_NOT_ENUMERABLE = (
    "a roll has too many values for enumeration, DiscreteHMCGibbs or MixedHMC, and NUTS cannot "
    "move it. Draw it under HMCGibbs, with factorization.roll_gibbs(model, data).redraw or "
    "MarkovRoll.posterior(log_emissions).sample, or sum it out with MarkovRoll.log_evidence"
)


class MarkovRoll(dist.Distribution):
    """A piano roll, frame by key, in which each key's row is a Markov chain of its own.

    State 0 is silence, and the others are a sounding key's levels. The parameters, and the
    ``log_emissions`` that the methods take, may have batch axes in front.

    >>> roll = distributions.MarkovRoll.switching(0.05, 0.2, num_frames=50, num_keys=4)
    >>> heard = roll.sample(jax.random.key(0)) + np.random.default_rng(0).normal(0, 0.5, (50, 4))
    >>> log_emissions = -2 * (heard[..., None] - np.arange(2)) ** 2
    >>> roll.marginals(log_emissions).shape, roll.mode(log_emissions).shape
    ((50, 4, 2), (50, 4))

    Args:
        log_initial: The log probability of each key's first state.
        log_transition: The log probability of each key's next state, given its last.
        num_frames: The length of the roll.
        length: For a ragged batch, each roll's own length. After it, the roll is silent for
            certain, and emissions count for nothing.
        log_potentials: Added to the log probability for each frame, key and state, after which
            the distribution is normalised again. ``posterior`` sets them.
    """

    pytree_data_fields = ("log_initial", "log_transition", "length", "log_potentials")

    def __init__(
        self,
        log_initial: Float[ArrayLike, "*#batch key state"],
        log_transition: Float[ArrayLike, "... key state next_state"],
        num_frames: int,
        *,
        length: ArrayLike | None = None,
        log_potentials: Float[ArrayLike, "... frame key state"] | None = None,
        validate_args: bool | None = None,
    ) -> None:
        roll.check_num_frames(num_frames)
        sizes = {"frame": num_frames}
        batches = [
            _batch_of("log_initial", log_initial, ("key", "state"), sizes),
            _batch_of("log_transition", log_transition, ("key", "state", "state"), sizes),
        ]
        check_field("length", length := num_frames if length is None else length, POSITIVE)
        if log_potentials is not None:
            axes = ("frame", "key", "state")
            batches.append(_batch_of("log_potentials", log_potentials, axes, sizes))
        self.log_initial, self.log_transition = map(jnp.asarray, (log_initial, log_transition))
        self.length = jnp.inf if length is num_frames else jnp.asarray(length)
        self.log_potentials = None if log_potentials is None else jnp.asarray(log_potentials)
        try:
            batch_shape = jnp.broadcast_shapes(*batches, jnp.shape(length))
        except ValueError as error:
            raise JaxtransError(f"the parameters' batch axes do not agree: {error}") from error
        super().__init__(batch_shape, (num_frames, sizes["key"]), validate_args=validate_args)

    @classmethod
    def switching(
        cls,
        onset_prob: ArrayLike,
        offset_prob: ArrayLike,
        num_frames: int,
        num_keys: int = NUM_KEYS,
        num_levels: int = 1,
        *,
        per_key: bool = False,
        length: ArrayLike | None = None,
    ) -> Self:
        """In each frame, a silent key starts and a sounding one stops with these probabilities.

        The first frame is at equilibrium, and a sounding key takes any of its levels. The axes of
        the probabilities are batch axes, but with ``per_key`` the last is that of the keys.
        """
        check_field("onset_prob", onset_prob, PROBABILITY)
        check_field("offset_prob", offset_prob, PROBABILITY)
        rates = jnp.stack(jnp.broadcast_arrays(*map(jnp.asarray, (onset_prob, offset_prob))), -1)
        if per_key and rates.shape[-2:-1] != (num_keys,):
            raise JaxtransError(f"with per_key, the last axis must have all {num_keys} keys")
        if not per_key:
            rates = jnp.repeat(rates[..., None, :], num_keys, axis=-2)

        def of_one_key(rates: Array) -> tuple[Array, ...]:
            return tuple(each[0] for each in roll.markov(rates, 1, num_levels))

        initial, transition = jnp.vectorize(of_one_key, signature="(r)->(s),(s,s)")(rates)
        return cls(initial, transition, num_frames, length=length)

    @property
    def prior(self) -> roll.RollPrior:
        """Its chains, as ``factorization.Model`` takes them for its ``roll_prior``."""
        return roll.RollPrior(self.log_initial, self.log_transition)

    @constraints.dependent_property(is_discrete=True, event_dim=2)
    def support(self) -> constraints.Constraint:
        states = constraints.integer_interval(0, self.log_initial.shape[-1] - 1)
        return constraints.independent(states, 2)

    @property
    def has_enumerate_support(self) -> bool:
        """False. An inference algorithm asks only when it is about to refuse the roll, and it has
        no other hook, so that caller is told what to use. Wrappers such as ``mask`` ask too.
        """
        caller = inspect.currentframe()
        while caller and caller.f_code.co_name == "has_enumerate_support":
            caller = caller.f_back
        module = caller.f_globals.get("__name__", "") if caller else ""
        if module.startswith(("numpyro.infer.", "numpyro.contrib.funsor.")):
            raise JaxtransError(_NOT_ENUMERABLE)
        return False

    def expand(self, batch_shape: Any) -> "MarkovRoll":
        """In a plate it is still a ``MarkovRoll``, with all its methods."""
        return self._with(self.log_potentials, tuple(batch_shape))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Int[Array, "*each frame key"]:
        num_frames, num_keys = self.event_shape
        shape = (*sample_shape, *self.batch_shape, num_keys)
        if self.log_potentials is not None:

            def draw(
                initial: Array, transition: Array, scores: Array, own: Array, row: Array
            ) -> Array:
                row_key = jax.random.fold_in(key, row)
                return chains.sample_path(row_key, initial, transition, scores, own)

            numbers = jnp.arange(math.prod(shape)).reshape(shape)
            return self._each_row(draw, "(f)", self._scores(), numbers).swapaxes(-1, -2)

        transition = jnp.broadcast_to(self.log_transition, shape + self.log_transition.shape[-2:])

        def press(logits: Array, key: Array) -> tuple[Array, Array]:
            states = jax.random.categorical(key, logits)
            return jnp.take_along_axis(transition, states[..., None, None], -2)[..., 0, :], states

        first = jnp.broadcast_to(self.log_initial, transition.shape[:-1])
        frames = jax.lax.scan(press, first, jax.random.split(key, num_frames))[1]
        return jnp.moveaxis(frames, 0, -2) * self._own(num_frames)[..., None]

    def log_prob(self, value: Any) -> Float[Array, "*each"]:
        def of_one_roll(initial: Array, transition: Array, states: Array, own: Array) -> Array:
            return roll.RollPrior(initial, transition).log_prob(states, own)

        states, own = jnp.asarray(value).astype(int), self._own(jnp.shape(value)[-2])
        signature = "(k,s),(k,s,s),(f,k),(f)->()"
        total = jnp.vectorize(of_one_roll, signature=signature)(*self.prior, states, own)
        if self.log_potentials is not None:
            scores = self._scores()
            chosen = states[..., None] == jnp.arange(scores.shape[-1])
            total += jnp.where(chosen, scores, 0).sum((-3, -2, -1)) - self._log_total(scores)
        possible = self.support(value) & jnp.all(own[..., None] | (states == 0), axis=(-2, -1))
        return jnp.where(possible, total, -jnp.inf)

    def log_evidence(self, log_emissions: Any) -> Float[Array, "*batch"]:
        """The log likelihood with the roll summed out, given each key's in each state and frame.

        It has gradients, so ``numpyro.factor("heard", roll.log_evidence(...))`` suits NUTS and SVI.
        """
        total = self._log_total(self._scores(log_emissions))
        return total if self.log_potentials is None else total - self._log_total(self._scores())

    def marginals(self, log_emissions: Any) -> Float[Array, "*batch frame key state"]:
        """The chance of each state of each key in each frame, given all the emissions."""

        def of_one_row(initial: Array, transition: Array, scores: Array, own: Array) -> Array:
            chances = jnp.exp(chains.log_marginals(initial, transition, scores))
            return jnp.where(own[:, None], chances, jnp.arange(len(initial)) == 0)

        return self._each_row(of_one_row, "(f,s)", self._scores(log_emissions)).swapaxes(-2, -3)

    def mode(self, log_emissions: Any) -> Int[Array, "*batch frame key"]:
        """The likeliest roll, given the emissions."""
        return self._each_row(chains.viterbi, "(f)", self._scores(log_emissions)).swapaxes(-1, -2)

    def posterior(self, log_emissions: Any) -> "MarkovRoll":
        """The distribution of the roll given the emissions, with every method that this one has.

        The emissions may be a prior's too: with a chord's preference for each key in each frame,
        the keys are coupled through that chord.
        """
        scores = self._scores(log_emissions)
        scores -= jax.lax.stop_gradient(scores.max(axis=-1, keepdims=True))  # or sums would round
        return self._with(scores, self.batch_shape)

    def _with(self, log_potentials: Array | None, batch_shape: tuple[int, ...]) -> "MarkovRoll":
        num_frames = self.event_shape[0]
        length = jnp.broadcast_to(jnp.minimum(self.length, num_frames), batch_shape)
        return MarkovRoll(*self.prior, num_frames, length=length, log_potentials=log_potentials)

    def _own(self, num_frames: int) -> Bool[Array, "*batch frame"]:
        return jnp.arange(num_frames) < jnp.asarray(self.length)[..., None]

    def _scores(self, log_emissions: Any = None) -> Float[Array, "*batch frame key state"]:
        """The potentials and the emissions together, finite everywhere and zero in any padding."""
        total: Any = 0.0 if self.log_potentials is None else self.log_potentials
        if log_emissions is not None:
            shape, wanted = jnp.shape(log_emissions), self.log_initial.shape[-2:]
            if len(shape) < 3 or shape[-2:] != wanted:
                raise JaxtransError(
                    f"log_emissions must be frame by key by state, {(self.event_shape[0], *wanted)}"
                    f" after any batch axes, but has shape {shape}"
                )
            total = total + jnp.asarray(log_emissions)
        own = self._own(total.shape[-3])[..., None, None]
        return jnp.maximum(jnp.where(own, total, 0), IMPOSSIBLE)

    def _log_total(self, scores: Array) -> Float[Array, "*batch"]:
        return self._each_row(lambda *row: chains.log_evidence(*row[:3]), "()", scores).sum(-1)

    def _each_row(self, function: Callable, result: str, scores: Array, *more: Array) -> Array:
        """Map a function of one key's chain, scores and own frames over the keys and the batch."""
        initial, transition = (
            jnp.maximum(each, IMPOSSIBLE).astype(scores.dtype) for each in self.prior
        )
        signature = f"(s),(s,s),(f,s),(f){',()' * len(more)}->{result}"
        own = self._own(scores.shape[-3])[..., None, :]
        each_row = jnp.vectorize(function, signature=signature)
        return each_row(initial, transition, scores.swapaxes(-2, -3), own, *more)


def _batch_of(name: str, value: Any, axes: tuple[str, ...], sizes: dict[str, int]) -> tuple:
    """Check a parameter's last axes, and return the shape before them."""
    batch_shape = getattr(value, "shape", ())[: -len(axes)]
    check_field(name, value, LOG_PROBABILITY, (*batch_shape, *axes), sizes)
    return batch_shape
