"""Generalised EM for the templates, the excitation map and the roll together (Section III-B)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import Checked, Support, check_field, numeric
from jaxtrans.core.runtime.kernels import highest_precision
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.factors.em import FitInfo, mode
from jaxtrans.models.factorization.likelihoods import Expectation, Natural, product
from jaxtrans.models.factorization.model import Model
from jaxtrans.models.factorization.parameters import ABOVE_ONE
from jaxtrans.models.factorization.problems import PianoRoll, RollProblem
from jaxtrans.models.factorization.roll import rows, search
from jaxtrans.priors import chains
from jaxtrans.priors.gamma import Gamma
from jaxtrans.priors.scoring import IMPOSSIBLE


class State(NamedTuple):
    templates: Float[Array, "key timbre bin"]
    excitation_map: Float[Array, "key level"]
    roll: PianoRoll


class joint_em(Checked):
    """EM for ``templates``, ``excitation_map`` and ``roll``, with priors centred on the model's.

    >>> model = factorization.Model()
    >>> algorithm = factorization.joint_em(model, model.prepare("take.wav"))
    >>> found = infer.fit(algorithm, jax.random.key(0), num_steps=5).latents
    >>> own = model.replace(templates=found["templates"], excitation_map=found["excitation_map"])

    The objective is the log density of its ``program``, up to a constant, and never falls.

    Attributes:
        labels: Each key's level in each frame where that is known, and -1 where it is not.
        map_concentration: How closely the map keeps to the model's.
    """

    model: Model
    data: Data
    labels: Int[AnyArray, "frame key"] | None = numeric(None, shape=("frame", "key"))
    map_concentration: float = numeric(200.0, ABOVE_ONE)

    def __check_init__(self) -> None:
        if callable(self.model.likelihood):
            raise JaxtransError("a likelihood of your own has no conjugate prior, as this needs")
        if self.labels is not None:
            keys, top = self.model.excitation_map.shape
            states = Support(f"whole, from -1 to {top}", lambda x: x == x.round().clip(-1, top))
            check_field("labels", self.labels, states, (len(self.data.magnitudes), keys))

    @highest_precision
    def init(self, key: PRNGKeyArray, latents: Latents | None = None) -> State:
        """The search's roll and the model's parameters. Those also replace any given zeros."""
        given, model = latents or {}, self.model
        roll = given["roll"] if "roll" in given else search.search(model, self.data).roll
        roll = roll if self.labels is None else jnp.where(self.labels < 0, roll, self.labels)
        templates, excitation_map = (
            jnp.where(given.get(name, 0) == 0, getattr(model, name), given.get(name, 0))
            for name in State._fields[:2]
        )
        return State(templates, excitation_map, (roll * self.data.own[:, None]).astype(int))

    @highest_precision
    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, FitInfo]:
        """The map, the templates and the roll in turn, each after an E step of its own."""
        problem = search.roll_problem(self.model, self.data)
        sign = problem.likelihood.sign
        priors = [
            Gamma(jnp.asarray(shape), shape / jnp.asarray(centre) ** sign)
            for shape, centre in zip(self._concentrations, problem.keyboard[:2], strict=True)
        ]

        def at(state: State) -> RollProblem:
            parameters = {"templates": state.templates, "excitation_map": state.excitation_map}
            return problem._replace(keyboard=problem.keyboard._replace(**parameters))

        def best_row(key: Array, initial: Array, steps: Array, scores: Array, own: Array) -> Array:
            if self.labels is not None:
                label = jnp.asarray(self.labels)[:, key, None]
                allowed = ~own[:, None] | (label < 0) | (label == jnp.arange(len(initial)))
                scores = jnp.where(allowed, scores, IMPOSSIBLE)
            return chains.viterbi(initial, steps, scores, own)

        state = state._replace(excitation_map=map_step(at(state), priors[1], state.roll))
        state = state._replace(templates=template_step(at(state), priors[0], state.roll))
        roll, _ = rows.sweep(at(state), state.roll, state.roll.any(axis=0), best_row)
        ratios = (new / centre for new, centre in zip(state[:2], problem.keyboard[:2], strict=True))
        log_prior = sum(map(_log_prior, ratios, self._concentrations, (sign, sign)))
        return state._replace(roll=roll), FitInfo(rows.log_density(at(state), roll) + log_prior)

    def program(self, observe: bool = True) -> None:
        """The NumPyro program whose mode this seeks."""
        from jaxtrans.models.factorization.programs import joint

        joint(search.roll_problem(self.model, self.data), self._concentrations, observe)

    @property
    def _concentrations(self) -> tuple[float, float]:
        return self.model.template_concentration, self.map_concentration


def map_step(problem: RollProblem, prior: Gamma, roll: AnyArray) -> Float[Array, "key level"]:
    """One EM step for the map F, pooling the frames of each key and level.

    ``prior`` is on the map's natural form.
    """
    likelihood, keyboard, _, given, magnitudes, _ = problem

    def by_key(cells: Array) -> Float[Array, "frame key"]:
        by_source = product(given.counted * cells, keyboard.sources.T)
        return jnp.sum(by_source.reshape(given.blend.shape) * given.blend, axis=2)

    rising, falling = map(by_key, likelihood.slopes(magnitudes, keyboard.sound(roll, given)))
    cells = jnp.broadcast_to(given.counted, magnitudes.shape).sum(axis=1, keepdims=True)
    frames = likelihood.gain_evidence(keyboard.excite(roll), rising, falling, cells)
    chosen = keyboard.likelihood_weight * jax.nn.one_hot(roll - 1, keyboard.excitation_map.shape[1])
    evidence = Gamma(*(jnp.sum(each[..., None] * chosen, axis=0) for each in frames))
    return mode(prior.updated(evidence), likelihood.sign).mean ** likelihood.sign


def template_step(
    problem: RollProblem, prior: Gamma, roll: PianoRoll
) -> Float[Array, "key timbre bin"]:
    """One EM step for the templates T, under the excitations that the roll and the map give."""
    likelihood, keyboard, _, given, magnitudes, _ = problem
    sign, shape = likelihood.sign, keyboard.templates.shape
    gains = (keyboard.excite(roll)[..., None] * given.blend).reshape(len(roll), -1)
    active, mean = (gains > 0).astype(gains.dtype), keyboard.sound(roll, given)
    factors = Natural.at(jnp.where(active, gains, 1) ** sign), Natural.at(keyboard.sources**sign)
    at = Expectation(magnitudes, mean, *factors, active, given.counted)
    evidence = likelihood.template_evidence(at, at.excitations)
    weighted = (keyboard.likelihood_weight * each.reshape(*shape[:2], -1) for each in evidence)
    return mode(prior.updated(Gamma(*weighted)), sign).mean ** sign


def _log_prior(ratio: Array, concentration: float, sign: int) -> Float[Array, ""]:
    """Of values that are ``ratio`` times their centres, less its value at the centres."""
    return jnp.sum((sign * concentration - 1) * jnp.log(ratio) - concentration * (ratio**sign - 1))
