"""The ``intensity`` and ``variance`` models, as the tasks see them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Float

from jaxtrans.audio.chunks import Chunk
from jaxtrans.audio.loudness import Analyser, observed_frames, to_magnitudes
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.resynthesis import resynthesise
from jaxtrans.audio.spectrogram import NUM_BINS
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.factorization import constants, decoding, learning, problems
from jaxtrans.models.factorization.constants import HOP, HOP_S, NUM_LEVELS, NUM_NOISE_BANDS
from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.model import Model
from jaxtrans.models.factorization.settings import INFERENCES
from jaxtrans.models.family import Family, Options, TrainingExample
from jaxtrans.models.program import Program

_SYNTH_CONCENTRATION = 400  # of each frame's fall; the model's own coupling would warble


@dataclass(frozen=True)
class Factorization(Family):
    name: str
    choices = {"prior": (), "inference": INFERENCES, "likelihood": (), "samples": ()}

    def default_model(self) -> Model:
        return Model(self.name)

    def configure(self, model: Model, options: Options) -> Model:
        if options.likelihood:
            if self.name != "intensity" or not callable(options.likelihood):
                raise JaxtransError("a likelihood of your own is a function, and needs intensity")
            model = model.replace(likelihood=options.likelihood)
        if options.inference and callable(model.likelihood):
            raise JaxtransError("a likelihood of your own goes with no inference")
        if options.inference:
            model = model.replace(adaptation=model.adaptation.replace(inference=options.inference))
        return model.replace(prior=options.prior) if options.prior else model

    def transcribe(self, recording: Recording, model: Model, options: Options) -> Transcription:
        analyse = Analyser(recording, HOP)
        problems.check_data(model, Data(np.zeros((1, NUM_BINS))))

        def read(chunk: Chunk) -> Data:
            observed = observed_frames(recording, chunk, HOP) if recording.gaps else None
            return Data(np.asarray(analyse(chunk)), observed=observed)

        frames, key = analyse.num_frames, jax.random.key(options.seed)
        latents = decoding.decode_chunks(model, read, frames, key, options.samples)
        times = {"duration_s": recording.duration_s, "tuning_cents": recording.tuning_cents}
        found = model.notes(latents, Data(np.zeros((frames, 0)), **times))
        return decoding.with_samples(model, found, latents) if options.samples else found

    def learn(self, examples: Iterable[TrainingExample], model: Model) -> Model:
        return learning.learn(_on_the_grid(model), examples)

    def program(self, recording: Recording, notes: Sequence[Note], model: Model) -> Program:
        """``factorization``, with a source for each template of the keys that sound."""
        from jaxtrans.models.factorization.programs import factorization

        counts = Analyser(recording, HOP).whole()
        keys = np.unique([note.pitch - LOWEST_KEY for note in notes])
        arrays = ("templates", "excitation_map", "decay")
        of_keys = {name: getattr(_on_the_grid(model), name)[keys] for name in arrays}
        model = model.replace(**of_keys, roll_prior=None)
        in_use = learning.timbres_in_use(notes, len(counts))[:, keys]
        excitations = in_use * model.excitation_map[:, NUM_LEVELS // 2, None]
        data = Data(counts, excitations, noise=np.zeros((len(counts), NUM_NOISE_BANDS)))
        likelihood, priors, magnitudes, _ = problems.factor_problem(model, data)
        arguments = {"likelihood": likelihood, "priors": priors}
        guess = {"templates": priors.templates, "excitations": priors.excitations}
        return Program(factorization, arguments, {"magnitudes": magnitudes}, guess=guess)

    def draw_notes(self, model: Model, duration_s: float, seed: int) -> Sequence[Note]:
        """Under ``decay``, since a level drawn afresh in each frame would be all strokes."""
        from jaxtrans.priors.markov_roll import MarkovRoll

        frames = int(np.ceil(duration_s / HOP_S))
        prior = problems.roll_prior(model.replace(prior="decay", roll_prior=model.roll_prior))
        roll = MarkovRoll(*prior, frames).sample(jax.random.key(seed))
        unheard = Data(np.zeros((frames, 1), np.float32), duration_s=duration_s)
        return [replace(note, confidence=1.0) for note in model.notes({"roll": roll}, unheard)]

    def synth(self, score: Transcription, model: Model, seed: int) -> Float[np.ndarray, " sample"]:
        """Each note starts at its excitation in the map, and falls along a drawn gamma chain."""
        rng, arrays = np.random.default_rng(seed), _on_the_grid(model).to_arrays()
        excitations = np.zeros((int(score.duration_s / HOP_S) + 2, NUM_KEYS), np.float32)
        for note in score:
            key, start = note.pitch - LOWEST_KEY, max(0, round(note.onset_s / HOP_S))
            count = max(1, round(note.offset_s / HOP_S) - start)
            wobble = rng.gamma(_SYNTH_CONCENTRATION, 1 / _SYNTH_CONCENTRATION, count)
            first = arrays["excitations"][key, (note.velocity * NUM_LEVELS - 1) // 127]
            excitations[start : start + count, key] = first * np.cumprod(model.decay[key] * wobble)
        in_use = learning.timbres_in_use(score, len(excitations))
        blend = in_use / np.maximum(in_use.sum(axis=2, keepdims=True, dtype=np.float32), 1)
        mean = np.tensordot(excitations[:, :, None] * blend, arrays["templates"])
        return resynthesise(rng, to_magnitudes(mean ** (1 / model.observation.power)), HOP)


def _on_the_grid(model: Model) -> Model:
    """Labelled notes are laid on the shipped keys, timbres and levels, so the model needs those."""
    wanted = (NUM_KEYS, len(constants.TIMBRE_AGES_S), NUM_BINS), (NUM_KEYS, NUM_LEVELS), LOWEST_KEY
    if (model.templates.shape, model.excitation_map.shape, model.lowest_pitch) != wanted:
        raise JaxtransError(
            "this needs templates of shape {}, an excitation_map of shape {} and a lowest_pitch "
            "of {}".format(*wanted)
        )
    return model


INTENSITY, VARIANCE = Factorization("intensity"), Factorization("variance")
