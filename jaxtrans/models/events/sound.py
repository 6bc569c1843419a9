"""How notes become a spectrogram: envelopes, and the mean that they give through the templates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.events.kit import Strokes

STEP = 640
STEP_S = STEP / RATE_HZ
RAMP_S = 0.08  # how long an onset takes to pass through the analysis window
NUM_PARTS = 3  # the attack, the decay and the sustain; a held sustain never fades
FLOOR = 0.1  # counts that are always there
WIDEST_BEND = 2  # semitones
_UNHEARD_BEND = 0.2  # semitones; a key's own templates are broad enough for less than this
_SILENT = 30.0  # nats of fading, past which a float32 envelope would be denormal and slow
_STROKE_STEPS = 32  # for which a stroke sounds

Counts = Float[AnyArray, "step bin"]


class Notes(NamedTuple):
    """A fixed number of places for notes, in any order.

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


class Kit(NamedTuple):
    """The drums' strokes and their sound. A stroke rises as a note does, and then fades."""

    strokes: Strokes
    amplitude: Float[AnyArray, " stroke"]
    templates: Float[AnyArray, "piece bin"]
    fades_s: Float[AnyArray, " piece"]

    def activations(self, steps: int) -> Float[Array, "step piece"]:
        onset_s, piece = self.strokes.onset_s[:, None], self.strokes.pieces()[:, None]
        step = first_step(onset_s) + jnp.arange(_STROKE_STEPS)[None]
        age_s = step_times(step) - onset_s
        nats = jnp.clip(age_s / jnp.asarray(self.fades_s)[piece], 0, _SILENT)
        level = jnp.clip(age_s / RAMP_S + 0.5, 0, 1) * jnp.exp(-nats)
        level *= (step >= 0) & (self.strokes.key > 0)[:, None]
        silence = jnp.zeros((steps, len(self.templates)))
        return silence.at[step, piece].add(level * self.amplitude[:, None], mode="drop")


class Acoustics(NamedTuple):
    """Everything that shapes the sound but the notes.

    Attributes:
        room_s: The time constant with which a note dies after its offset.
        fades_s: The time constant with which each part fades while the note lasts.
        bend: How many semitones above its key each key's note lies.
        kit: The drums, if the data have any.
    """

    templates: Float[AnyArray, "key part bin"]
    bands: Float[AnyArray, "band bin"]
    noise: Float[AnyArray, "step band"]
    room_s: Float[AnyArray, ""]
    fades_s: Float[AnyArray, " part"]
    bend: Float[AnyArray, "step key"]
    kit: Kit | None = None


class Envelopes(NamedTuple):
    """For each step and key, its latest note and the one that it fades in over."""

    note: Int[Array, "2 step key"]
    level: Float[Array, "2 step key part"]

    def activations(self, amplitude: Float[Array, "note part"]) -> Float[Array, "step key part"]:
        latest, earlier = (jnp.take(amplitude, each, axis=0, mode="clip") for each in self.note)
        return latest * self.level[0] + earlier * self.level[1]


def step_times(steps: Int[Array, "..."]) -> Float[Array, "..."]:
    return (steps + 0.5) * STEP_S


def first_step(onset_s: Float[Array, "..."]) -> Int[Array, "..."]:
    """The first step that hears an onset."""
    return jnp.floor((onset_s - RAMP_S / 2) / STEP_S + 0.5).astype(jnp.int32)


