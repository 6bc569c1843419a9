"""Reversible-jump MCMC with parallel tempering.

A chain is a ladder of replicas, whose likelihoods are raised to falling powers. A hot replica
crosses easily between readings of a chord, and swaps carry what it finds down to the coldest one,
whose states are the draws.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import Checked, check_field
from jaxtrans.core.runtime.kernels import highest_precision, precise
from jaxtrans.models.gabor.data import Data
from jaxtrans.models.gabor.model import Model
from jaxtrans.models.gabor.sampling.moves import MOVES, MoveDraws, draw_randomness
from jaxtrans.models.gabor.sampling.sweep import SCHEDULE, Replica, replica_of, sweep
from jaxtrans.models.gabor.sampling.target import Target, observations
from jaxtrans.models.gabor.settings import INVERSE_TEMPERATURES, LADDER, NUM_SWEEPS
from jaxtrans.models.gabor.tones import Tones
from jaxtrans.priors.draws import pick

_CLEARANCE = 1.001  # times the least interval, so that rounding leaves no clash
_IS_KIND = np.append(SCHEDULE, len(MOVES) - 1) == np.arange(len(MOVES))[:, None]


class State(NamedTuple):
    """The replicas, from the coldest. ``parity`` says which neighbours try to swap next."""

    replicas: Replica
    parity: Int[Array, ""]


class Info(NamedTuple):
    """What a step reports.

    Attributes:
        log_density: The program's at the draw, up to a constant.
        accept_prob: The share of the coldest replica's moves that were accepted.
        acceptance: That share for each kind of move, in the order of ``MOVES``.
        swap_rate: The share of swaps that were accepted between each two temperatures.
    """

    log_density: Float[Array, ""]
    accept_prob: Float[Array, ""]
    acceptance: Float[Array, " kind"]
    swap_rate: Float[Array, " gap"]


class Tempering(Checked):
    """The sampler. It holds only the audio's spectrum, so one compilation serves every length."""

    target: Target
    inverse_temperatures: Float[AnyArray, " replica"]
    num_sweeps: int = eqx.field(static=True)

    monitored_sites = ("count",)  # a note has no fixed place, so its own sites can switch

    @highest_precision
    def init(self, key: PRNGKeyArray, latents: Mapping[str, Any] | None = None) -> State:
        """Each replica starts from its own random chord, with any given sites in place."""
        model, given = self.target.model, dict(latents or {})
        shape = len(self.inverse_temperatures), model.places

        def start(random: MoveDraws, detuning: Float[Array, "note partial"]) -> Replica:
            sites = _random_chord(self.target, random, given.get("count"))
            sites = jax.tree.map(jnp.asarray, sites | {"detuning": detuning} | given)
            sites = _mended(model, sites) if given else sites
            return replica_of(self.target, Tones.of_sites(sites), jnp.log(sites["noise"]))

        chord_key, detuning_key = jax.random.split(key)
        random = draw_randomness(self.target, chord_key, shape)
        detuning = jax.random.normal(detuning_key, (*shape, model.most_partials))
        return State(jax.vmap(start)(random, detuning), jnp.zeros((), int))

    @precise()  # so that it is traced once, though a loop first asks for its shapes
    def step(
        self, key: PRNGKeyArray, state: State, warmup_fraction: AnyArray | float = 1.0
    ) -> tuple[State, Info]:
        """Several sweeps of every replica, each followed by swaps."""
        shape = len(self.inverse_temperatures), len(SCHEDULE) + 2
        ladder = self.inverse_temperatures
        if self.target.waveform is not None:
            ladder = ladder * self.target.model.search.annealed_from ** (1 - warmup_fraction)

        def once(state: State, key: PRNGKeyArray) -> tuple[State, tuple[Array, Array]]:
            random = draw_randomness(self.target, key, shape)
            for_moves = jax.tree.map(lambda each: each[:, 1:], random)
            replicas, accepted = jax.vmap(sweep, (None, 0, 0, 0))(
                self.target, state.replicas, ladder, for_moves
            )
            replicas, swapped = swap(replicas, ladder, state.parity, random.for_acceptance[:, 0])
            return State(replicas, 1 - state.parity), (accepted[0], swapped)

        state, outcomes = jax.lax.scan(once, state, jax.random.split(key, self.num_sweeps))
        accepted, swapped = (each.mean(axis=0, dtype=float) for each in outcomes)
        coldest = _coldest(state)
        log_prior = self.target.log_whole_prior(coldest.tones, coldest.log_noise)
        info = Info(
            log_density=log_prior + coldest.log_likelihood,
            accept_prob=accepted.mean(),
            acceptance=(_IS_KIND * accepted).sum(axis=1) / _IS_KIND.sum(axis=1),
            swap_rate=2 * swapped,  # each gap is tried in every other sweep
        )
        return state, info

    def latents(self, state: State) -> dict[str, Array]:
        """The program's sites, with the living notes first and from the lowest up."""
        coldest = _coldest(state)
        order = jnp.argsort(jnp.where(coldest.tones.alive, coldest.tones.pitch, jnp.inf))
        sites = Tones(coldest.tones.rows[order]).fields()
        return {"count": sites.pop("alive").sum(), "noise": jnp.exp(coldest.log_noise)} | sites

    def log_likelihood(self, state: State) -> dict[str, Float[Array, " point"]]:
        """A point is a band of the spectrum, or a hop of the waveform."""
        coldest = _coldest(state)
        noise = jnp.exp(coldest.log_noise)
        return {"audio": self.target.log_likelihood_by_point(coldest.tones, noise)}


