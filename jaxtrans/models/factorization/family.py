"""The ``intensity`` and ``variance`` models, as the tasks see them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxtrans.audio.chunks import chunks, spread
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.resynthesis import resynthesise
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.note import Note
from jaxtrans.core.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.core.progress import track
from jaxtrans.core.transcription import Transcription
from jaxtrans.models.factorization import learning
from jaxtrans.models.factorization.decoding import INFERENCES, PRIORS, Decoder
from jaxtrans.models.factorization.likelihoods import Intensity, Variance
from jaxtrans.models.factorization.settings import HOP, HOP_S, NUM_LEVELS, Analyser, Settings, num_frames
from jaxtrans.models.family import Arrays, Lesson, Options

_STROKE_LEVELS = 2  # a sounding key that rises this far within a few frames was struck again
_STROKE_FRAMES = 3


@dataclass(frozen=True)
class Factorization:
    name: str
    settings: Settings
    learned = ("templates", "excitations", "decay", "rates")

    def check(self, options: Options) -> None:
        options.refuse(self.name, "samples", "bends")
        for name, choices in (("prior", PRIORS), ("inference", INFERENCES)):
            if (choice := getattr(options, name)) not in (None, *choices):
                raise JaxtransError(f"there is no {name} {choice!r}; choose from {', '.join(choices)}")

    def transcribe(self, recording: Recording, arrays: Arrays, options: Options) -> Transcription:
        settings, frames = self.settings, num_frames(recording)
        analyse = Analyser(recording, settings)
        excerpts = [analyse(chunk) for chunk in spread(frames, settings.chunk_frames, settings.adaptation_chunks)]
        decoder = Decoder.build(settings, arrays, options.prior or PRIORS[0])
        decoder = decoder.adapted(excerpts, options.inference or INFERENCES[0], options.seed)
        roll, sounding = np.zeros((frames, NUM_KEYS), np.uint8), np.zeros((frames, NUM_KEYS), np.float16)
        for chunk in track(chunks(frames, settings.chunk_frames, settings.margin_frames), "Transcribing"):
            decoded = decoder(analyse(chunk))
            roll[chunk.first : chunk.last] = np.asarray(decoded.roll)[chunk.own]
            sounding[chunk.first : chunk.last] = np.asarray(decoded.sounding)[chunk.own]
        posterior = {"hop_s": np.array(HOP_S), "roll": roll, "sounding": sounding}
        return Transcription(
            list(to_notes(roll, sounding, recording.duration_s)),
            tuning_cents=recording.tuning_cents,
            posterior=posterior | {"templates": np.asarray(decoder.keyboard.templates)},
        )

    def learn(self, lessons: Iterable[Lesson], arrays: Arrays) -> Arrays:
        return learning.learn(self.settings, lessons, arrays)

    def draw_notes(self, arrays: Arrays, duration_s: float, seed: int) -> Sequence[Note]:
        import numpyro

        from jaxtrans.models.factorization.model import piano_roll

        decoder = Decoder.build(self.settings, arrays, "decay")
        noise = jnp.ones((int(np.ceil(duration_s / HOP_S)), arrays["templates"].shape[1]))
        program = numpyro.handlers.trace(numpyro.handlers.seed(piano_roll, seed))
        sites = program.get_trace(self.settings.likelihood, decoder.keyboard, decoder.prior, noise, noise)
        roll = np.asarray(sites["roll"]["value"])
        return list(to_notes(roll, np.ones(roll.shape), duration_s))

    def synth(self, score: Transcription, arrays: Arrays, seed: int) -> Float[np.ndarray, " sample"]:
        """Each note starts at its excitation in the map, and falls along a drawn gamma chain."""
        rng, power = np.random.default_rng(seed), self.settings.likelihood.power
        excitations = np.zeros((int(score.duration_s / HOP_S) + 2, NUM_KEYS), np.float32)
        for note in score:
            key, start = note.pitch - LOWEST_KEY, max(0, round(note.onset_s / HOP_S))
            count = max(1, round(note.offset_s / HOP_S) - start)
            falls = arrays["decay"][key] * rng.gamma(400, 1 / 400, count)
            level = (note.velocity * NUM_LEVELS - 1) // 127
            excitations[start : start + count, key] = arrays["excitations"][key, level] * falls.cumprod()
        magnitudes = (excitations @ arrays["templates"]) ** (1 / (power * self.settings.compression))
        return resynthesise(rng, magnitudes, HOP)


def to_notes(
    roll: Int[np.ndarray, "frame key"], sounding: Float[np.ndarray, "frame key"], duration_s: float
) -> Iterator[Note]:
    """A note for each run of a key, cut wherever the key is struck again."""
    for key, row in enumerate(roll.T.astype(int)):
        edges = np.flatnonzero(np.diff(row > 0, prepend=False, append=False))
        for first, last in edges.reshape(-1, 2):
            for start, stop in pairwise([*(first + _strokes(row[first:last])), last]):
                yield Note(
                    start * HOP_S,
                    min(stop * HOP_S, duration_s),
                    LOWEST_KEY + key,
                    round((row[start:stop].max() - 0.5) * 127 / NUM_LEVELS),
                    "piano",
                    float(np.clip(sounding[start:stop, key].mean(dtype=float), 0, 1)),
                )


def _strokes(levels: Int[np.ndarray, " frame"]) -> Int[np.ndarray, " stroke"]:
    strokes = [0]
    for frame in range(_STROKE_FRAMES, len(levels) - 1):
        rise = levels[frame : frame + _STROKE_FRAMES].max() - levels[frame - 1]
        if levels[frame] > levels[frame - 1] and rise >= _STROKE_LEVELS and frame - strokes[-1] > _STROKE_FRAMES:
            strokes.append(frame)
    return np.array(strokes)


INTENSITY = Factorization(
    "intensity", Settings(Intensity(), compression=1.0, scale=100, floor=0.05, weight=0.2, template_shape=10)
)
VARIANCE = Factorization(
    "variance", Settings(Variance(), compression=0.7, scale=100, floor=3.0, weight=0.3, template_shape=30)
)
