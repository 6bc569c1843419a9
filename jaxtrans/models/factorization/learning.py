"""A profile from labelled audio: templates, the excitation map, decay and switching rates."""

from collections.abc import Iterable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.audio.loudness import COMPRESSION, Analyser
from jaxtrans.core.note import Note
from jaxtrans.core.pitch import HIGHEST_KEY, LOWEST_KEY, NUM_KEYS
from jaxtrans.core.progress import track
from jaxtrans.core.transcription import Transcription
from jaxtrans.models.factorization import em
from jaxtrans.models.factorization.decoding import divide, hyperparameters, with_noise_bands
from jaxtrans.models.factorization.likelihoods import Gamma
from jaxtrans.models.factorization.parameters import Keyboard, Scene
from jaxtrans.models.factorization.settings import (
    HOP,
    HOP_S,
    NUM_LEVELS,
    NUM_NOISE_BANDS,
    TIMBRE_AGES_S,
    Settings,
)
from jaxtrans.models.family import Arrays, Lesson
from jaxtrans.priors.roll import estimate_rates
from jaxtrans.priors.templates import fill_unheard, normalised

_ROUNDS = 4
_TEMPLATE_SHAPE = 0.3  # the lessons outweigh the shipped templates
_MAP_SHAPE = 200.0
_DECAY_PAIRS = 30  # the worth of the shipped decay, in pairs of frames


def to_roll(score: Transcription, frames: int) -> Int[np.ndarray, "frame key"]:
    """The state of each key: zero, or its velocity in ``NUM_LEVELS`` even steps."""
    velocities = replace(score, duration_s=frames * HOP_S).piano_roll(hop_s=HOP_S)
    return -(
        -velocities[:frames, LOWEST_KEY : HIGHEST_KEY + 1].astype(np.int32) * NUM_LEVELS // 127
    )


def learn(settings: Settings, lessons: Iterable[Lesson], arrays: Arrays) -> Arrays:
    spectra, rolls, timbres, trusted, pieces = [], [], [], [], []
    for recording, notes, velocities in lessons:
        spectrogram = Analyser(recording, HOP).whole()
        roll = to_roll(Transcription(notes), len(spectrogram))
        used = roll.any(axis=1)
        spectra.append(spectrogram[used])
        rolls.append(roll[used])
        timbres.append(timbres_in_use(notes, len(roll))[used])
        trusted.append(np.full(used.sum(), velocities))
        pieces += [roll > 0] if len(notes) > 1 else []
    magnitudes = jnp.maximum(np.concatenate(spectra), settings.floor)
    roll, known = np.concatenate(rolls), np.concatenate(trusted)
    templates, free = _fit_templates(
        settings, arrays["templates"], np.concatenate(timbres), magnitudes
    )
    totals, scene = divide(free, len(templates), settings.floor_mean)
    keyboard = Keyboard(jnp.asarray(templates), jnp.asarray(arrays["excitations"]), jnp.float32(1))
    scene = Scene(*(each[known] for each in scene))
    return {
        "templates": fill_unheard(templates, roll.max(axis=0) > 0, arrays["templates"]),
        "excitations": _fit_map(settings, keyboard, roll[known], scene, magnitudes[known]),
        "decay": _fit_decay(settings, np.asarray(totals) * (roll > 0), arrays["decay"]),
        "rates": estimate_rates(pieces, arrays["rates"]),
        # The very instrument needs less adapting than ours, and raises fewer ghosts.
        "firmness": np.array([4.0]),
        "softest": np.array([1.4]),
    }


def timbres_in_use(notes: Iterable[Note], frames: int) -> Bool[np.ndarray, "frame key timbre"]:
    in_use = np.zeros((frames, NUM_KEYS, len(TIMBRE_AGES_S)), bool)
    for note in notes:
        for timbre, ages_s in enumerate(TIMBRE_AGES_S):
            start, stop = (
                max(0, round(min(note.onset_s + age, note.offset_s) / HOP_S)) for age in ages_s
            )
            in_use[start:stop, note.pitch - LOWEST_KEY, timbre] = True
    return in_use


def _fit_templates(
    settings: Settings,
    before: np.ndarray,
    in_use: Bool[np.ndarray, "frame key timbre"],
    magnitudes: Array,
) -> tuple[Float[np.ndarray, "key timbre bin"], Float[Array, "frame source_or_band"]]:
    """EM with the labels saying which sources sound. Returns the templates and the excitations."""
    likelihood, templates = settings.likelihood, before.reshape(-1, before.shape[-1])
    sounding = in_use.reshape(len(in_use), -1)
    active = jnp.pad(sounding.astype(np.float32), ((0, 0), (0, NUM_NOISE_BANDS)), constant_values=1)
    loose = replace(settings, template_shape=_TEMPLATE_SHAPE)
    for _ in track(range(_ROUNDS), "Learning"):
        sources = with_noise_bands(jnp.asarray(templates))
        free = em.free_excitations(
            likelihood, sources, active, settings.floor_mean, magnitudes, iterations=8
        )
        excitations = sounding * jnp.maximum(free[:, :-NUM_NOISE_BANDS], settings.floor_mean)
        hyper = hyperparameters(
            loose, jnp.asarray(templates), excitations, free[:, -NUM_NOISE_BANDS:]
        )
        fitted = em.fit(likelihood, hyper, magnitudes, 2 * likelihood.power**2).templates
        templates = normalised(np.asarray(fitted[:-NUM_NOISE_BANDS]))
    return templates.reshape(before.shape), free


def _fit_map(
    settings: Settings, keyboard: Keyboard, roll: np.ndarray, scene: Scene, magnitudes: Array
) -> Float[np.ndarray, "key level"]:
    """EM from the map that ``keyboard`` has, on which the prior is centred too."""
    sign = settings.likelihood.sign
    prior = Gamma(jnp.float32(_MAP_SHAPE), (_MAP_SHAPE - sign) / keyboard.excitations**sign)
    for _ in range(_ROUNDS if len(roll) else 0):
        keyboard = em.excitation_map_step(
            settings.likelihood, keyboard, prior, roll, scene, magnitudes
        )
    return np.sort(keyboard.excitations, axis=1)


def _fit_decay(
    settings: Settings,
    excitations: Float[np.ndarray, "frame key"],
    before: Float[np.ndarray, " key"],
) -> Float[np.ndarray, " key"]:
    """The geometric mean of each key's fall from frame to frame, leaving out new strokes."""
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.diff(np.log(excitations), axis=0)
    steady = np.abs(steps) < 0.3 * settings.likelihood.power * COMPRESSION
    total = np.where(steady, steps, 0).sum(axis=0) + _DECAY_PAIRS * np.log(before)
    return np.exp(total / (steady.sum(axis=0) + _DECAY_PAIRS))