def rise(note: Notes, time_s: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.clip((time_s - note.onset_s) / RAMP_S + 0.5, 0, 1)


def fade(
    note: Notes, time_s: Float[Array, "..."], acoustics: Acoustics
) -> Float[Array, "... part"]:
    """Each part's level at unit amplitude, before ``rise``."""
    age_s = jnp.maximum(time_s - note.onset_s, 0)
    release = jnp.maximum(time_s - note.offset_s, 0) / acoustics.room_s
    ages_s = (age_s, age_s, age_s * (1 - note.held))
    nats = [age / acoustics.fades_s[part] + release for part, age in enumerate(ages_s)]
    return jnp.exp(-jnp.minimum(jnp.stack(nats, axis=-1), _SILENT))


@precise()
def neighbours(notes: Notes) -> tuple[Int[Array, " note"], Int[Array, " note"]]:
    """The living note before and after each place on its key, or -1."""
    count, order = len(notes.key), jnp.lexsort((notes.onset_s, notes.key))
    rank, alive = jnp.arange(count), notes.alive[order]
    before = jnp.append(-1, jax.lax.cummax(jnp.where(alive, rank, -1))[:-1])
    after = jnp.append(jax.lax.cummin(jnp.where(alive, rank, count), reverse=True)[1:], count)

    def by_place(other: Array) -> Array:
        same = (other >= 0) & (other < count) & (notes.key[order[other]] == notes.key[order])
        return jnp.zeros_like(order).at[order].set(jnp.where(same, order[other], -1))

    return by_place(before), by_place(after)


def sounding_notes(notes: Notes, steps: int, keys: int) -> Int[Array, "2 step key"]:
    """The note that each key is sounding, and the one before that; -1 where there is none."""
    order = jnp.argsort(notes.onset_s)
    ordered = notes.at(order)
    rank = jnp.where(ordered.alive, jnp.arange(len(order)), -1)
    starts = jnp.maximum(first_step(ordered.onset_s), 0)
    marks = jnp.full((steps, keys), -1).at[starts, ordered.key].max(rank, mode="drop")
    ranks = jax.lax.scan(lambda last, row: (jnp.maximum(last, row),) * 2, marks[0], marks)[1]
    latest = order[ranks]
    return jnp.where(ranks < 0, -1, jnp.stack([latest, neighbours(notes)[0][latest]]))


def envelopes(notes: Notes, sounding: Int[Array, "2 step key"], acoustics: Acoustics) -> Envelopes:
    time_s = step_times(jnp.arange(sounding.shape[1]))[None, :, None]
    risen = rise(notes.at(sounding[0]), time_s[0])
    share = jnp.stack([risen, 1 - risen]) * (sounding >= 0)
    level = share[..., None] * fade(notes.at(sounding), time_s, acoustics)
    return Envelopes(jnp.maximum(sounding, 0), level)  # where there is no note the level is zero


def audible_bend(bend: Float[Array, "..."]) -> Float[Array, "..."]:
    """How far a note's sound moves from its key's templates towards its neighbours'."""
    size = jnp.clip(jnp.abs(bend), _UNHEARD_BEND, WIDEST_BEND)
    return jnp.sign(bend) * jnp.minimum((size - _UNHEARD_BEND) / (1 - _UNHEARD_BEND), size)


def bent(
    activations: Float[Array, "step key part"], bend: Float[Array, "step key"]
) -> Float[Array, "step key part"]:
    """A note between two keys drives the templates of both. Past the end keys it is lost."""
    moved, keys = audible_bend(bend)[..., None], activations.shape[1]
    total = jnp.zeros_like(activations)
    for shift in range(-WIDEST_BEND, WIDEST_BEND + 1):
        share = activations * jnp.maximum(1 - jnp.abs(moved - shift), 0)
        padded = jnp.pad(share, ((0, 0), (WIDEST_BEND, WIDEST_BEND), (0, 0)))
        total += padded[:, WIDEST_BEND - shift :][:, :keys]
    return total


def bent_templates(
    acoustics: Acoustics, key: Int[Array, ""], start: Int[Array, ""], steps: int
) -> Float[Array, "step part bin"]:
    """What ``bent`` does to one key over a few steps, said of its templates."""
    position = key + audible_bend(jax.lax.dynamic_slice(acoustics.bend, (start, key), (steps, 1)))
    keys = jnp.floor(position).astype(int) + jnp.arange(2)
    shares = (1 - jnp.abs(position - keys)) * (keys >= 0) * (keys < len(acoustics.templates))
    below, above = (jnp.take(acoustics.templates, each, axis=0, mode="clip") for each in keys.T)
    return shares[:, 0, None, None] * below + shares[:, 1, None, None] * above


def mean_counts(activations: Float[Array, "step key part"], acoustics: Acoustics) -> Counts:
    """``activations`` are already ``bent``."""
    sources = acoustics.templates.reshape(-1, acoustics.templates.shape[-1])
    notes = activations.reshape(len(activations), -1) @ sources
    if kit := acoustics.kit:
        notes += kit.activations(len(notes)) @ kit.templates
    return notes + acoustics.noise @ acoustics.bands + FLOOR


@precise()
def render(notes: Notes, acoustics: Acoustics) -> Counts:
    sounding = sounding_notes(notes, *acoustics.bend.shape)
    activations = envelopes(notes, sounding, acoustics).activations(notes.amplitude)
    return mean_counts(bent(activations, acoustics.bend), acoustics)


def observed_sizes(
    weights: Float[AnyArray, "step #bin"], spectra: Float[AnyArray, "*source bin"]
) -> Float[Array, "step *source"]:
    """The counts that one unit of each source adds to the observed cells of each step."""
    spectra = spectra if weights.shape[1] > 1 else spectra.sum(axis=-1, keepdims=True)
    return jnp.tensordot(weights, spectra, (1, -1))


def log_likelihood(counts: Counts, mean: Counts) -> Counts:
    """Poisson, for each cell, less its value where the mean equals the counts."""
    return gain(counts, jnp.maximum(counts, FLOOR), mean)


def gain(
    counts: Float[AnyArray, "*#cell"],
    mean: Float[AnyArray, "*#cell"],
    new_mean: Float[AnyArray, "*#cell"],
) -> Float[Array, "*cell"]:
    """The rise in log likelihood of each cell."""
    return counts * jnp.log(new_mean / mean) - (new_mean - mean)
