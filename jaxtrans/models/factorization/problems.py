"""The arguments of the two programs in ``programs.py``, worked out from a model and its data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.models.factorization.constants import NUM_NOISE_BANDS
from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.likelihoods import Counted, Likelihood, Spectrogram, product
from jaxtrans.models.factorization.parameters import ModelFields, named_roll_prior
from jaxtrans.priors.roll import RollPrior
from jaxtrans.priors.templates import noise_bands, normalised

_BAND_CONCENTRATION = 1e4  # keeps the noise bands as they are
_LEAST_LOG_PROB = -1e4  # the search needs an impossible step to be merely very unlikely


PianoRoll = Int[Array, "frame key"]


class FactorPriors(NamedTuple):
    """Priors for ``factorization``. The sources are the keys' templates, then the noise bands.

    Attributes:
        templates, excitations: The centres of their priors.
        active: 1 where a source sounds, else 0. Every frame needs one, or it has no variance.
        linked: Where an excitation follows the one before, about ``decay`` times it, in place of
            its own centre. False in the first frame, and None if there are no chains at all.
        own: False in frames of padding, whose excitations the kernels hold at one.
    """

    templates: Float[Array, "source bin"]
    template_concentration: Float[Array, "source 1"]
    excitations: Float[Array, "frame source"]
    excitation_concentration: Float[Array, ""]
    active: Float[Array, "frame source"]
    linked: Bool[Array, "frame source"] | None
    decay: Float[Array, " source"]
    coupling: Float[Array, ""]
    own: Bool[Array, " frame"]


class FactorProblem(NamedTuple):
    likelihood: Likelihood
    priors: FactorPriors
    magnitudes: Spectrogram
    counted: Counted


class Nuisance(NamedTuple):
    """What ``piano_roll`` takes as given: the noise, how templates blend, and the data's masks."""

    noise: Float[Array, "*frame bin"]
    blend: Float[Array, "*frame key timbre"]
    counted: Float[Array, "*frame #bin"]
    own: Bool[Array, "*frame"]


class Keyboard(NamedTuple):
    """The paper's templates T and excitation map F, and the power on the likelihood."""

    templates: Float[Array, "key timbre bin"]
    excitation_map: Float[Array, "key level"]
    likelihood_weight: Float[Array, ""]

    @classmethod
    def of(cls, model: ModelFields) -> "Keyboard":
        return cls(*(jnp.asarray(getattr(model, name), float) for name in cls._fields))

    @property
    def by_state(self) -> Float[Array, "key state"]:
        """The map with a first column for silence."""
        return jnp.pad(self.excitation_map, ((0, 0), (1, 0)))

    @property
    def sources(self) -> Float[Array, "source bin"]:
        return self.templates.reshape(-1, self.templates.shape[-1])

    def excite(self, roll: Int[Array, "*frame key"]) -> Float[Array, "*frame key"]:
        keys = jnp.broadcast_to(jnp.arange(roll.shape[-1]), roll.shape)
        return self.by_state[keys, roll]

    def sound(self, roll: Int[Array, "*frame key"], given: Nuisance) -> Float[Array, "*frame bin"]:
        excitations = (self.excite(roll)[..., None] * given.blend).reshape(*roll.shape[:-1], -1)
        return product(excitations, self.sources) + given.noise


class RollProblem(NamedTuple):
    likelihood: Likelihood
    keyboard: Keyboard
    prior: RollPrior
    given: Nuisance
    magnitudes: Spectrogram
    chord_prior: Callable | None = None


def chord_scores(chord_prior: Callable, roll: AnyArray) -> Float[Array, " frame"]:
    """A user's log prior for the keys that sound together in each frame."""
    scores = jax.vmap(chord_prior)(jnp.asarray(roll > 0, float))
    if jnp.shape(scores) != roll.shape[:1]:
        raise JaxtransError(f"chord_prior must give one number, not shape {jnp.shape(scores)[1:]}")
    return jnp.maximum(scores, _LEAST_LOG_PROB)


