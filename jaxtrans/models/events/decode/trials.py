"""What the likelihood says about each place for a note, on the patch after its onset.

Every trial changes one note and leaves the rest as fitted, so all can be run at once.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.events import sound
from jaxtrans.models.events.sound import FLOOR, NUM_PARTS, Acoustics, Counts, Notes
from jaxtrans.priors.gamma import Gamma

# The shipped weights of the rescoring were fitted to trials of exactly this form.
PATCH_STEPS = 10
SHIFTS_S = (-0.08, -0.04, 0.0, 0.04, 0.08)
_EDGE_STEPS = 8
_ITERATIONS = 4
_FIRST_SHARE = 0.03  # of the loudest step's counts, with which each part of a note starts
_BATCH = 32

Result = TypeVar("Result")


class Fitted(NamedTuple):
    """A spectrogram with its fit. ``before`` and ``after`` are each place's living neighbours.

    Where a cell's weight is zero it was not observed, and its count is the mean.
    """

    counts: Counts
    mean: Counts
    weights: Float[AnyArray, "step #bin"]
    notes: Notes
    acoustics: Acoustics
    amplitude_prior: Gamma
    before: Int[AnyArray, " note"]
    after: Int[AnyArray, " note"]


class Trial(NamedTuple):
    """The case for one note against none, in which the key's earlier note, if any, sounds on.

    Attributes:
        gain: The rise in log likelihood at each step.
        amplitude: The note's best amplitudes.
        level: The counts that the note explains at each step.
        replaced: The counts that the earlier note would have explained in its place.
        total: All the counts at each step.
        misfit: How far the data are from the mean under the note's own partials.
        rise: The log ratio of the counts under those partials, from before the onset to after it.
    """

    gain: Float[AnyArray, "*note step"]
    amplitude: Float[AnyArray, "*note part"]
    level: Float[AnyArray, "*note step"]
    replaced: Float[AnyArray, "*note step"]
    total: Float[AnyArray, "*note step"]
    misfit: Float[AnyArray, "*note"]
    rise: Float[AnyArray, "*note"]


class Effect(NamedTuple):
    """A note adds ``envelope`` times its amplitude to its key, and takes ``replaced`` away."""

    envelope: Float[Array, "step part"]
    replaced: Float[Array, "step part"]

    def activations(self, amplitude: Float[Array, " part"]) -> Float[Array, "step part"]:
        return self.envelope * amplitude[None] - self.replaced


def effect(
    note: Notes, earlier: Notes, later: Notes, time_s: Array, acoustics: Acoustics
) -> Effect:
    """Of one note between its neighbours on its key, which count only if they are ``alive``."""
    share = (sound.rise(note, time_s) * (1 - later.alive * sound.rise(later, time_s)))[:, None]
    replaced = earlier.alive * earlier.amplitude[None] * sound.fade(earlier, time_s, acoustics)
    return Effect(share * sound.fade(note, time_s, acoustics), share * replaced)


def through(
    activations: Float[Array, "step part"], templates: Float[Array, "step part bin"]
) -> Array:
    """A product over three parts is quicker written out than as a batch of tiny matrices."""
    parts = (activations[:, part, None] * templates[:, part] for part in range(NUM_PARTS))
    return reduce(jnp.add, parts)


@precise()
def try_notes(fitted: Fitted, places: Int[Array, " trial"]) -> Trial:
    def one(place: Array) -> Trial:
        note, earlier, later = _with_neighbours(fitted, place)
        time_s, counts, mean, weights, templates = _patch(
            fitted, note.key, note.onset_s, PATCH_STEPS
        )
        own = effect(note, earlier, later, time_s, fitted.acoustics)
        others = mean - through(note.alive * own.activations(note.amplitude), templates)
        absent = jnp.maximum(others, FLOOR)
        rest = jnp.maximum(absent - through(own.replaced, templates), FLOOR)
        seen = templates * weights[:, None]
        amplitude = _best_amplitude(fitted.amplitude_prior, counts, rest, own.envelope, seen)
        sounded = through(own.envelope * amplitude[None], templates)
        present, partials = rest + sounded, templates[0, 1]
        _, counts_before, *_ = _patch(fitted, note.key, note.onset_s - 2 * sound.STEP_S, 1)
        return Trial(
            gain=jnp.sum(weights * sound.gain(counts, absent, present), axis=1),
            amplitude=amplitude,
            level=sounded.sum(axis=1),
            replaced=own.replaced.sum(axis=1),
            total=counts.sum(axis=1),
            misfit=jnp.sum(sounded * jnp.abs(counts / present - 1)) / (sounded.sum() + 1e-6),
            rise=partials @ jnp.log((counts[2] + 1) / (counts_before[0] + 1)),
        )

    return jax.vmap(one)(places)


@precise()
def try_onsets(fitted: Fitted, places: Int[Array, " trial"]) -> Float[Array, "trial shift"]:
    """The rise in log likelihood from moving each living note's onset by ``SHIFTS_S``."""

    def one(place: Array) -> Float[Array, " shift"]:
        note, earlier, later = _with_neighbours(fitted, place)
        from_s = note.onset_s + SHIFTS_S[0]
        time_s, counts, mean, weights, templates = _patch(fitted, note.key, from_s, _EDGE_STEPS)

        def added(shift_s: Array | float) -> Array:
            moved = note._replace(onset_s=note.onset_s + shift_s)
            own = effect(moved, earlier, later, time_s, fitted.acoustics)
            return own.activations(note.amplitude)

        def gain(shift_s: Array) -> Array:
            moved = jnp.maximum(mean + through(added(shift_s) - added(0.0), templates), FLOOR)
            return jnp.sum(weights * sound.gain(counts, mean, moved))

        return jax.vmap(gain)(jnp.array(SHIFTS_S))

    return jax.vmap(one)(places)


