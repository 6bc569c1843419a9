"""Chords and their sound, drawn from the model."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.audio.spectrogram import RATE_HZ as SYNTH_RATE_HZ
from jaxtrans.core.music.note import Note
from jaxtrans.models.gabor.model import Model
from jaxtrans.models.gabor.tones import TIMBRE, partials_of, tones_from
from jaxtrans.priors.draws import pick

_CHORD_S = 1.0  # how long each chord of a piece from the prior lasts
_HANN_WIDTH = 0.36  # half the line's width at half its height, in cycles a hop
_VIBRATO_RATE_HZ = 5.5  # a player's usual one; the model says only how far a partial swings
_EDGE_S = 0.01  # a note fades in and out over this, so that it does not click
_VELOCITIES = (50, 110)  # of a piece from the prior


def draw_chords(model: Model, duration_s: float, seed: int) -> list[Note]:
    """One chord from the prior after another."""
    onsets = np.arange(0, duration_s, _CHORD_S)
    alive, pitch = jax.device_get(
        _draw_chords(model, jax.random.split(jax.random.key(seed), len(onsets)))
    )
    velocities = np.random.default_rng(seed).integers(*_VELOCITIES, pitch.shape)
    chosen = {
        (chord, round(pitch[chord, n])): velocities[chord, n] for chord, n in np.argwhere(alive)
    }
    return [
        Note(onsets[chord], min(onsets[chord] + _CHORD_S, duration_s), key, velocity)
        for (chord, key), velocity in chosen.items()
    ]


@jax.jit
def _draw_chords(model: Model, keys: Array) -> tuple[Array, Array]:
    def one(key: Array) -> tuple[Array, Array]:
        count_key, pitch_key = jax.random.split(key)
        count = pick(jnp.exp(model.log_notes()), jax.random.uniform(count_key))
        alive = jnp.arange(model.places) < count
        return alive, model.pitch_prior(0.0).draw(pitch_key, alive)

    return jax.vmap(one)(keys)


def play(
    model: Model, notes: Sequence[Note], duration_s: float, seed: int
) -> Float[np.ndarray, " sample"]:
    """Eq. 3 at the analysis rate. Each note draws a timbre, and its velocity sets its power."""
    rng, audio = np.random.default_rng(seed), np.zeros(round(duration_s * SYNTH_RATE_HZ))
    chances = np.exp(np.asarray(jax.jit(Model.log_partials)(model), float))
    sites = {
        "pitch": np.array([note.pitch + note.cents / 100 for note in notes]),
        "partials": rng.choice(len(chances), len(notes), p=chances / chances.sum()),
        "timbre": rng.normal(size=(len(notes), len(TIMBRE))),
        "stiffness": rng.normal(size=len(notes)),
        "detuning": rng.normal(size=(len(notes), model.most_partials)),
    }
    partials = jax.device_get(jax.jit(partials_of)(model, tones_from(model, sites)))
    for note, hz, power, width_hz, vibrato_hz in zip(notes, *partials, strict=True):
        start, stop = (max(0, round(t * SYNTH_RATE_HZ)) for t in (note.onset_s, note.offset_s))
        time = np.arange(len(audio[start:stop])) / SYNTH_RATE_HZ
        gate = np.minimum(1, np.minimum(time, time[::-1]) / _EDGE_S) * (note.velocity / 127) ** 2
        swing = np.sin(2 * np.pi * _VIBRATO_RATE_HZ * time) / (2 * np.pi * _VIBRATO_RATE_HZ)
        for index in np.flatnonzero(power):
            amplitude = _wandering(rng, time * width_hz[index] / _HANN_WIDTH)
            turns = hz[index] * time + vibrato_hz[index] * swing
            wave = (amplitude * np.exp(2j * np.pi * turns)).real
            audio[start:stop] += gate * np.sqrt(power[index] / power.sum()) * wave
    return audio


def _wandering(rng: np.random.Generator, hops: Float[np.ndarray, " sample"]) -> np.ndarray:
    """Half-overlapping Hann atoms with complex normal amplitudes, at times counted in hops."""
    atom, phase = hops.astype(int), hops % 1
    amplitudes = rng.normal(size=(atom.max(initial=0) + 2, 2)) @ [1, 1j]
    rising = np.sin(np.pi / 2 * phase) ** 2
    return amplitudes[atom] * (1 - rising) + amplitudes[atom + 1] * rising
