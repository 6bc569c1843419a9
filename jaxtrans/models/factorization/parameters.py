"""The hyperparameters of ``intensity`` and ``variance``. ``Model`` documents them."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import LOG_PROBABILITY, POSITIVE, Support, check_field, count, numeric
from jaxtrans.core.music.pitch import LOWEST_KEY
from jaxtrans.models.base import Arrays, BaseModel, ProfileSource, as_profile, shipped
from jaxtrans.models.factorization.likelihoods import LIKELIHOODS, Custom, Likelihood
from jaxtrans.models.factorization.notes import NoteRules
from jaxtrans.models.factorization.settings import RollSampling, RollSearch, TemplateAdaptation
from jaxtrans.priors import roll as roll_priors
from jaxtrans.priors.keys import KeyPrior
from jaxtrans.priors.roll import RollPrior

PRIORS = ("markov", "decay", "independent")
ABOVE_ONE = Support("finite and above 1", lambda x: np.isfinite(x) & (x > 1))  # to have a mode
_CHANCE = Support("above 0 and below 1", lambda x: (x > 0) & (x < 1))
_SETTINGS: dict[str, dict[str, Any]] = {
    "intensity": {"floor": 0.1, "likelihood_weight": 0.27, "template_concentration": 11.0},
    "variance": {"floor": 3.0, "likelihood_weight": 0.3, "template_concentration": 31.0},
}


class ModelFields(BaseModel):
    """The fields of ``Model``, apart from its methods, which call the kernels that read them."""

    likelihood: str | Callable = eqx.field(default="intensity", static=True)
    prior: str | Callable = eqx.field(default=PRIORS[0], static=True)
    templates: Float[Array, "key timbre bin"] = numeric(None, POSITIVE, ("key", "timbre", "bin"))
    excitation_map: Float[Array, "key level"] = numeric(None, POSITIVE, ("key", "level"))
    decay: Float[Array, " key"] = numeric(None, POSITIVE, ("key",))
    onset_prob: float = numeric(None, _CHANCE)
    offset_prob: float = numeric(None, _CHANCE)
    restrike_prob: float = numeric(0.15, _CHANCE)
    coupling: float = numeric(10.0, ABOVE_ONE)
    template_concentration: float = numeric(None, ABOVE_ONE)
    excitation_concentration: float = numeric(2.0, ABOVE_ONE)
    floor: float = numeric(None, POSITIVE)
    likelihood_weight: float = numeric(None, POSITIVE)
    roll_prior: RollPrior | None = None
    note_rules: NoteRules = eqx.field(default_factory=NoteRules)
    lowest_pitch: int = count(LOWEST_KEY)
    search: RollSearch = eqx.field(default_factory=RollSearch)
    adaptation: TemplateAdaptation = eqx.field(default_factory=TemplateAdaptation)
    sampling: RollSampling = eqx.field(default_factory=RollSampling)
    chord_prior: Callable | None = eqx.field(default=None, static=True)

    def __post_init__(self) -> None:
        if not callable(self.likelihood) and self.likelihood not in tuple(LIKELIHOODS):
            raise JaxtransError(
                f"there is no likelihood {self.likelihood!r}; choose from {', '.join(LIKELIHOODS)}"
            )
        for name, value in _completed(self).items():
            object.__setattr__(self, name, value)
        if callable(self.prior) or self.prior not in PRIORS:
            change = _as_function(self.prior)
            object.__setattr__(self, "prior", PRIORS[0])
            object.__setattr__(self, "roll_prior", change(named_roll_prior(self)))

    def __check_init__(self) -> None:
        if not (self.chord_prior is None or callable(self.chord_prior)):
            raise JaxtransError(f"chord_prior must be a function, not {self.chord_prior!r:.40}")
        if (prior := self.roll_prior) is not None:
            keys, states = len(self.decay), self.excitation_map.shape[1] + 1
            shapes = [(keys, states), (keys, states, states)]
            if not isinstance(prior, tuple) or [np.shape(each) for each in prior] != shapes:
                raise JaxtransError(f"the prior must give a RollPrior with shapes {shapes}")
            for name, each in zip(RollPrior._fields, prior, strict=True):
                check_field(f"the prior's {name}", each, LOG_PROBABILITY)

    @property
    def name(self) -> str:
        return "intensity" if callable(self.likelihood) else self.likelihood

    @property
    def observation(self) -> Likelihood:
        """The formulas of the likelihood."""
        return Custom(self.likelihood) if callable(self.likelihood) else LIKELIHOODS[self.name]

    def replace(self, **changes: Any) -> Self:
        wanted = changes.get("likelihood", self.likelihood)
        if self.name != ("intensity" if callable(wanted) else wanted):
            raise JaxtransError(
                "the other fields are in the units of the likelihood, so replace cannot change "
                f"it; build Model(likelihood={wanted!r:.40})"
            )
        return super().replace(**({"roll_prior": None} if "prior" in changes else {}) | changes)

    @classmethod
    def from_profile(cls, profile: ProfileSource) -> Self:
        profile = as_profile(profile)
        return cls("variance" if profile.model == "variance" else "intensity").with_profile(profile)

    def with_arrays(self, arrays: Arrays) -> Self:
        for name, own in self.to_arrays().items():
            check_field(name, arrays[name], POSITIVE, np.shape(own))
        return self.replace(
            **_fields(arrays),
            template_concentration=1 + _usual_strength(self) * float(arrays["firmness"][0]),
            note_rules=self.note_rules.replace(min_level=float(arrays["softest"][0])),
        )

    def to_arrays(self) -> Arrays:
        return {
            "templates": np.asarray(self.templates),
            "excitations": np.asarray(self.excitation_map),
            "decay": np.asarray(self.decay),
            "rates": np.array([self.onset_prob, self.offset_prob]),
            "firmness": np.array([(self.template_concentration - 1) / _usual_strength(self)]),
            "softest": np.array([self.note_rules.min_level]),
        }


def named_roll_prior(model: ModelFields) -> RollPrior:
    rates = jnp.asarray([model.onset_prob, model.offset_prob])
    if model.prior == "decay":
        coupling = model.coupling / model.observation.power**2
        excitations, decay = jnp.asarray(model.excitation_map), jnp.asarray(model.decay)
        return roll_priors.decaying(rates, excitations, decay, coupling, model.restrike_prob)
    make = roll_priors.independent if model.prior == "independent" else roll_priors.markov
    return make(rates, *model.excitation_map.shape)


def _fields(arrays: Arrays) -> dict[str, Any]:
    rates = dict(zip(("onset_prob", "offset_prob"), arrays["rates"].tolist(), strict=True))
    same = {name: arrays[name] for name in ("templates", "decay")}
    return {"excitation_map": arrays["excitations"], **same, **rates}


def _completed(model: ModelFields) -> dict[str, Any]:
    """Values for the fields left open. Templates for other keys get the average piano key's."""
    stored = ("templates", "excitations", "decay", "rates")
    usual = _fields({name: shipped(model.name, name)() for name in stored}) | _SETTINGS[model.name]
    shape = np.shape(usual["templates"] if model.templates is None else model.templates)
    if shape and shape[0] != len(usual["decay"]):
        for name in ("excitation_map", "decay"):
            usual[name] = np.repeat(usual[name].mean(axis=0, keepdims=True), shape[0], axis=0)
    values = {name: value for name, value in usual.items() if getattr(model, name) is None}
    if len(shape) == 2:  # one template a key
        values["templates"] = model.templates.reshape(shape[0], 1, shape[1])
    return values


def _usual_strength(model: ModelFields) -> float:
    """A profile's ``firmness`` multiplies this: the counts that the templates' prior is worth."""
    return _SETTINGS[model.name]["template_concentration"] - 1


def _as_function(prior: str | Callable) -> Callable[[RollPrior], RollPrior]:
    if callable(prior):
        return prior
    if not str(prior).lower().endswith(("major", "minor")):
        raise JaxtransError(f"there is no prior {prior!r}; choose from {', '.join(PRIORS)}")
    return KeyPrior(prior)
