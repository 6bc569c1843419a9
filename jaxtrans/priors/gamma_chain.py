"""A gamma Markov chain as a NumPyro distribution."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike
from numpyro import distributions as dist
from numpyro.distributions import constraints

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import POSITIVE, check_field
from jaxtrans.priors.gamma import log_density_at_mean
from jaxtrans.priors.roll import check_num_frames

_LINEAR = 20.0  # beyond this, log cosh rises with a slope of one, even in float64


class GammaChain(dist.Distribution):
    """Positive values, each about ``decay`` times the one before it along the first axis.

    The first is Gamma(concentration, rate). Then, with a for ``coupling``, a link
    z ~ Gamma(a, a decay x[t - 1]) leads to x[t] ~ Gamma(a, a z). The links are integrated out here,
    which leaves each ratio x[t] / (decay x[t - 1]) a beta prime variable with median one.

    >>> decay = np.array([0.9, 0.95, 0.99])
    >>> clips = distributions.GammaChain(2.0, 1.0, 50.0, decay, num_frames=100, batch_ndims=1)
    >>> clips.log_prob(clips.sample(jax.random.key(0))).shape
    (3,)

    Args:
        concentration, rate: Of a value that follows no other.
        coupling: The larger it is, the more closely a value follows the last.
        decay: The median ratio of a value to the last.
        num_frames: The length of the chain. Parameters with axes give chains side by side, after
            the axis of frames.
        linked: In place of ``num_frames``, a mask in the shape of a draw, against which the
            parameters broadcast. Where it is false, the chain starts afresh.
        batch_ndims: How many leading axes of the parameters, or of ``linked``, are batch axes,
            and come before the frames. Without it none is, and a plate that one of them seems to
            be meant for refuses the chain.
        log: Whether the values are the chain's logarithms. A long chain can leave the range of
            floats, at whose ends its draws are held. Its logarithms are exact at any length.
    """

    arg_constraints = dict.fromkeys(
        ("concentration", "rate", "coupling", "decay"), constraints.positive
    )
    pytree_data_fields = ("concentration", "rate", "coupling", "decay", "linked")
    pytree_aux_fields = ("log", "_doubtful_sizes")

    def __init__(
        self,
        concentration: ArrayLike,
        rate: ArrayLike,
        coupling: ArrayLike,
        decay: ArrayLike = 1.0,
        *,
        num_frames: int | None = None,
        linked: ArrayLike | None = None,
        batch_ndims: int | None = None,
        log: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        given = concentration, rate, coupling, decay
        for name, value in zip(self.arg_constraints, given, strict=True):
            check_field(name, value, POSITIVE)
        if (num_frames is None) == (linked is None):
            raise JaxtransError("a GammaChain takes either num_frames or linked")
        parameters, axis = [jnp.asarray(each) for each in given], batch_ndims or 0
        try:
            shape = jnp.broadcast_shapes(
                *map(jnp.shape, parameters), jnp.shape(linked) if linked is not None else ()
            )
        except ValueError as error:
            raise JaxtransError(f"the parameters' shapes do not agree: {error}") from error
        if not 0 <= axis <= len(shape) - (linked is not None):
            raise JaxtransError(f"batch_ndims cannot be {axis} for parameters of shape {shape}")
        doubtful = shape if linked is None else shape[:1] * (len(shape) > 1)
        self.log, self._doubtful_sizes = log, doubtful if batch_ndims is None else ()
        if linked is None:
            check_num_frames(num_frames)
            if axis:
                parameters = [jnp.expand_dims(jnp.broadcast_to(p, shape), axis) for p in parameters]
            linked, shape = True, (*shape[:axis], num_frames or 0, *shape[axis:])
        self.concentration, self.rate, self.coupling, self.decay = parameters
        first = (slice(None),) * axis + (0,)
        self.linked = jnp.broadcast_to(jnp.asarray(linked, bool), shape).at[first].set(False)
        super().__init__(shape[:axis], shape[axis:], validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        each = constraints.real if self.log else constraints.positive
        return constraints.independent(each, len(self.event_shape))

    def expand(self, batch_shape: Any) -> dist.Distribution:
        """A plate calls this."""
        if sizes := set(batch_shape) & set(self._doubtful_sizes) - {1}:
            raise JaxtransError(
                f"the GammaChain has an axis of {min(sizes)}, as its plate has. Give batch_ndims=1 "
                "if that axis is the plate's, or batch_ndims=0 if it is part of each draw"
            )
        return super().expand(batch_shape)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        shape, axis = self.shape(sample_shape), -len(self.event_shape)
        keys = jax.random.split(key, 3)
        fresh = jax.random.loggamma(keys[0], self.concentration, shape) - jnp.log(self.rate)
        above, below = (jax.random.loggamma(each, self.coupling, shape) for each in keys[1:])

        def follow(last: Array, frame: list[Array]) -> tuple[Array, Array]:
            linked, step, start = frame
            value = jnp.where(linked, last + step, start)
            return value, value

        every = jnp.broadcast_arrays(self.linked, jnp.log(self.decay) + (above - below), fresh)
        frames = [jnp.moveaxis(each, axis, 0) for each in every]
        logs = jnp.moveaxis(jax.lax.scan(follow, frames[2][0], frames)[1], 0, axis)
        floats = jnp.finfo(logs.dtype)
        return logs if self.log else jnp.exp(logs).clip(floats.tiny, floats.max)

    def log_prob(self, value: Any) -> Array:
        """Both densities are written about their centres, where large terms would cancel."""
        axes, a, shape = tuple(range(-len(self.event_shape), 0)), self.coupling, self.concentration
        logs = jnp.asarray(value) if self.log else jnp.log(value)
        step = logs - jnp.roll(logs, 1, axes[0]) - jnp.log(self.decay)
        peak = 2 * log_density_at_mean(a) - log_density_at_mean(2 * a)
        following = peak - 2 * a * _log_cosh(step / 2)
        excess = jnp.where(self.linked, 0, logs + jnp.log(self.rate / shape))
        fresh = log_density_at_mean(shape) + shape * (excess - jnp.expm1(excess))
        of_logs = jnp.where(self.linked, following, fresh)
        return (of_logs if self.log else of_logs - logs).sum(axes)


def _log_cosh(x: Array) -> Array:
    """With full relative precision near zero."""
    near = jnp.clip(x, -_LINEAR, _LINEAR)
    return jnp.log1p(2 * jnp.sinh(near / 2) ** 2) + jax.nn.relu(jnp.abs(x) - _LINEAR)
