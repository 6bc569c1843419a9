"""The ``intensity`` and ``variance`` models, as the tasks see them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxtrans.audio.chunks import chunks, spread
from jaxtrans.audio.loudness import Analyser, to_magnitudes
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.resynthesis import resynthesise
from jaxtrans.core.note import Note
from jaxtrans.core.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.core.progress import track
from jaxtrans.core.transcription import Transcription
from jaxtrans.models.factorization import learning
from jaxtrans.models.factorization.decoding import INFERENCES, PRIORS, Decoder
from jaxtrans.models.factorization.likelihoods import Intensity, Variance
from jaxtrans.models.factorization.notes import to_notes
from jaxtrans.models.factorization.parameters import Scene
from jaxtrans.models.factorization.settings import HOP, HOP_S, NUM_LEVELS, Settings
from jaxtrans.models.family import Arrays, Family, Lesson, Options


@dataclass(frozen=True)
class Factorization(Family):
    name: str
    settings: Settings
    learned = ("templates", "excitations", "decay", "rates", "firmness", "softest")
    choices = {"prior": PRIORS, "inference": INFERENCES}

    def transcribe(self, recording: Recording, arrays: Arrays, options: Options) -> Transcription:
        settings, analyse = self.settings, Analyser(recording, HOP)
        frames = analyse.num_frames
        excerpts = [
            analyse(chunk)
            for chunk in spread(frames, settings.chunk_frames, settings.adaptation_chunks)
        ]
        decoder = Decoder.build(settings, arrays, options.prior or PRIORS[0])
        decoder = decoder.adapted(excerpts, options.inference or INFERENCES[0], options.seed)
        roll, sounding = (
            np.zeros((frames, NUM_KEYS), np.uint8),
            np.zeros((frames, NUM_KEYS), np.float16),
        )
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


INTENSITY = Factorization(
    "intensity", Settings(Intensity(), floor=0.1, weight=0.27, template_shape=10)
)
VARIANCE = Factorization("variance", Settings(Variance(), floor=3.0, weight=0.3, template_shape=30))