def where(wanted: Bool[Array, " note"], trial: Callable[..., Result], fitted: Fitted) -> Result:
    """A ``trial`` of each wanted place, and zeros for the rest, which cost nothing."""
    count = len(wanted)
    places = jnp.nonzero(wanted, size=count + -count % _BATCH, fill_value=count)[0]
    batches = places.reshape(-1, _BATCH)

    def run(index: Array, results: Result) -> Result:
        def placed(every: Array, these: Array) -> Array:
            return every.at[batches[index]].set(these, mode="drop")

        return jax.tree.map(placed, results, trial(fitted, batches[index]))

    shapes = jax.eval_shape(trial, fitted, batches[0])
    zeros = jax.tree.map(lambda each: jnp.zeros((count, *each.shape[1:]), each.dtype), shapes)
    return jax.lax.fori_loop(0, -(-wanted.sum() // _BATCH), run, zeros)


def _best_amplitude(
    prior: Gamma, counts: Counts, rest: Counts, envelope: Array, templates: Array
) -> Float[Array, " part"]:
    """A few steps of EM for one note, over the ``rest`` of the mean."""
    exposure = jnp.sum(envelope * templates.sum(axis=2), axis=0)

    def update(_: int, amplitude: Array) -> Array:
        ratio = counts / (rest + through(envelope * amplitude[None], templates))
        by_step = [jnp.sum(templates[:, part] * ratio, axis=1) for part in range(NUM_PARTS)]
        support = jnp.sum(envelope * jnp.stack(by_step, axis=1), axis=0)
        return prior.updated(Gamma(amplitude * support, exposure)).mode

    first = jnp.full(NUM_PARTS, _FIRST_SHARE * counts.sum(axis=1).max() + 1)
    return jax.lax.fori_loop(0, _ITERATIONS, update, first)


def _with_neighbours(fitted: Fitted, place: Array) -> tuple[Notes, Notes, Notes]:
    earlier, later = (
        fitted.notes.at(each[place])._replace(alive=each[place] >= 0)
        for each in (fitted.before, fitted.after)
    )
    return fitted.notes.at(place), earlier, later


def _patch(fitted: Fitted, key: Array, from_s: Array, steps: int) -> tuple[Array, ...]:
    """The times, the counts, the mean, the weights and the key's templates, for a few steps."""
    start = jnp.clip(sound.first_step(from_s), 0, len(fitted.counts) - steps)
    cells = (jax.lax.dynamic_slice_in_dim(each, start, steps) for each in fitted[:3])
    templates = sound.bent_templates(fitted.acoustics, key, start, steps)
    return sound.step_times(start + jnp.arange(steps)), *cells, templates
