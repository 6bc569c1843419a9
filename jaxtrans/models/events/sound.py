"""How notes become a spectrogram: envelopes, and the mean that they give through the templates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.kernels import precise

STEP = 640
STEP_S = STEP / RATE_HZ
RAMP_S = 0.08  # how long an onset takes to pass through the analysis window
FADES_S = (0.06, 0.35, 2.5)  # of the attack, the decay and the sustain; a held sustain never fades
FLOOR = 0.1  # counts that are always there


class Notes(NamedTuple):
    """A fixed number of places for notes, in order of key and then of onset.

    A key sounds its latest ``alive`` note. So an offset may lie past the key's next onset, which
    then ends the note: a birth there splits the note, and a death merges the two again.
    """

    key: Int[AnyArray, " note"]
    onset_s: Float[AnyArray, " note"]
    offset_s: Float[AnyArray, " note"]
    held: Float[AnyArray, " note"]
    amplitude: Float[AnyArray, "note part"]
    alive: Bool[AnyArray, " note"]

    def at(self, index: Int[AnyArray, "..."]) -> "Notes":
        return Notes(*(each[index] for each in self))


class Stage(NamedTuple):
    """Everything but the notes. ``room_s`` is how slowly a note dies after its offset."""

    templates: Float[AnyArray, "key part bin"]
    bands: Float[AnyArray, "band bin"]
    noise: Float[AnyArray, "step band"]
    room_s: Float[AnyArray, ""]


def step_times(steps: Int[Array, "..."]) -> Float[Array, "..."]:
    return (steps + 0.5) * STEP_S


def first_step(onset_s: Float[Array, "..."]) -> Int[Array, "..."]:
    """The first step that hears an onset."""
    return jnp.floor((onset_s - RAMP_S / 2) / STEP_S + 0.5).astype(jnp.int32)


def rise(note: Notes, time_s: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.clip((time_s - note.onset_s) / RAMP_S + 0.5, 0, 1)


@precise()
def envelopes(note: Notes, time_s: Float[Array, "..."], room_s: Array) -> Float[Array, "... part"]:
    """Each part's level at unit amplitude, before ``rise``."""
    age_s = jnp.maximum(time_s - note.onset_s, 0)
    release = jnp.maximum(time_s - note.offset_s, 0) / room_s
    ages_s = (age_s, age_s, age_s * (1 - note.held))
    fades = [age / fade_s + release for age, fade_s in zip(ages_s, FADES_S, strict=True)]
    return jnp.exp(-jnp.minimum(jnp.stack(fades, axis=-1), 30))


class Voices(NamedTuple):
    """For each step and key, its latest note and the one that it fades in over."""

    note: Int[Array, "2 step key"]
    envelope: Float[Array, "2 step key part"]
    key: Int[Array, " note"]
    totals: Float[Array, "note part"]  # each note's envelopes, summed over time

    def activations(self, amplitude: Float[Array, "note part"]) -> Float[Array, "step key part"]:
        latest, earlier = (jnp.take(amplitude, each, axis=0, mode="clip") for each in self.note)
        return latest * self.envelope[0] + earlier * self.envelope[1]


def latest_notes(notes: Notes, steps: int, keys: int) -> Int[Array, "step key"]:
    """The index of the note that each key is sounding, or -1."""
    index = jnp.where(notes.alive, jnp.arange(len(notes.key)), -1)
    starts = jnp.maximum(first_step(notes.onset_s), 0)
    marks = jnp.full((steps, keys), -1).at[starts, notes.key].max(index, mode="drop")
    return jax.lax.scan(lambda last, row: (jnp.maximum(last, row),) * 2, marks[0], marks)[1]


@precise()
def neighbours(notes: Notes) -> tuple[Int[Array, " note"], Int[Array, " note"]]:
    """The living note before and after each place on its key, or -1."""
    count = len(notes.key)
    index = jnp.arange(count)
    before = jax.lax.cummax(jnp.where(notes.alive, index, -1))
    after = jax.lax.cummin(jnp.where(notes.alive, index, count), reverse=True)
    before, after = jnp.append(-1, before[:-1]), jnp.append(after[1:], count)
    before, after = (
        jnp.where((other < count) & (notes.key[other] == notes.key), other, -1)
        for other in (before, after)
    )
    return before, after


@precise("steps", "keys")
def voices(notes: Notes, steps: int, keys: int, room_s: Array) -> Voices:
    latest = latest_notes(notes, steps, keys)
    index = jnp.stack([latest, jnp.where(latest < 0, -1, neighbours(notes)[0][latest])])
    time_s = step_times(jnp.arange(steps))[None, :, None]
    risen = rise(notes.at(latest), time_s[0])
    share = jnp.stack([risen, 1 - risen]) * (index >= 0)
    envelope = share[..., None] * envelopes(notes.at(index), time_s, room_s)
    index = jnp.maximum(index, 0)  # where there is no note the envelope is zero
    return Voices(
        index, envelope, notes.key, jnp.zeros_like(notes.amplitude).at[index].add(envelope)
    )


def mean_counts(
    activations: Float[Array, "step key part"], stage: Stage
) -> Float[Array, "step bin"]:
    sources = stage.templates.reshape(-1, stage.templates.shape[-1])
    return activations.reshape(len(activations), -1) @ sources + stage.noise @ stage.bands + FLOOR


@precise()
def render(notes: Notes, stage: Stage) -> Float[Array, "step bin"]:
    sounding = voices(notes, len(stage.noise), len(stage.templates), stage.room_s)
    return mean_counts(sounding.activations(notes.amplitude), stage)


def log_likelihood(counts: AnyArray, mean: Array) -> Array:
    """Poisson, for each cell, up to a constant."""
    return counts * jnp.log(mean) - mean
