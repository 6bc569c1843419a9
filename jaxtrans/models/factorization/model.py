"""The hyperparameters of ``intensity`` and ``variance``. ``programs.py`` tells their stories."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.source import Source
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import POSITIVE, Support, check_field, count, numeric
from jaxtrans.core.music.pitch import LOWEST_KEY
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.base import Arrays, BaseModel, ProfileSource, as_profile, shipped
from jaxtrans.models.factorization import parameters, search
from jaxtrans.models.factorization.constants import HOP
from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.likelihoods import LIKELIHOODS, Custom, Likelihood
from jaxtrans.models.factorization.notes import NoteRules
from jaxtrans.priors.keys import KeyPrior
from jaxtrans.priors.roll import RollPrior

PRIORS = ("markov", "decay", "independent")
_ABOVE_ONE = Support("finite and above 1", lambda x: np.isfinite(x) & (x > 1))  # to have a mode
_CHANCE = Support("above 0 and below 1", lambda x: (x > 0) & (x < 1))
_SETTINGS: dict[str, dict[str, Any]] = {
    "intensity": {"floor": 0.1, "likelihood_weight": 0.27, "template_concentration": 11.0},
    "variance": {"floor": 3.0, "likelihood_weight": 0.3, "template_concentration": 31.0},
}


class Model(BaseModel):
    """A spectrogram as templates times excitations (Peeling, Cemgil and Godsill 2010).

    >>> model = factorization.Model(likelihood="variance", prior="decay", onset_prob=0.001)

    A field left as None takes the value that ships for the likelihood.

    Attributes:
        likelihood: ``intensity`` for Poisson counts, ``variance`` for complex Gaussians, or a
            function ``log_density(counts, mean)`` for each cell, which suits only the roll.
        prior: The roll's prior: ``markov``, ``decay`` or ``independent``. A key such as ``D major``
            or a function from one ``RollPrior`` to another is applied once, to give ``roll_prior``.
        templates: The centre of the prior on each key's spectra, each of which sums to one.
        excitation_map: Each key's excitation at each level of the roll; the paper's F.
        decay: The ratio of a sounding key's excitation to that in the frame before.
        onset_prob, offset_prob: The chances in a frame that a key starts, and that it stops.
        restrike_prob: The chance in a frame that a key's gamma chain starts afresh.
        coupling: How closely an excitation follows the last in a gamma chain.
        template_concentration, excitation_concentration: How closely each keeps to its centre.
        floor: The magnitude of the noise that is always there.
        likelihood_weight: The power on the roll's likelihood, since neighbouring cells overlap.
        roll_prior: Any Markov chains for the keys, in place of those that ``prior`` names.
        note_rules: How notes are read from a roll.
        lowest_pitch: The MIDI pitch of the first key. The others rise by semitones.
    """

    likelihood: str | Callable = eqx.field(default="intensity", static=True)
    prior: str | Callable = eqx.field(default=PRIORS[0], static=True)
    templates: Float[Array, "key timbre bin"] = numeric(None, POSITIVE, ("key", "timbre", "bin"))
    excitation_map: Float[Array, "key level"] = numeric(None, POSITIVE, ("key", "level"))
    decay: Float[Array, " key"] = numeric(None, POSITIVE, ("key",))
    onset_prob: float = numeric(None, _CHANCE)
    offset_prob: float = numeric(None, _CHANCE)
    restrike_prob: float = numeric(0.15, _CHANCE)
    coupling: float = numeric(10.0, _ABOVE_ONE)
    template_concentration: float = numeric(None, _ABOVE_ONE)
    excitation_concentration: float = numeric(2.0, _ABOVE_ONE)
    floor: float = numeric(None, POSITIVE)
    likelihood_weight: float = numeric(None, POSITIVE)
    roll_prior: RollPrior | None = None
    note_rules: NoteRules = eqx.field(default_factory=NoteRules)
    lowest_pitch: int = count(LOWEST_KEY)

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
            object.__setattr__(self, "roll_prior", change(parameters.named_roll_prior(self)))

    def __check_init__(self) -> None:
        if self.roll_prior is not None:
            parameters.check_roll_prior(self.roll_prior, *self.excitation_map.shape)

    @property
    def name(self) -> str:
        return "intensity" if callable(self.likelihood) else self.likelihood

    @property
    def observation(self) -> Likelihood:
        """The formulas of the likelihood."""
        return Custom(self.likelihood) if callable(self.likelihood) else LIKELIHOODS[self.name]

    def prepare(self, audio: Source, rate: float | None = None, *, a4: float | None = None) -> Data:
        """The tuned spectrogram, with its sources confined by ``restrict`` to the notes in it."""
        with Recording(audio, rate, a4=a4) as recording:
            data = Data(
                Analyser(recording, HOP).whole(),
                duration_s=recording.duration_s,
                tuning_cents=recording.tuning_cents,
            )
        return search.restrict(self, data)

    def program(self, data: Data, observe: bool = True) -> None:
        """Continuous ``templates`` and ``excitations``, for ``em``, ``vb`` and ``gibbs``."""
        from jaxtrans.models.factorization.programs import factorization

        likelihood, priors, magnitudes = parameters.factor_problem(self, data)
        factorization(likelihood, priors, magnitudes if observe else None)

    def roll_program(self, data: Data, observe: bool = True) -> None:
        """A discrete ``roll``, which ``search`` and ``roll_gibbs`` infer."""
        from jaxtrans.models.factorization.programs import piano_roll

        likelihood, keyboard, prior, given, magnitudes = search.roll_problem(self, data)
        piano_roll(likelihood, keyboard, prior, given, magnitudes if observe else None)

    def notes(self, latents: Latents, data: Data) -> Transcription:
        """The notes of a ``roll``, or of the roll that the search finds with some ``templates``."""
        from jaxtrans.models.factorization.decoding import notes_of_latents

        return notes_of_latents(self, latents, data)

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


def _fields(arrays: Arrays) -> dict[str, Any]:
    onset_prob, offset_prob = arrays["rates"].tolist()
    return {
        "templates": arrays["templates"],
        "excitation_map": arrays["excitations"],
        "decay": arrays["decay"],
        "onset_prob": onset_prob,
        "offset_prob": offset_prob,
    }


def _completed(model: Model) -> dict[str, Any]:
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


def _usual_strength(model: Model) -> float:
    """A profile's ``firmness`` multiplies this: the counts that the templates' prior is worth."""
    return _SETTINGS[model.name]["template_concentration"] - 1


def _as_function(prior: str | Callable) -> Callable[[RollPrior], RollPrior]:
    if callable(prior):
        return prior
    if not str(prior).lower().endswith(("major", "minor")):
        raise JaxtransError(f"there is no prior {prior!r}; choose from {', '.join(PRIORS)}")
    return KeyPrior(prior)
