"""The audio of one line, as a NumPyro distribution."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped
from numpyro import handlers
from numpyro.distributions import Distribution, constraints

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.models.oscillator.data import Data
from jaxtrans.models.oscillator.kalman import switching
from jaxtrans.models.oscillator.parameters import OscillatorParameters
from jaxtrans.models.oscillator.programs import melody
from jaxtrans.models.oscillator.transitions import HOLD, MUTE, ONSET


class SwitchingOscillators(Distribution):
    """The audio of one line, with its piano roll and its oscillators' state integrated out.

    ``log_prob`` is the switching Kalman filter's log evidence, and has a gradient in the model's
    fields. It is the density of ``sample`` if the model's ``scoring`` is ``Scoring()`` and its
    ``keep`` is None, and a lower bound on that with ``keep`` set.

    Args:
        model: An ``oscillator.Model``, whose fields may be drawn from priors.
        length: The number of samples, a multiple of ``model.block``.
        rate_hz: The sample rate. By default the model's.
        tuning_cents: How far the keys lie from those of A4 = 440 Hz.
        sounding: Whether a note sounds in each block, if that is known. ``log_prob`` is then
            joint with it.
        observed: Which samples count. An array given to ``handlers.mask`` does the same.

    ``tuning_cents``, ``sounding`` and ``observed`` may have batch axes first. So may the model, as
    ``jax.vmap(lambda rate: model.replace(offsets_per_s=rate))(rates)`` gives it.

    Example:
        >>> def program(audio):
        ...     rate = numpyro.sample("rate", dist.LogNormal())
        ...     model = oscillator.Model.paper(offsets_per_s=rate, block=20, keep=8)
        ...     line = distributions.SwitchingOscillators(model, len(audio))
        ...     numpyro.sample("audio", line, obs=audio)
    """

    support = constraints.real_vector
    pytree_data_fields = ("model", "tuning_cents", "sounding", "observed")
    pytree_aux_fields = ("rate_hz",)

    def __init__(
        self,
        model: OscillatorParameters,
        length: int,
        rate_hz: int | None = None,
        tuning_cents: Float[AnyArray, "..."] | float = 0.0,
        sounding: Shaped[AnyArray, "... block"] | None = None,
        *,
        observed: Bool[AnyArray, "... sample"] | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if length < 1 or length % model.block:
            raise JaxtransError(f"length {length} is not a multiple of the block, {model.block}")
        self.model, self.rate_hz = model, rate_hz or model.rate_hz
        if observed is not None and jnp.shape(observed)[-1:] != (length,):
            raise JaxtransError(f"observed must end in an axis of {length} samples")
        self.tuning_cents, self.sounding, self.observed = tuning_cents, sounding, observed
        by_time = (jnp.shape(each)[:-1] for each in (sounding, observed) if each is not None)
        batch_shape = jnp.broadcast_shapes(
            jnp.shape(model.noise), jnp.shape(tuning_cents), *by_time
        )
        super().__init__(batch_shape, (length,), validate_args=validate_args)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        assert key is not None
        shape = (*sample_shape, *self.batch_shape)
        return self._each(self._draw, shape, jax.random.split(key, math.prod(shape)))

    def log_prob(self, value: Float[AnyArray, "... sample"]) -> Float[Array, "..."]:
        def log_evidence(audio: Array, model: OscillatorParameters, *known: Any) -> Array:
            return switching.filter(
                model, Data(audio, self.rate_hz, *known), model.keep
            ).log_evidence

        shape = jnp.broadcast_shapes(jnp.shape(value)[:-1], self.batch_shape)
        return self._each(log_evidence, shape, _flattened(value, shape, jnp.ndim(value) - 1))

    def mask(self, mask: Any) -> Distribution:
        """A mask whose last axis is as long as the audio, and not the batch, hides samples."""
        if jnp.shape(mask)[-1:] != self.event_shape or self.batch_shape[-1:] == self.event_shape:
            return super().mask(mask)
        observed = mask if self.observed is None else mask & self.observed
        known = self.rate_hz, self.tuning_cents, self.sounding
        return SwitchingOscillators(self.model, self.event_shape[0], *known, observed=observed)

    def _draw(
        self,
        key: Array,
        model: OscillatorParameters,
        tuning_cents: Array,
        sounding: Array | None,
        _: Array | None,
    ) -> Array:
        known = {}
        if sounding is not None:
            held = jnp.append(False, sounding[:-1] > 0)
            known["event"] = jnp.where(sounding > 0, jnp.where(held, HOLD, ONSET), MUTE)
        bank, transitions = model.bank(self.rate_hz, tuning_cents), model.transitions(self.rate_hz)
        story = handlers.trace(handlers.seed(handlers.condition(melody, known), key))
        with handlers.block():  # its sites are not those of the program that draws from this
            sites = story.get_trace(
                bank, self.event_shape[0] // model.block, None, transitions, model.block
            )
        return sites["audio"]["value"].ravel()

    def _each(self, function: Callable[..., Array], shape: tuple[int, ...], first: Array) -> Array:
        """Map over ``first`` and the parameters, copying none that has no batch axes."""
        parameters = [self.model, self.tuning_cents, self.sounding, self.observed]
        ranks = [jnp.ndim(self.model.noise), jnp.ndim(self.tuning_cents)]
        by_time = self.sounding, self.observed
        ranks += [0 if each is None else jnp.ndim(each) - 1 for each in by_time]
        parameters = [
            jax.tree.map(partial(_flattened, shape=shape, rank=rank), each) if rank else each
            for each, rank in zip(parameters, ranks, strict=True)
        ]
        if not shape:
            return function(first[0], *parameters)
        found = jax.vmap(function, (0, *(0 if rank else None for rank in ranks)))(
            first, *parameters
        )
        return found.reshape(shape + found.shape[1:])


def _flattened(values: AnyArray, shape: tuple[int, ...], rank: int) -> Array:
    """The first ``rank`` axes, broadcast to ``shape`` and made into one."""
    rest = jnp.shape(values)[rank:]
    return jnp.broadcast_to(values, shape + rest).reshape(-1, *rest)