class TemperingOnData(Tempering):
    """With the model and the data by which NumPyro's adapter finds the program."""

    data: Data

    @property
    def model(self) -> Model:
        return self.target.model


def reversible_jump(
    model: Model,
    data: Data,
    *,
    inverse_temperatures: Sequence[float] = INVERSE_TEMPERATURES,
    num_sweeps: int = NUM_SWEEPS,
) -> TemperingOnData:
    """A sampler of the number of notes and of all that describes them, for ``infer.sample``.

    >>> data = gabor.Data(np.sin(2 * np.pi * 440 * np.arange(3000) / gabor.RATE_HZ))
    >>> sampler = gabor.reversible_jump(gabor.Model(places=2, most_partials=8), data)
    >>> run = infer.sample(sampler, jax.random.key(0))
    >>> chance_of_one_note = (run.draws["count"] == 1).mean()

    Args:
        inverse_temperatures: The power of the likelihood in each replica of a chain, falling from
            1. If ``info.swap_rate`` is low between two, put another there.
        num_sweeps: How many sweeps of 18 moves each replica makes in a step.
    """
    check_arguments(model, data)
    ladder = np.asarray(inverse_temperatures, float)
    check_field("inverse_temperatures", ladder, LADDER, (max(ladder.size, 1),))
    if not isinstance(num_sweeps, int | np.integer) or num_sweeps < 1:
        raise JaxtransError(f"num_sweeps must be a whole number of at least 1, not {num_sweeps}")
    return TemperingOnData(
        Target.of(model, *observations(model, data)), jnp.asarray(ladder), num_sweeps, data
    )


def check_arguments(model: object, data: object) -> None:
    for name, value, kind in (("model", model, Model), ("data", data, Data)):
        if not isinstance(value, kind):
            raise JaxtransError(f"{name} must be a gabor.{kind.__name__}, not {value!r:.40}")


def swap(
    replicas: Replica,
    inverse_temperatures: Float[Array, " replica"],
    parity: Int[Array, ""],
    uniform: Float[Array, " replica"],
) -> tuple[Replica, Bool[Array, " gap"]]:
    """Even and odd gaps take turns, so that a chord keeps its direction along the ladder."""
    rung = jnp.arange(len(inverse_temperatures))
    partner = (rung + jnp.where(rung % 2 == parity, 1, -1)).clip(0, len(rung) - 1)
    colder_by = inverse_temperatures - inverse_temperatures[partner]
    log_ratio = colder_by * (replicas.log_likelihood[partner] - replicas.log_likelihood)
    source = jnp.where(jnp.log(uniform)[jnp.minimum(rung, partner)] < log_ratio, partner, rung)
    return jax.tree.map(lambda each: each[source], replicas), (source > rung)[:-1]


def _coldest(state: State) -> Replica:
    return jax.tree.map(lambda each: each[0], state.replicas)


def _mended(model: Model, sites: dict[str, Array]) -> dict[str, Array]:
    """A move changes one or two notes, and so could never leave a chord with several faults.

    The count is brought within its limits, and notes that are too close are spread apart.
    """
    most = jnp.minimum(model.most_notes, model.places)
    count, place = jnp.clip(sites["count"], model.fewest_notes, most), np.arange(model.places)
    order = jnp.argsort(jnp.where(place < count, sites["pitch"], jnp.inf))
    pitch, rise = sites["pitch"][order], place * model.least_interval * _CLEARANCE
    top = model.highest_pitch - (count - 1) * model.least_interval * _CLEARANCE
    spread = rise + jnp.minimum(jax.lax.cummax(pitch - rise), top)
    clash = ((jnp.diff(pitch) < model.least_interval) & (place[1:] < count)).any()
    return sites | {
        "count": count,
        "pitch": jnp.where(clash & (place < count), spread, pitch)[jnp.argsort(order)],
        "noise": jnp.where(sites["noise"] == 0, jnp.exp(model.log_noise[0]), sites["noise"]),
    }


def _random_chord(target: Target, random: MoveDraws, count: Array | None) -> dict[str, Any]:
    """It owes nothing to the audio. Each note has its own part of the range, so none clash."""
    model = target.model
    if count is None:
        count = pick(jnp.exp(target.log_notes), random.for_place[0])
    span = (model.highest_pitch - model.lowest_pitch) / jnp.maximum(count, 1)
    within = (span - model.least_interval) * random.uniform[:, 0]
    return {
        "count": count,
        "pitch": model.lowest_pitch
        + span * (np.arange(model.places) % jnp.maximum(count, 1))
        + within,
        "partials": random.partials,
        "timbre": random.timbre,
        "stiffness": random.stiffness,
        "noise": jnp.exp(model.log_noise[0]),
    }
