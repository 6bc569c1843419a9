"""Metropolis-Hastings over the notes: how many there are, where, how long and how loud.

The templates, the noise, the room and any drums stay as ``em`` fits them. Half of the moves visit a
cell, and remove its note or give it one. The others disturb one property of a living note.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.core.runtime.kernels import highest_precision
from jaxtrans.models.events import factors, sound
from jaxtrans.models.events.data import Data
from jaxtrans.models.events.em import em
from jaxtrans.models.events.latents import as_latents
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.sampler.births import NUM_UNIFORMS, Births
from jaxtrans.models.events.sampler.change import Change
from jaxtrans.models.events.sound import NUM_PARTS, Acoustics, Counts, Notes

_EM_STEPS = 3
_START_WEIGHT = 0.7  # a power on the network's odds, so that chains start further apart than draws
_START_LOG_SPREAD = 0.3  # of the first amplitudes
_DISTURBANCES = ("amplitude", "onset", "length", "held", "offset")
_LOG_AMPLITUDE_STEP, _ONSET_STEP_S, _LOG_LENGTH_STEP = 0.4, 0.015, 0.2


class State(NamedTuple):
    notes: Notes
    acoustics: Acoustics
    room: Int[Array, ""]


class Info(NamedTuple):
    log_density: Float[Array, ""]
    accept_prob: Float[Array, ""]
    num_notes: Int[Array, ""]


class MoveNoise(NamedTuple):
    """All that one move needs, which is quicker drawn for a whole sweep at once."""

    visits: Bool[Array, "*move"]
    frame: Int[Array, "*move"]
    key: Int[Array, "*move"]
    choice: Float[Array, "*move"]
    uniform: Float[Array, "*move use"]
    normal: Float[Array, "*move part"]
    threshold: Float[Array, "*move"]


class metropolis(eqx.Module):
    """Draw notes from the posterior. A step makes one move for each 40 ms of the spectrogram.

    >>> model = events.Model()
    >>> data = model.prepare("take.wav")
    >>> run = infer.sample(events.metropolis(model, data), jax.random.key(0), num_samples=20)
    >>> model.notes(run.draw(), data)
    """

    model: Model
    data: Data

    summary_sites = ("count",)
    ignored_sites = em.ignored_sites
    # Chains forget their start quickly, but a doubtful note can live for dozens of steps.
    default_warmup, default_thinning = 50, 4

    @property
    def fixed_sites(self) -> tuple[str, ...]:
        drums = () if self.data.strokes is None else ("stroke_amplitude", "kit_templates")
        return "templates", "noise", "room", *drums

    @highest_precision
    def init(self, key: PRNGKeyArray, latents: Mapping[str, Any] | None = None) -> State:
        """From the fit of ``em``, with its own draw of which candidates live, and how loudly."""
        latents, fitter = latents or {}, em(self.model, self.data)
        fit = fitter.init(key, latents)
        if "templates" not in latents:
            fit = jax.lax.fori_loop(0, _EM_STEPS, lambda _, fit: fitter.step(key, fit)[0], fit)
        notes, (lives_key, loudness_key) = fit.notes, jax.random.split(key)
        if "alive" not in latents and self.data.proposal is not None:
            beliefs = factors.Beliefs.of(self.data.proposal.planes, 1.0, self.model.offsets)
            mass = beliefs.mass[beliefs.frame(notes.onset_s), notes.key].clip(max=0.995)
            log_odds = _START_WEIGHT * jax.scipy.special.logit(mass)
            alive = jax.random.bernoulli(lives_key, jax.nn.sigmoid(log_odds)) & (mass > 0.1)
            notes = notes._replace(alive=alive | self.data.known())
        factor = jnp.exp(_START_LOG_SPREAD * jax.random.normal(loudness_key, notes.amplitude.shape))
        amplitude = latents.get("amplitude", jnp.maximum(fit.notes.amplitude, 1) * factor)
        return State(notes._replace(amplitude=amplitude), fit.acoustics, fit.room)

    @highest_precision
    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        sweep = metropolis._sweep
        # On a CPU, chains in step with one another would all pay for the longest note of any.
        sweep = sequential_vmap(sweep) if jax.default_backend() == "cpu" else sweep
        return sweep(*jax.tree.map(jnp.asarray, (self, key, state)))

    def _sweep(self, key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        births = Births.of(self.model, self.data, state.acoustics)
        moves_key, empty_key = jax.random.split(key)

        def move(carry: tuple[Notes, Counts], randomness: MoveNoise) -> tuple[tuple, Array]:
            notes, mean = carry
            place, new, log_ratio = self.propose(births, notes, randomness)
            change = Change.of(notes, place, new, state.acoustics, jnp.isfinite(log_ratio))
            log_ratio += self.model.inverse_temperature * change.gain(self.data, mean)
            accepted = randomness.threshold < log_ratio  # a NaN is a rejection
            kept = (jnp.where(accepted, a, b) for a, b in zip(new, notes.at(place), strict=True))
            notes = Notes(*(each.at[place].set(one) for each, one in zip(notes, kept, strict=True)))
            return (notes, change.applied(mean, accepted)), accepted

        first = state.notes, sound.render(state.notes, state.acoustics)
        (notes, mean), accepted = jax.lax.scan(move, first, self._randomness(moves_key, births))
        notes = self._with_empty_places_redrawn(empty_key, notes)
        info = Info(self._log_density(notes, mean), accepted.mean(), notes.alive.sum())
        return state._replace(notes=notes), info

    def latents(self, state: State) -> dict[str, Array]:
        return as_latents(*state) | {"count": state.notes.alive.sum()}

    @highest_precision
    def log_likelihood(self, state: State) -> dict[str, Float[Array, " step"]]:
        """A point is one step of the spectrogram. Its density has the model's power on it."""
        counts, mean = self.data.counts, sound.render(state.notes, state.acoustics)
        each = counts * jnp.log(mean) - mean - jax.scipy.special.gammaln(counts + 1.0)
        return {"counts": self.model.inverse_temperature * (self.data.weights() * each).sum(axis=1)}

    def propose(
        self, births: Births, notes: Notes, randomness: MoveNoise
    ) -> tuple[Int[Array, ""], Notes, Float[Array, ""]]:
        """A place, its new note, and the log acceptance ratio but for the likelihood."""
        place, new, log_hastings = jax.tree.map(
            lambda a, b: jnp.where(randomness.visits, a, b),
            _visit(births, notes, randomness),
            _disturb(births, notes, randomness),
        )
        old, others = notes.at(place), notes._replace(alive=notes.alive.at[place].set(False))
        before, after = (self._log_odds(births.beliefs, note, others) for note in (old, new))
        moved = (new.onset_s != old.onset_s) | (new.offset_s != old.offset_s) | ~new.alive
        forbidden = jnp.asarray(self.data.known())[place] & moved
        return place, new, jnp.where(forbidden, -jnp.inf, after - before + log_hastings)

    def _log_odds(self, beliefs: factors.Beliefs, note: Notes, others: Notes) -> Float[Array, ""]:
        """Of a place holding this note, against its being empty with any properties at all."""
        model, data = self.model, self.data
        length_s = note.offset_s - note.onset_s
        total = model.note_prior.log_intensity(note.key, length_s, data.span_s, data.places)
        total -= jnp.sum(note.amplitude / model.mean_amplitude + jnp.log(model.mean_amplitude))
        total -= model.repeat_cost * factors.repeats(note, others).sum()
        if data.proposal is not None:
            total += factors.log_factor(data, beliefs, model.note_bonus, note)
        possible = (note.onset_s > 0) & (note.onset_s < data.span_s) & (length_s > 0)
        return jnp.where(note.alive, jnp.where(possible, total, -jnp.inf), 0.0)

    def _log_density(self, notes: Notes, mean: Counts) -> Float[Array, ""]:
        """The program's, less the priors of what stays as it is."""
        model, data, prior = self.model, self.data, self.model.note_prior
        length_s = notes.offset_s - notes.onset_s
        each = prior.log_intensity(notes.key, length_s, data.span_s, data.places)
        each -= ~notes.alive * jax.scipy.special.logit(prior.occupancy(data.span_s, data.places))
        return (
            jnp.sum(each - notes.amplitude.sum(axis=1) / model.mean_amplitude)
            + model.inverse_temperature
            * jnp.sum(data.weights() * sound.log_likelihood(data.counts, mean))
            + model.network_factor(data, notes)
            - model.repeat_cost * factors.count_repeats(notes)
        )

    def _with_empty_places_redrawn(self, key: PRNGKeyArray, notes: Notes) -> Notes:
        """The data say nothing of an empty place, so its conditional is its prior."""
        prior, keys, shape = self.model.note_prior, jax.random.split(key, 5), notes.key.shape
        onset_s = jax.random.uniform(keys[0], shape, minval=1e-6, maxval=self.data.span_s)
        spread = prior.log_duration_spread * jax.random.normal(keys[1], shape)
        drawn = Notes(
            jax.random.choice(keys[2], NUM_KEYS, shape, p=jnp.exp(prior.key_log_probabilities())),
            onset_s,
            onset_s + prior.median_duration_s * jnp.exp(spread),
            jax.random.uniform(keys[3], shape),
            self.model.mean_amplitude * jax.random.exponential(keys[4], (*shape, NUM_PARTS)),
            notes.alive,
        )
        return jax.tree.map(
            lambda old, new: jnp.where(notes.alive, old.T, new.T.astype(old.dtype)).T, notes, drawn
        )

    def _randomness(self, key: PRNGKeyArray, births: Births) -> MoveNoise:
        moves, keys = self.data.steps, jax.random.split(key)
        kind, cell, choice, threshold, *uniform = jax.random.uniform(
            keys[0], (4 + NUM_UNIFORMS, moves), minval=1e-9
        )
        normal = jax.random.normal(keys[1], (moves, NUM_PARTS))
        frame, on_key = births.cells(cell)
        uniforms = jnp.stack(uniform, axis=1)
        return MoveNoise(kind < 0.5, frame, on_key, choice, uniforms, normal, jnp.log(threshold))