def cells(data: Data) -> tuple[Spectrogram, Counted]:
    """The magnitudes, zero wherever they do not count, and the cells that do."""
    counted = data.counted
    return jnp.where(counted, jnp.asarray(data.magnitudes, float), 0), counted.astype(float)


def factor_problem(model: ModelFields, data: Data) -> FactorProblem:
    check_data(model, data)
    if callable(model.likelihood):
        raise JaxtransError(
            "a likelihood of your own has no conjugate prior, so use search or roll_gibbs with it"
        )
    (keys, timbres, bins), frames = model.templates.shape, len(data.magnitudes)
    softest = jnp.broadcast_to(model.excitation_map[:, :1], (frames, keys, timbres))
    notes = softest if data.excitations is None else data.excitations
    noise = jnp.broadcast_to(softest.mean(), (frames, NUM_NOISE_BANDS))
    least = floor_mean(model) * bins / NUM_NOISE_BANDS
    noise = (noise if data.noise is None else data.noise) + least
    centres = jnp.concatenate([notes.reshape(frames, -1), noise], axis=1)

    def by_source(by_key: Any, bands: Any) -> Array:
        """Each key's value for each of its templates, and then a value for the bands."""
        repeated = jnp.repeat(by_key, timbres, axis=-1)
        return jnp.append(repeated, jnp.full((*repeated.shape[:-1], NUM_NOISE_BANDS), bands), -1)

    own = data.own
    linked = None if data.linked is None else by_source(own[:, None] & (data.linked > 0), False)
    concentration = by_source(jnp.full(keys, model.template_concentration), _BAND_CONCENTRATION)
    priors = FactorPriors(
        templates=with_noise_bands(model.templates.reshape(-1, bins)),
        template_concentration=concentration[:, None],
        excitations=jnp.where(own[:, None] & (centres > 0), centres, 1.0),
        excitation_concentration=jnp.asarray(model.excitation_concentration),
        active=(centres > 0).astype(float),
        linked=None if linked is None else linked.at[0].set(False),
        decay=by_source(model.decay, 1.0),
        coupling=jnp.asarray(model.coupling),
        own=own,
    )
    magnitudes, counted = cells(data)
    return FactorProblem(model.observation, priors, jnp.maximum(magnitudes, model.floor), counted)


def roll_prior(model: ModelFields) -> RollPrior:
    if model.roll_prior is None:
        return named_roll_prior(model)
    return RollPrior(*(jnp.maximum(each, _LEAST_LOG_PROB) for each in model.roll_prior))


def floor_mean(model: ModelFields) -> float:
    """The floor in the units of templates times excitations."""
    return model.floor**model.observation.power


def with_noise_bands(templates: Float[Array, "source bin"]) -> Float[Array, "source_or_band bin"]:
    return jnp.concatenate([templates, noise_bands(NUM_NOISE_BANDS, templates.shape[1])])


def key_templates(
    model: ModelFields, sources: Float[AnyArray, "source_or_band bin"]
) -> Float[np.ndarray, "key timbre bin"]:
    """The site ``templates`` as a model holds them: less the noise bands, and at unit sum."""
    return normalised(np.asarray(sources)[:-NUM_NOISE_BANDS].reshape(model.templates.shape))


def check_data(model: ModelFields, data: Data) -> None:
    if not isinstance(data, Data):
        raise JaxtransError("data must come from model.prepare or factorization.Data")
    (keys, timbres, bins), frames = model.templates.shape, len(data.magnitudes)
    if not frames:
        raise JaxtransError("magnitudes must have at least one frame")
    by_source = (frames, keys, timbres)
    wanted = {
        "magnitudes": (frames, bins),
        "excitations": by_source,
        "blend": by_source,
        "linked": (frames, keys),
    }
    for name, shape in wanted.items():
        if (value := getattr(data, name)) is not None and value.shape != shape:
            raise JaxtransError(
                f"{name} must have shape {shape} to suit the model's templates, not {value.shape}"
            )
