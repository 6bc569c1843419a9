"""The ``intensity`` and ``variance`` models, as the tasks see them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxtrans.audio.chunks import chunks, spread
from jaxtrans.audio.loudness import Analyser, to_magnitudes
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.resynthesis import resynthesise
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.note import Note
from jaxtrans.core.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.core.progress import track
from jaxtrans.core.transcription import Transcription
from jaxtrans.models.factorization import learning
from jaxtrans.models.factorization.decoding import INFERENCES, PRIORS, Decoder, hyperparameters
from jaxtrans.models.factorization.likelihoods import Custom, Intensity, Variance
from jaxtrans.models.factorization.notes import to_notes
from jaxtrans.models.factorization.parameters import Scene
from jaxtrans.models.factorization.settings import HOP, HOP_S, NUM_LEVELS, NUM_NOISE_BANDS, Settings
from jaxtrans.models.family import Arrays, Family, Lesson, Options
from jaxtrans.models.program import Program
from jaxtrans.priors.keys import KeyPrior


@dataclass(frozen=True)
class Factorization(Family):
    name: str
    settings: Settings
    learned = ("templates", "excitations", "decay", "rates", "firmness", "softest")
    choices = {"prior": PRIORS, "inference": INFERENCES, "likelihood": ()}

    def check(self, options: Options) -> None:
        if options.likelihood and (self.settings.likelihood != Intensity() or options.inference):
            raise JaxtransError(
                "a likelihood of your own goes with intensity, and with no inference"
            )
        super().check(replace(options, prior=None) if callable(_prior(options)) else options)

    def transcribe(self, recording: Recording, arrays: Arrays, options: Options) -> Transcription:
        settings, analyse = self.settings, Analyser(recording, HOP)
        if options.likelihood:
            settings = replace(settings, likelihood=Custom(options.likelihood), adaptations=0)
        frames = analyse.num_frames
        excerpts = [
            analyse(chunk)
            for chunk in spread(frames, settings.chunk_frames, settings.adaptation_chunks)
        ]
        decoder = Decoder.build(settings, arrays, _prior(options))
        decoder = decoder.adapted(excerpts, options.inference or INFERENCES[0], options.seed)
        roll = np.zeros((frames, NUM_KEYS), np.uint8)
        sounding = np.zeros((frames, NUM_KEYS), np.float16)
        pieces = chunks(frames, settings.chunk_frames, settings.margin_frames)
        every = decoder(map(analyse, pieces))
        for chunk, decoded in zip(track(pieces, "Transcribing"), every, strict=True):
            roll[chunk.first : chunk.last] = np.asarray(decoded.roll)[chunk.own]
            sounding[chunk.first : chunk.last] = np.asarray(decoded.sounding)[chunk.own]
        posterior = {"hop_s": np.array(HOP_S), "roll": roll, "sounding": sounding}
        return Transcription(
            list(to_notes(roll, sounding, recording.duration_s, decoder.reading)),
            tuning_cents=recording.tuning_cents,
            posterior=posterior | {"templates": np.asarray(decoder.keyboard.templates)},
        )

    def learn(self, lessons: Iterable[Lesson], arrays: Arrays) -> Arrays:
        return learning.learn(self.settings, lessons, arrays)

    def program(self, recording: Recording, notes: Sequence[Note], arrays: Arrays) -> Program:
        """``factorization``, with a source for each template of the keys that sound."""
        from jaxtrans.models.factorization.model import factorization

        counts = np.maximum(Analyser(recording, HOP).whole(), self.settings.floor)
        keys = np.unique([note.pitch - LOWEST_KEY for note in notes])
        in_use = learning.timbres_in_use(notes, len(counts))[:, keys]
        excitations = in_use * arrays["excitations"][keys, NUM_LEVELS // 2, None]
        hyper = hyperparameters(
            self.settings,
            arrays["templates"][keys].reshape(-1, counts.shape[1]),
            excitations.reshape(len(counts), -1),
            jnp.zeros((len(counts), NUM_NOISE_BANDS)),
        )
        arguments = {"likelihood": self.settings.likelihood, "hyper": hyper}
        guess = {"templates": hyper.templates, "excitations": hyper.excitations}
        return Program(factorization, arguments, {"magnitudes": counts}, guess=guess)

    def draw_notes(self, arrays: Arrays, duration_s: float, seed: int) -> Sequence[Note]:
        import numpyro

        from jaxtrans.models.factorization.model import piano_roll

        decoder = Decoder.build(self.settings, arrays, "decay")
        frames, (keys, timbres, bins) = int(np.ceil(duration_s / HOP_S)), arrays["templates"].shape
        scene = Scene(jnp.ones((frames, bins)), jnp.ones((frames, keys, timbres)))
        program = numpyro.handlers.trace(numpyro.handlers.seed(piano_roll, seed))
        sites = program.get_trace(
            self.settings.likelihood, decoder.keyboard, decoder.prior, scene, scene.noise
        )
        roll = np.asarray(sites["roll"]["value"])
        return list(to_notes(roll, np.ones(roll.shape), duration_s, decoder.reading))

    def synth(
        self, score: Transcription, arrays: Arrays, seed: int
    ) -> Float[np.ndarray, " sample"]:
        """Each note starts at its excitation in the map, and falls along a drawn gamma chain."""
        rng, power = np.random.default_rng(seed), self.settings.likelihood.power
        excitations = np.zeros((int(score.duration_s / HOP_S) + 2, NUM_KEYS), np.float32)
        for note in score:
            key, start = note.pitch - LOWEST_KEY, max(0, round(note.onset_s / HOP_S))
            count = max(1, round(note.offset_s / HOP_S) - start)
            falls = arrays["decay"][key] * rng.gamma(400, 1 / 400, count)
            level = (note.velocity * NUM_LEVELS - 1) // 127
            excitations[start : start + count, key] = (
                arrays["excitations"][key, level] * falls.cumprod()
            )
        in_use = learning.timbres_in_use(score, len(excitations))
        blend = in_use / np.maximum(in_use.sum(axis=2, keepdims=True, dtype=np.float32), 1)
        mean = np.tensordot(excitations[:, :, None] * blend, arrays["templates"])
        return resynthesise(rng, to_magnitudes(mean ** (1 / power)), HOP)


def _prior(options: Options) -> str | Callable:
    prior = options.prior or PRIORS[0]
    return (
        KeyPrior(prior)
        if isinstance(prior, str) and prior.lower().endswith(("major", "minor"))
        else prior
    )


INTENSITY = Factorization(
    "intensity", Settings(Intensity(), floor=0.1, weight=0.27, template_shape=10)
)
VARIANCE = Factorization("variance", Settings(Variance(), floor=3.0, weight=0.3, template_shape=30))
