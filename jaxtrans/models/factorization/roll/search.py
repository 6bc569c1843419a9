"""The search for the likeliest roll of ``piano_roll``. Changing one key is a rank-one update."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.core.runtime.devices import map_batched
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.factorization import problems
from jaxtrans.models.factorization.constants import NUM_NOISE_BANDS
from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.likelihoods import (
    Likelihood,
    Spectrogram,
    free_excitations,
    product,
)
from jaxtrans.models.factorization.notes import bridged, note_spans
from jaxtrans.models.factorization.parameters import ModelFields
from jaxtrans.models.factorization.problems import Keyboard, Nuisance, PianoRoll, RollProblem
from jaxtrans.models.factorization.roll import rows
from jaxtrans.models.factorization.settings import RollSearch
from jaxtrans.priors import chains
from jaxtrans.priors.roll import RollPrior
from jaxtrans.priors.templates import noise_bands

_LEAST_SHARE = 1e-3  # of the floor; it gives a silent key an even blend


class RollFit(NamedTuple):
    """The result of ``search``.

    Attributes:
        roll: Each key's state: zero for silence, or else its level.
        sounding: The chance that a key sounds, given the other keys' rows.
        noise, blend: What was fitted beside the roll, as ``Data`` holds them.
        objective: The log density of ``roll_program`` given those two, up to a constant.
    """

    roll: PianoRoll
    sounding: Float[Array, "frame key"]
    noise: Float[Array, "frame band"]
    blend: Float[Array, "frame key timbre"]
    objective: Float[Array, ""]

    @property
    def latents(self) -> dict[str, PianoRoll]:
        return {"roll": self.roll}


def search(model: ModelFields, data: Data) -> RollFit:
    """Search for the likeliest roll under the model's templates. The function is pure.

    >>> model = factorization.Model()
    >>> found = factorization.search(model, data := model.prepare("take.wav"))
    >>> notes = model.notes(found.latents, data)
    """
    problems.check_data(model, data)
    return _search(_shared(model), data.bare(), model.observation, model.chord_prior)


def search_each(model: ModelFields, pieces: Iterable[Data]) -> Iterator[RollFit]:
    """``search`` for chunks of one size, in batches over the devices."""
    return map_batched(_search, _shared(model), pieces, model.observation, model.chord_prior)


def restrict(model: ModelFields, data: Data, found: RollFit | None = None) -> Data:
    """Let only the notes that the search finds sound, with priors centred on their levels.

    >>> model = factorization.Model()
    >>> data = factorization.restrict(model, factorization.Data(np.ones((8, 297))))

    Templates can then adapt to a recording, without a key that merely resonates learning to pass
    for a note. This runs on the host. ``found`` saves searching again.
    """
    roll, _, noise, blend, _ = jax.device_get(search(model, data) if found is None else found)
    roll = bridged(roll, data.observed)
    held, linked = np.zeros((2, *roll.shape), bool)
    for key, start, stop in note_spans(roll, model.note_rules):
        held[start:stop, key] = True
        linked[start + model.note_rules.ramp_frames : stop, key] = True
    by_state = np.pad(model.excitation_map, ((0, 0), (1, 0)))
    levels = held * by_state[np.arange(len(by_state)), roll]
    return data.replace(
        excitations=levels[..., None] * blend,
        linked=linked if model.prior == "decay" else None,
        noise=noise,
        blend=blend,
    )


def roll_problem(model: ModelFields, data: Data) -> RollProblem:
    """Where the data lack the noise or the blend, the search fits them."""
    problems.check_data(model, data)
    noise, blend = data.noise, data.blend
    if noise is None or blend is None:
        found = search(model, data)
        noise = found.noise if noise is None else noise
        blend = found.blend if blend is None else blend
    keyboard, prior, floor, _ = _shared(model)
    magnitudes, counted = problems.cells(data)
    noise = noise_spectrogram(noise, magnitudes, floor)
    given = Nuisance(noise, jnp.asarray(blend, float), counted, data.own)
    return RollProblem(model.observation, keyboard, prior, given, magnitudes, model.chord_prior)


def _shared(model: ModelFields) -> tuple[Keyboard, RollPrior, float, RollSearch]:
    """All that the search reads, so that a change of another field does not compile it again."""
    return Keyboard.of(model), problems.roll_prior(model), problems.floor_mean(model), model.search


@precise("likelihood", "chord_prior")
def _search(
    shared: tuple, data: Data, likelihood: Likelihood, chord_prior: Callable | None
) -> RollFit:
    """Start from free excitations, search each frame, refit the noise, then search each row."""
    (keyboard, prior, floor, settings), (magnitudes, counted) = shared, problems.cells(data)
    heard = counted.any(axis=1)
    last_heard = jax.lax.cummax(jnp.where(heard, jnp.arange(len(heard)), heard.argmax()))

    def fitted(spectra: Array, rest: Array, steps: int) -> Float[Array, "frame source"]:
        """A hidden frame takes the excitations of the last one that was heard."""
        active = jnp.ones((len(magnitudes), len(spectra)))
        gains = free_excitations(likelihood, spectra, active, rest, magnitudes, steps, counted)
        return gains[last_heard]

    sources = problems.with_noise_bands(keyboard.sources)
    totals, given = divide(fitted(sources, floor, settings.free_steps), data, len(prior[0]), floor)
    roll = heard[:, None] * jnp.abs(totals[:, :, None] - keyboard.by_state[None]).argmin(axis=2)

    lenient = keyboard._replace(likelihood_weight=settings.leniency * keyboard.likelihood_weight)
    problem = RollProblem(likelihood, lenient, prior, given, magnitudes, chord_prior)
    roll = greedy(problem, roll, settings.moves, settings.shortlist) * heard[:, None]

    notes = keyboard.sound(roll, given._replace(noise=jnp.full_like(magnitudes, floor)))
    noise = fitted(sources[-NUM_NOISE_BANDS:], notes, settings.noise_steps)
    given = given._replace(noise=noise_spectrogram(noise, magnitudes, floor))

    problem = problem._replace(keyboard=keyboard, given=given)
    roll, sounding = best_rows(problem, roll)
    return RollFit(roll, sounding, noise, given.blend, rows.log_density(problem, roll))


def divide(
    free: Float[Array, "frame source_or_band"], data: Data, keys: int, floor: Any
) -> tuple[Float[Array, "frame key"], Nuisance]:
    """Free excitations as each key's total, and the noise and blend that they imply."""
    timbres = free[:, :-NUM_NOISE_BANDS].reshape(len(free), keys, -1) + _LEAST_SHARE * floor
    totals, (magnitudes, counted) = timbres.sum(axis=2), problems.cells(data)
    noise = noise_spectrogram(free[:, -NUM_NOISE_BANDS:], magnitudes, floor)
    return totals, Nuisance(noise, timbres / totals[:, :, None], counted, data.own)


