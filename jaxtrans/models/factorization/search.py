"""The search for the likeliest roll of ``piano_roll``. Changing one key is a rank-one update."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.factorization import parameters, rows
from jaxtrans.models.factorization.constants import NUM_NOISE_BANDS
from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.em import free_excitations
from jaxtrans.models.factorization.likelihoods import Likelihood, Spectrogram, product
from jaxtrans.models.factorization.notes import note_spans
from jaxtrans.models.factorization.parameters import Keyboard, Nuisance, RollProblem
from jaxtrans.models.factorization.rows import Roll
from jaxtrans.priors import chains
from jaxtrans.priors.roll import RollPrior
from jaxtrans.priors.templates import noise_bands

if TYPE_CHECKING:
    from jaxtrans.models.factorization.model import Model

_FREE_ITERATIONS, _NOISE_ITERATIONS = 25, 8
_GREEDY_MOVES, _SHORTLIST = 6, 2  # in each frame; keys that each move scores in full
_LENIENCY = 4.0  # one frame is judged alone more kindly, so that faint notes reach the row search
_LEAST_SHARE = 1e-3  # of the floor; it gives a silent key an even blend

Shared = tuple[Keyboard, RollPrior, float]  # the last is the floor's mean


class RollFit(NamedTuple):
    """The result of ``search``.

    Attributes:
        roll: Each key's state: zero for silence, or else its level.
        sounding: The chance that a key sounds, given the other keys' rows.
        noise, blend: What was fitted beside the roll, as ``Data`` holds them.
        objective: The log density of ``roll_program`` given those two, up to a constant.
    """

    roll: Roll
    sounding: Float[Array, "frame key"]
    noise: Float[Array, "frame band"]
    blend: Float[Array, "frame key timbre"]
    objective: Float[Array, ""]

    @property
    def latents(self) -> dict[str, Roll]:
        return {"roll": self.roll}


def search(model: "Model", data: Data) -> RollFit:
    """Search for the likeliest roll under the model's templates. The function is pure.

    >>> found = factorization.search(model, data)
    >>> model.notes(found.latents, data)
    """
    parameters.check_data(model, data)
    return search_kernel(shared(model), jnp.asarray(data.magnitudes, float), model.observation)


def restrict(model: "Model", data: Data, found: RollFit | None = None) -> Data:
    """Let only the notes that the search finds sound, with priors centred on their levels.

    >>> data = factorization.restrict(model, factorization.Data(magnitudes))

    Templates can then adapt to a recording, without a key that merely resonates learning to pass
    for a note. This runs on the host. ``found`` saves searching again.
    """
    roll, _, noise, blend, _ = jax.device_get(search(model, data) if found is None else found)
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


def roll_problem(model: "Model", data: Data) -> RollProblem:
    """Where the data lack the noise or the blend, the search fits them."""
    parameters.check_data(model, data)
    noise, blend = data.noise, data.blend
    if noise is None or blend is None:
        found = search(model, data)
        noise = found.noise if noise is None else noise
        blend = found.blend if blend is None else blend
    keyboard, prior, floor = shared(model)
    magnitudes = jnp.asarray(data.magnitudes, float)
    given = Nuisance(noise_spectrogram(noise, magnitudes, floor), jnp.asarray(blend, float))
    return RollProblem(model.observation, keyboard, prior, given, magnitudes)


def shared(model: "Model") -> Shared:
    return Keyboard.of(model), parameters.roll_prior(model), parameters.floor_mean(model)


@precise("likelihood")
def search_kernel(shared: Shared, magnitudes: Spectrogram, likelihood: Likelihood) -> RollFit:
    """Start from free excitations, search each frame, refit the noise, then search each row."""
    keyboard, prior, floor = shared
    sources = parameters.with_noise_bands(keyboard.sources)
    active = jnp.ones((len(magnitudes), len(sources)))
    free = free_excitations(likelihood, sources, active, floor, magnitudes, _FREE_ITERATIONS)
    totals, given = divide(free, magnitudes, len(keyboard.templates), floor)
    roll = jnp.abs(totals[:, :, None] - keyboard.by_state[None]).argmin(axis=2)

    lenient = keyboard._replace(likelihood_weight=_LENIENCY * keyboard.likelihood_weight)
    problem = RollProblem(likelihood, lenient, prior, given, magnitudes)
    roll = greedy(problem, roll, _GREEDY_MOVES, _SHORTLIST)

    notes = keyboard.sound(roll, given._replace(noise=jnp.full_like(magnitudes, floor)))
    bands, active = sources[-NUM_NOISE_BANDS:], active[:, -NUM_NOISE_BANDS:]
    noise = free_excitations(likelihood, bands, active, notes, magnitudes, _NOISE_ITERATIONS)
    given = given._replace(noise=noise_spectrogram(noise, magnitudes, floor))

    problem = RollProblem(likelihood, keyboard, prior, given, magnitudes)
    roll, sounding = best_rows(problem, roll)
    return RollFit(roll, sounding, noise, given.blend, rows.log_density(problem, roll))


def divide(
    free: Float[Array, "frame source_or_band"], magnitudes: Spectrogram, keys: int, floor: float
) -> tuple[Float[Array, "frame key"], Nuisance]:
    """Free excitations as each key's total, and the noise and blend that they imply."""
    timbres = free[:, :-NUM_NOISE_BANDS].reshape(len(free), keys, -1) + _LEAST_SHARE * floor
    totals = timbres.sum(axis=2)
    noise = noise_spectrogram(free[:, -NUM_NOISE_BANDS:], magnitudes, floor)
    return totals, Nuisance(noise, timbres / totals[:, :, None])


def noise_spectrogram(gains: Float[Array, "frame band"], like: Array, floor: float) -> Spectrogram:
    return product(gains, jnp.asarray(noise_bands(NUM_NOISE_BANDS, like.shape[1]), float)) + floor


def greedy(problem: RollProblem, roll: Roll, moves: int, shortlist: int) -> Roll:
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
        rising, falling = likelihood.slopes(magnitudes, mean)
        slope = per_key(product(keyboard.sources, rising - falling))
        curvature = per_key(product(keyboard.sources**2, falling / mean))
        guess = weight * change * (slope - curvature * change / 2) + prior_gain
        promise = jnp.where(change == 0, -jnp.inf, guess).max(axis=1)
        listed = jax.lax.top_k(promise, min(shortlist, len(keys)))[1]

        templates = jnp.sum(given.blend[listed, :, None] * keyboard.templates[listed], axis=1)
        rest = jnp.maximum(mean[None] - now[listed, None] * templates, given.noise[None])
        scores = jax.vmap(partial(rows.state_scores, likelihood), (0, 0, 0, None))(
            keyboard.by_state[listed], templates, rest, magnitudes
        )
        gains = weight * (scores - jnp.take_along_axis(scores, states[listed, None], 1))
        gains += prior_gain[listed]
        row, state = jnp.unravel_index(gains.argmax(), gains.shape)
        return jnp.where((keys == listed[row]) & (gains.max() > 0), state, states)

    frames = problem.given, problem.magnitudes
    return jax.lax.fori_loop(0, moves, lambda _, roll: jax.vmap(move)(roll, *frames), roll)


def best_rows(problem: RollProblem, roll: Roll) -> tuple[Roll, Float[Array, "frame key"]]:
    """Give each key that sounds anywhere its best whole row, by the Viterbi algorithm.

    Under a Markov prior a search within one frame cannot start or remove a whole note; this can.
    """
    return rows.sweep(problem, roll, roll.any(axis=0), lambda _, *chain: chains.viterbi(*chain))
