"""What the likelihood says about each place for a note, on the patch after its onset.

Every trial changes one note and leaves the rest as fitted, so all can be run at once.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.kernels import precise
from jaxtrans.models.events import sound
from jaxtrans.models.events.em import Counts, Fit, mode
from jaxtrans.models.events.priors import Hyperparameters
from jaxtrans.models.events.sound import FLOOR, Notes

PATCH_STEPS = 10
SHIFTS_S = (-0.08, -0.04, 0.0, 0.04, 0.08)
_EDGE_STEPS = 8
_ITERATIONS = 4
_BATCH = 64

Result = TypeVar("Result")


class Trial(NamedTuple):
    """The case for one note against none, in which the key's earlier note, if any, sounds on.

    Attributes:
        gain: The rise in log likelihood at each step.
        amplitude: The note's best amplitudes.
        gain_alone: The whole rise if its rival, a note an octave away, were not there.
        level: The counts that the note explains at each step.
        replaced: The counts that the earlier note would have explained in its place.
        total: All the counts at each step.
        misfit: How far the data are from the mean under the note's own partials.
    """

    gain: Float[AnyArray, "*note step"]
    amplitude: Float[AnyArray, "*note part"]
    gain_alone: Float[AnyArray, "*note"]
    level: Float[AnyArray, "*note step"]
    replaced: Float[AnyArray, "*note step"]
    total: Float[AnyArray, "*note step"]
    misfit: Float[AnyArray, "*note"]


class Effect(NamedTuple):
    """A note adds ``envelope`` times its amplitude to its key, and takes ``replaced`` away."""

    envelope: Float[Array, "step part"]
    replaced: Float[Array, "step part"]


@precise()
def effect(
    notes: Notes, index: Array, before: Array, after: Array, time_s: Array, room_s: Array
) -> Effect:
    note, earlier = notes.at(index), notes.at(before)
    share = sound.rise(note, time_s) * (1 - (after >= 0) * sound.rise(notes.at(after), time_s))
    replaced = (before >= 0) * earlier.amplitude[None] * sound.envelopes(earlier, time_s, room_s)
    return Effect(share[:, None] * sound.envelopes(note, time_s, room_s), share[:, None] * replaced)


@precise()
def try_notes(
    hyper: Hyperparameters,
    counts: Counts,
    fit: Fit,
    places: Int[Array, " trial"],
    rivals: Int[Array, " trial"],
) -> Trial:
    """``rivals`` are living notes, or -1."""
    notes, stage = fit.notes, fit.stage
    before, after = sound.neighbours(notes)

    def one(index: Array, rival: Array) -> Trial:
        time_s, observed, mean = _patch(counts, fit, notes.onset_s[index], PATCH_STEPS)

        def without(index: Array, mean: Array) -> tuple[Array, Effect]:
            own = effect(notes, index, before[index], after[index], time_s, stage.room_s)
            change = own.envelope * notes.amplitude[index][None] - own.replaced
            present = (index >= 0) & notes.alive[index]
            return jnp.maximum(
                mean - present * _through(change, stage.templates[notes.key[index]]), FLOOR
            ), own

        absent, own = without(index, mean)
        templates = stage.templates[notes.key[index]]
        amplitude, present = _best_amplitude(hyper, observed, absent, own, templates)
        alone = without(rival, absent)[0]
        sounded = _through(own.envelope * amplitude[None], templates)
        return Trial(
            gain=gain(observed, absent, present).sum(axis=1),
            amplitude=amplitude,
            gain_alone=gain(
                observed, alone, _best_amplitude(hyper, observed, alone, own, templates)[1]
            ).sum(),
            level=sounded.sum(axis=1),
            replaced=own.replaced.sum(axis=1),
            total=observed.sum(axis=1),
            misfit=jnp.sum(sounded * jnp.abs(observed / present - 1)) / (sounded.sum() + 1e-6),
        )

    return jax.vmap(one)(places, rivals)


def _through(activations: Float[Array, "step part"], templates: Float[Array, "part bin"]) -> Array:
    """A product over three parts is quicker written out than as a batch of tiny matrices."""
    parts = (activations[:, part, None] * templates[None, part] for part in range(len(templates)))
    return reduce(jnp.add, parts)


def gain(observed: Array, mean: Array, new_mean: Array) -> Array:
    """The rise in log likelihood of each cell."""
    return observed * jnp.log(new_mean / mean) - (new_mean - mean)


def _best_amplitude(
    hyper: Hyperparameters, observed: Array, absent: Array, own: Effect, templates: Array
) -> tuple[Float[Array, " part"], Float[Array, "step bin"]]:
    """A few steps of EM for one note. Returns its amplitudes, and the mean with it there."""
    rest = jnp.maximum(absent - _through(own.replaced, templates), FLOOR)
    exposure = own.envelope.sum(axis=0) * templates.sum(axis=1)

    def mean(amplitude: Array) -> Array:
        return rest + _through(own.envelope * amplitude[None], templates)

    def update(_: int, amplitude: Array) -> Array:
        claimed = amplitude * jnp.sum(
            own.envelope * ((observed / mean(amplitude)) @ templates.T), axis=0
        )
        return mode(claimed, exposure, hyper.amplitude, hyper.amplitude_worth)

    first = jnp.full(len(templates), 0.03 * observed.sum(axis=1).max() + 1)
    amplitude = jax.lax.fori_loop(0, _ITERATIONS, update, first)
    return amplitude, mean(amplitude)


@precise()
def try_boundaries(
    counts: Counts, fit: Fit, places: Int[Array, " trial"]
) -> Float[Array, "trial 2 shift"]:
    """The rise in log likelihood from moving each living note's two edges by ``SHIFTS_S``."""
    notes, stage = fit.notes, fit.stage
    before, after = sound.neighbours(notes)

    def one(index: Array, edge: Float[Array, " 2"]) -> Float[Array, " shift"]:
        """``edge`` is (1, 0) for the onset, and (0, 1) for the offset."""
        three = notes.at(jnp.stack([index, before[index], after[index]]))
        sides = jnp.where(before[index] < 0, -1, 1), jnp.where(after[index] < 0, -1, 2)
        edge_s = edge[0] * three.onset_s[0] + edge[1] * three.offset_s[0]
        time_s, observed, mean = _patch(counts, fit, edge_s + SHIFTS_S[0], _EDGE_STEPS)

        def added(shift_s: Array) -> Array:
            moved = three._replace(
                onset_s=three.onset_s.at[0].add(edge[0] * shift_s),
                offset_s=three.offset_s.at[0].add(edge[1] * shift_s),
            )
            own = effect(moved, jnp.int32(0), *sides, time_s, stage.room_s)
            return own.envelope * three.amplitude[:1] - own.replaced

        each = jax.vmap(added)(jnp.array(SHIFTS_S))
        change = (each - each[None, SHIFTS_S.index(0)]) @ stage.templates[three.key[0]]
        return gain(observed[None], mean[None], jnp.maximum(mean[None] + change, FLOOR)).sum(
            axis=(1, 2)
        )

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(places, jnp.eye(2))


def in_batches(kernel: Callable[..., Result], *indices: Int[np.ndarray, " trial"]) -> Result:
    """Run any number of trials through a kernel that was compiled for one size."""
    count = len(indices[0])
    padded = np.pad(indices, ((0, 0), (0, _BATCH - count % _BATCH))).astype(np.int32)
    results = [kernel(*batch) for batch in np.split(padded, padded.shape[1] // _BATCH, axis=1)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def _patch(counts: Counts, fit: Fit, from_s: Array, steps: int) -> tuple[Array, Array, Array]:
    """The times, the counts and the mean of a few steps."""
    start = jnp.clip(sound.first_step(from_s), 0, len(counts) - steps)
    observed, mean = (
        jax.lax.dynamic_slice_in_dim(each, start, steps) for each in (counts, fit.mean)
    )
    return sound.step_times(start + jnp.arange(steps)), observed, mean
