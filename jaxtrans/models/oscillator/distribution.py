"""The audio of one line, as a NumPyro distribution."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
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

    Example:
        >>> def program(audio):
        ...     rate = numpyro.sample("rate", dist.LogNormal())
        ...     model = oscillator.Model.paper(offsets_per_s=rate, block=20, keep=8)
        ...     numpyro.sample("audio", SwitchingOscillators(model, len(audio)), obs=audio)
    """

    support = constraints.real_vector
    pytree_data_fields = ("model", "tuning_cents", "sounding")
    pytree_aux_fields = ("rate_hz",)

    def __init__(
        self,
        model: OscillatorParameters,
        length: int,
        rate_hz: int | None = None,
        tuning_cents: float = 0.0,
        sounding: Bool[AnyArray, " block"] | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        if length < 1 or length % model.block:
            raise JaxtransError(f"length {length} is not a multiple of the block, {model.block}")
        self.model, self.rate_hz = model, rate_hz or model.rate_hz
        self.tuning_cents, self.sounding = tuning_cents, sounding
        super().__init__(event_shape=(length,), validate_args=validate_args)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        model, known = self.model, {}
        bank, transitions = (
            model.bank(self.rate_hz, self.tuning_cents),
            model.transitions(self.rate_hz),
        )
        if self.sounding is not None:
            sounding = jnp.asarray(self.sounding, bool)
            held = jnp.append(False, sounding[:-1])
            known["event"] = jnp.where(sounding, jnp.where(held, HOLD, ONSET), MUTE)

        def draw(key: Array) -> Array:
            story = handlers.seed(handlers.condition(melody, known), key)
            with handlers.block():  # its sites are not those of the program that draws from this
                sites = handlers.trace(story).get_trace(
                    bank, self.event_shape[0] // model.block, None, transitions, model.block
                )
            return sites["audio"]["value"]

        assert key is not None
        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.vmap(draw)(keys).reshape(*sample_shape, -1)

    def log_prob(self, value: Float[AnyArray, "*each sample"]) -> Float[Array, "*each"]:
        def log_evidence(audio: Array) -> Array:
            return switching.filter(self.model, self._data(audio), self.model.keep).log_evidence

        return jnp.vectorize(log_evidence, signature="(n)->()")(value)

    def _data(self, audio: Array) -> Data:
        return Data(audio, self.rate_hz, self.tuning_cents, self.sounding)