def _visit(births: Births, notes: Notes, randomness: MoveNoise) -> tuple[Array, Notes, Array]:
    """A birth in a random empty place if the cell has no note, and a death if it has one."""
    frame, key = randomness.frame, randomness.key
    there, empty = births.within(frame, key, notes), jnp.sum(~notes.alive)
    birth = ~there.any()
    place = jnp.where(birth, _pick(~notes.alive, randomness.choice), jnp.argmax(there))
    born = births.draw(frame, key, randomness.uniform, randomness.normal)
    note = jax.tree.map(lambda a, b: jnp.where(birth, a, b), born, notes.at(place))
    forward = births.log_density(frame, note) - jnp.log(jnp.where(birth, empty, empty + 1))
    reversible = jnp.where(birth, empty > 0, there.sum() == 1)
    log_hastings = jnp.where(reversible, jnp.where(birth, -forward, forward), -jnp.inf)
    return place, note._replace(alive=birth), log_hastings


def _disturb(births: Births, notes: Notes, randomness: MoveNoise) -> tuple[Array, Notes, Array]:
    """Walk or redraw one property of a random living note. Walks in logarithms have Jacobians."""
    place, normal = _pick(notes.alive, randomness.choice), randomness.normal
    note, chosen = notes.at(place), (randomness.uniform[0] * len(_DISTURBANCES)).astype(int)
    amplitude, onset, length, held, offset = jnp.arange(len(_DISTURBANCES)) == chosen
    louder, longer = amplitude * _LOG_AMPLITUDE_STEP * normal, length * _LOG_LENGTH_STEP * normal[0]
    first = births.beliefs.frame(note.onset_s)
    redrawn_s = births.draw_offset_s(note.key, first, *randomness.uniform[2:4])
    stretched_s = note.offset_s + (note.offset_s - note.onset_s) * jnp.expm1(longer)
    new = note._replace(
        amplitude=note.amplitude * jnp.exp(louder),
        onset_s=note.onset_s + onset * _ONSET_STEP_S * normal[0],
        offset_s=jnp.where(offset, redrawn_s, stretched_s),
        held=jnp.where(held, randomness.uniform[1], note.held),
    )
    jump = births.log_offset_density(note) - births.log_offset_density(new)
    log_hastings = jnp.where(offset, jump, louder.sum() + longer)
    return place, new, jnp.where(note.alive, log_hastings, -jnp.inf)


def _pick(among: Bool[Array, " note"], uniform: Float[Array, ""]) -> Int[Array, ""]:
    rank = jnp.cumsum(among)
    return jnp.argmax(rank > uniform * rank[-1])
