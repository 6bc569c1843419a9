"""A profile from labelled audio: templates, the excitation map, decay and switching rates."""

from collections.abc import Iterable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.audio.chunks import chunks
from jaxtrans.core.pitch import HIGHEST_KEY, LOWEST_KEY
from jaxtrans.core.progress import track
from jaxtrans.core.transcription import Transcription
from jaxtrans.models.factorization import em
from jaxtrans.models.factorization.decoding import hyperparameters, with_noise_bands
from jaxtrans.models.factorization.likelihoods import Gamma
from jaxtrans.models.factorization.parameters import Keyboard
from jaxtrans.models.factorization.settings import HOP_S, NUM_LEVELS, NUM_NOISE_BANDS, Analyser, Settings, num_frames
from jaxtrans.models.family import Arrays, Lesson
from jaxtrans.priors.roll import estimate_rates
from jaxtrans.priors.templates import fill_unheard, normalised

_ROUNDS = 5
_TEMPLATE_SHAPE = 0.3  # the lessons outweigh the shipped templates
_MAP_SHAPE = 200.0
_DECAY_PAIRS = 30  # the worth of the shipped decay, in pairs of frames


def to_roll(score: Transcription, frames: int) -> Int[np.ndarray, "frame key"]:
    """The state of each key: zero, or its velocity in ``NUM_LEVELS`` even steps."""
    velocities = replace(score, duration_s=frames * HOP_S).piano_roll(hop_s=HOP_S)
    return -(-velocities[:frames, LOWEST_KEY : HIGHEST_KEY + 1].astype(np.int32) * NUM_LEVELS // 127)


def learn(settings: Settings, lessons: Iterable[Lesson], arrays: Arrays) -> Arrays:
    spectra, rolls, trusted, pieces = [], [], [], []
    for recording, notes, velocities in lessons:
        roll = to_roll(Transcription(notes), num_frames(recording))
        analyse, used = Analyser(recording, settings), roll.any(axis=1)
        whole = [np.asarray(analyse(chunk))[chunk.own] for chunk in chunks(len(roll), 128)]
        spectra.append(np.concatenate(whole)[used])
        rolls.append(roll[used])
        trusted.append(np.full(used.sum(), velocities))
        pieces += [roll > 0] if len(notes) > 1 else []
    magnitudes, roll = jnp.maximum(np.concatenate(spectra), settings.floor), np.concatenate(rolls)
    templates, excitations, noise = _fit_templates(settings, arrays["templates"], roll > 0, magnitudes)
    known = np.concatenate(trusted)
    keyboard = Keyboard(jnp.asarray(templates), jnp.asarray(arrays["excitations"]), jnp.float32(1))
    return {
        "templates": fill_unheard(templates, roll.any(axis=0), arrays["templates"]),
        "excitations": _fit_map(settings, keyboard, roll[known], noise[known], magnitudes[known]),
        "decay": _fit_decay(settings, excitations, arrays["decay"]),
        "rates": estimate_rates(pieces, arrays["rates"]),
    }


def _fit_templates(
    settings: Settings, before: np.ndarray, sounding: Bool[np.ndarray, "frame key"], magnitudes: Array
) -> tuple[Float[np.ndarray, "key bin"], Float[np.ndarray, "frame key"], Float[Array, "frame bin"]]:
    """EM with the labels saying which keys sound. Returns templates, excitations and noise."""
    likelihood, keys, templates = settings.likelihood, len(before), before
    active = jnp.pad(sounding.astype(np.float32), ((0, 0), (0, NUM_NOISE_BANDS)), constant_values=1)
    loose = replace(settings, template_shape=_TEMPLATE_SHAPE)
    for _ in track(range(_ROUNDS), "Learning"):
        sources = with_noise_bands(jnp.asarray(templates))
        free = em.free_excitations(likelihood, sources, active, settings.floor_mean, magnitudes, iterations=10)
        excitations = sounding * np.maximum(free[:, :keys], settings.floor_mean)
        hyper = hyperparameters(loose, jnp.asarray(templates), excitations, free[:, keys:])
        templates = normalised(np.asarray(em.fit(likelihood, hyper, magnitudes, 3).templates[:keys]))
    return templates, np.asarray(excitations), free[:, keys:] @ sources[keys:] + settings.floor_mean


def _fit_map(
    settings: Settings, keyboard: Keyboard, roll: np.ndarray, noise: Array, magnitudes: Array
) -> Float[np.ndarray, "key level"]:
    """EM from the map that ``keyboard`` has, on which the prior is centred too."""
    sign = settings.likelihood.sign
    prior = Gamma(jnp.float32(_MAP_SHAPE), (_MAP_SHAPE - sign) / keyboard.excitations**sign)
    for _ in range(_ROUNDS if len(roll) else 0):
        keyboard = em.excitation_map_step(settings.likelihood, keyboard, prior, roll, noise, magnitudes)
    return np.sort(keyboard.excitations, axis=1)


def _fit_decay(
    settings: Settings, excitations: Float[np.ndarray, "frame key"], before: Float[np.ndarray, " key"]
) -> Float[np.ndarray, " key"]:
    """The geometric mean of each key's fall from frame to frame, leaving out new strokes."""
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.diff(np.log(excitations), axis=0)
    steady = np.abs(steps) < 0.3 * settings.likelihood.power
    total = np.where(steady, steps, 0).sum(axis=0) + _DECAY_PAIRS * np.log(before)
    return np.exp(total / (steady.sum(axis=0) + _DECAY_PAIRS))
