"""A model from labelled audio: templates, the excitation map, decay and switching rates."""

from collections.abc import Iterable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.audio.loudness import COMPRESSION, Analyser
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import HIGHEST_KEY, LOWEST_KEY, NUM_KEYS
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.core.runtime.progress import track
from jaxtrans.models.factorization import constants, problems
from jaxtrans.models.factorization.constants import HOP, HOP_S, NUM_LEVELS, TIMBRE_AGES_S
from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.decoding import fit_templates
from jaxtrans.models.factorization.likelihoods import Likelihood, free_excitations
from jaxtrans.models.factorization.model import Model
from jaxtrans.models.factorization.problems import Keyboard, Nuisance, RollProblem
from jaxtrans.models.factorization.roll import search
from jaxtrans.models.factorization.roll.em import map_step
from jaxtrans.models.factorization.settings import TemplateAdaptation
from jaxtrans.models.family import TrainingExample
from jaxtrans.priors.gamma import Gamma
from jaxtrans.priors.roll import estimate_rates
from jaxtrans.priors.templates import fill_unheard

_ROUNDS, _FREE_ITERATIONS = 4, 8
_TEMPLATE_CONCENTRATION = 1.3  # the examples outweigh the templates from which learning starts
_MAP_CONCENTRATION = 200.0
_DECAY_PAIRS = 30  # the weight of the former decay, in pairs of frames
_STEADY = 0.3  # a larger change of log amplitude in one frame is a new stroke or a damper
# The very instrument needs less adapting than ours, and raises fewer ghosts.
_OWN_INSTRUMENT = {"firmness": np.array([4.0]), "softest": np.array([1.4])}


def learn(model: Model, examples: Iterable[TrainingExample]) -> Model:
    spectra, rolls, timbres, trusted, pieces = [], [], [], [], []
    for recording, notes, velocities in examples:
        spectrogram = Analyser(recording, HOP).whole()
        roll = to_roll(Transcription(notes), len(spectrogram))
        used = roll.any(axis=1)
        spectra.append(spectrogram[used])
        rolls.append(roll[used])
        timbres.append(timbres_in_use(notes, len(roll))[used])
        trusted.append(np.full(used.sum(), velocities))
        pieces += [roll > 0] if len(notes) > 1 else []
    magnitudes = jnp.maximum(np.concatenate(spectra), model.floor)
    roll, known = np.concatenate(rolls), np.concatenate(trusted)
    fitted, free = _fit_templates(model, np.concatenate(timbres), magnitudes)
    totals, given = search.divide(free, Data(magnitudes), NUM_KEYS, problems.floor_mean(model))
    given, before = Nuisance(*(each[known] for each in given)), model.to_arrays()
    arrays = {
        "templates": fill_unheard(
            np.asarray(fitted.templates), np.asarray(roll.any(axis=0)), before["templates"]
        ),
        "excitations": _fit_map(fitted, roll[known], given, magnitudes[known]),
        "decay": _fit_decay(model, np.asarray(totals) * (roll > 0)),
        "rates": estimate_rates(pieces, before["rates"]),
    }
    return model.with_arrays(arrays | _OWN_INSTRUMENT)


def to_roll(score: Transcription, frames: int) -> Int[np.ndarray, "frame key"]:
    """The state of each key: zero, or its velocity in ``NUM_LEVELS`` even steps."""
    velocities = replace(score, duration_s=frames * HOP_S).piano_roll(hop_s=HOP_S)
    on_keys = velocities[:frames, LOWEST_KEY : HIGHEST_KEY + 1].astype(np.int32)
    return -(-on_keys * NUM_LEVELS // 127)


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
    model: Model, in_use: Bool[np.ndarray, "frame key timbre"], magnitudes: Array
) -> tuple[Model, Float[Array, "frame source_or_band"]]:
    """EM with the labels saying which sources sound. Also returns the free excitations."""
    likelihood, floor = model.observation, problems.floor_mean(model)
    sounding = in_use.reshape(len(in_use), -1).astype(np.float32)
    active = np.pad(sounding, ((0, 0), (0, constants.NUM_NOISE_BANDS)), constant_values=1)
    model = model.replace(template_concentration=_TEMPLATE_CONCENTRATION)
    settings = TemplateAdaptation(steps=2 * likelihood.power**2)  # EM is slower for variance
    for _ in track(range(_ROUNDS), "Learning"):
        sources = problems.with_noise_bands(Keyboard.of(model).sources)
        free = free_excitations(likelihood, sources, active, floor, magnitudes, _FREE_ITERATIONS)
        notes, noise = np.split(np.asarray(free), [-constants.NUM_NOISE_BANDS], axis=1)
        data = Data(magnitudes, in_use * notes.clip(floor).reshape(in_use.shape), noise=noise)
        sources = fit_templates(model, data, jax.random.key(0), settings)
        model = model.replace(templates=problems.key_templates(model, sources))
    return model, free


def _fit_map(
    model: Model, roll: np.ndarray, given: Nuisance, magnitudes: Array
) -> Float[np.ndarray, "key level"]:
    """EM from the model's map, on which the prior is centred too."""
    keyboard, sign = Keyboard.of(model.replace(likelihood_weight=1.0)), model.observation.sign
    prior = Gamma(_MAP_CONCENTRATION, (_MAP_CONCENTRATION - sign) / keyboard.excitation_map**sign)
    for _ in range(_ROUNDS if len(roll) else 0):
        rest = keyboard, problems.roll_prior(model), given, magnitudes
        keyboard = keyboard._replace(excitation_map=_map_step(model.observation, rest, prior, roll))
    return np.sort(keyboard.excitation_map, axis=1)


@precise("likelihood")
def _map_step(likelihood: Likelihood, rest: tuple, prior: Gamma, roll: Array) -> Array:
    return map_step(RollProblem(likelihood, *rest), prior, roll)


def _fit_decay(model: Model, excitations: Float[np.ndarray, "frame key"]) -> np.ndarray:
    """The geometric mean of each key's fall from frame to frame, leaving out new strokes."""
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.diff(np.log(excitations), axis=0)
    steady = np.abs(steps) < _STEADY * model.observation.power * COMPRESSION
    total = np.where(steady, steps, 0).sum(axis=0) + _DECAY_PAIRS * np.log(model.decay)
    return np.exp(total / (steady.sum(axis=0) + _DECAY_PAIRS))