def noise_spectrogram(gains: Float[Array, "frame band"], like: Array, floor: Any) -> Spectrogram:
    return product(gains, jnp.asarray(noise_bands(NUM_NOISE_BANDS, like.shape[1]), float)) + floor


def greedy(problem: RollProblem, roll: PianoRoll, moves: int, shortlist: int) -> PianoRoll:
    """The paper's search, for independent frames: make the best change of one key, ``moves`` times.

    Each move scores every state of the ``shortlist`` keys that a quadratic guess likes best. With
    all the keys listed, it is the paper's exactly.
    """
    likelihood, keyboard, (log_prior, _) = problem.likelihood, problem.keyboard, problem.prior
    keys, weight = jnp.arange(roll.shape[1]), keyboard.likelihood_weight

    def move(states: Array, given: Nuisance, magnitudes: Array) -> Array:
        def per_key(values: Float[Array, " source"]) -> Float[Array, "key 1"]:
            return jnp.sum(values.reshape(given.blend.shape) * given.blend, axis=1, keepdims=True)

        now, mean = keyboard.excite(states), keyboard.sound(states, given)
        prior_gain = log_prior - log_prior[keys, states][:, None]
        change = keyboard.by_state - now[:, None]
        slopes = likelihood.slopes(magnitudes, mean)
        rising, falling = (jnp.where(given.counted > 0, each, 0) for each in slopes)
        slope = per_key(product(keyboard.sources, rising - falling))
        curvature = per_key(product(keyboard.sources**2, falling / mean))
        guess = weight * change * (slope - curvature * change / 2) + prior_gain
        promise = jnp.where(change == 0, -jnp.inf, guess).max(axis=1)
        listed = jax.lax.top_k(promise, min(shortlist, len(keys)))[1]

        templates = jnp.sum(given.blend[listed, :, None] * keyboard.templates[listed], axis=1)
        rest = jnp.maximum(mean[None] - now[listed, None] * templates, given.noise[None])
        scores = jax.vmap(partial(rows.state_scores, likelihood), (0, 0, 0, None, None))(
            keyboard.by_state[listed], templates, rest, magnitudes, given.counted
        )
        gains = weight * (scores - jnp.take_along_axis(scores, states[listed, None], 1))
        gains += prior_gain[listed]
        row, state = jnp.unravel_index(gains.argmax(), gains.shape)
        return jnp.where((keys == listed[row]) & (gains.max() > 0), state, states)

    frames = problem.given, problem.magnitudes
    return jax.lax.fori_loop(0, moves, lambda _, roll: jax.vmap(move)(roll, *frames), roll)


def best_rows(problem: RollProblem, roll: PianoRoll) -> tuple[PianoRoll, Float[Array, "frame key"]]:
    """Each sounding key's best row, by Viterbi. Unlike ``greedy``, this can add or drop a note."""
    return rows.sweep(problem, roll, roll.any(axis=0), lambda _, *chain: chains.viterbi(*chain))
