"""The ``gabor`` model, as the tasks see it."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxtrans.audio.recording import Recording
from jaxtrans.core.errors import JaxtransError, warn
from jaxtrans.core.music.note import Note
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.core.runtime.progress import track
from jaxtrans.models.family import Family, Options, on_keyboard
from jaxtrans.models.gabor import synthesis
from jaxtrans.models.gabor.data import Data
from jaxtrans.models.gabor.decode.notes import notes_of_chord, notes_of_segments
from jaxtrans.models.gabor.decode.search import sample_chord, sample_segments
from jaxtrans.models.gabor.decode.segments import SegmentedAudio
from jaxtrans.models.gabor.decode.summary import chains_disagree, posterior, summarise
from jaxtrans.models.gabor.hyperparameters import PRIORS
from jaxtrans.models.gabor.likelihood.atoms import HOP
from jaxtrans.models.gabor.likelihood.bands import RATE_HZ
from jaxtrans.models.gabor.model import Model
from jaxtrans.models.gabor.sampling.target import observations
from jaxtrans.models.gabor.tones import TIMBRE
from jaxtrans.models.program import Program

_SHORT_HOPS, _LONGEST_HOPS = 10, 40  # a chord's amplitudes come in one of these two lengths


class Gabor(Family):
    name = "gabor"
    choices = {"prior": tuple(PRIORS)}

    def default_model(self) -> Model:
        return Model()

    def configure(self, model: Model, options: Options) -> Model:
        return model.with_prior(str(options.prior or "envelope"))

    def chord(self, recording: Recording, model: Model, num_draws: int, seed: int) -> Transcription:
        """The whole recording as one segment."""
        if recording.duration_s * RATE_HZ > _LONGEST_HOPS * HOP + 1:
            raise JaxtransError(
                f"{recording.duration_s:.1f} s is too long for one chord, which lasts up to "
                f"{_LONGEST_HOPS * HOP / RATE_HZ:.1f} s; choose one with --start-s and --end-s, "
                "or use transcribe --model gabor"
            )
        data, search = _whole(recording, model), model.search.for_chord(num_draws)
        searching = model.for_kernels().replace(search=search)
        draws = jax.device_get(
            sample_chord(searching, observations(model, data), jax.random.key(seed))
        )
        hops = _SHORT_HOPS if len(data.audio) <= _SHORT_HOPS * HOP + 1 else _LONGEST_HOPS
        chord = summarise(model, data, draws, hops + 1)
        arrays = posterior(model, draws, chord) | {
            "amplitudes": chord.amplitudes,
            "audio": chord.sounds.astype(np.float32),
            "residual": (data.audio - chord.sounds.sum(axis=0)).astype(np.float32),
            "rate_hz": np.array(RATE_HZ),
        }
        if chains_disagree(arrays):
            doubt = "the chains disagree, so the chord is in doubt; see each note's confidence"
            warn(f"{recording.name}: {doubt}", stacklevel=3)
        notes = list(notes_of_chord(chord, data.tuning, recording.level, (0, recording.duration_s)))
        return Transcription(notes, tuning_cents=recording.tuning_cents, posterior=arrays)

    def transcribe(self, recording: Recording, model: Model, options: Options) -> Transcription:
        """``decode`` and ``notes``, a few segments at a time."""
        rules = model.segmentation
        piece = SegmentedAudio.streamed(rules, recording)
        segments = piece.segments(rules, track(list(piece.spans(rules)), "Transcribing"))
        sampled = sample_segments(model, segments, jax.random.key(options.seed))
        notes = notes_of_segments(model, sampled)
        return Transcription(notes, tuning_cents=recording.tuning_cents)

    def program(self, recording: Recording, notes: Sequence[Note], model: Model) -> Program:
        from jaxtrans.models.gabor.program import chord

        data, keys = _whole(recording, model), sorted({note.pitch for note in notes})
        pitches = np.array(keys) + data.tuning
        model = model.replace(
            places=len(keys),
            fewest_notes=min(model.fewest_notes, len(keys)),
            most_notes=max(model.most_notes, len(keys)),
            lowest_pitch=min(model.lowest_pitch, pitches[0] - 1),
            highest_pitch=max(model.highest_pitch, pitches[-1] + 1),
        )
        given = {"count": np.array(len(keys)), "partials": np.full(len(keys), model.most_partials)}
        guess = {
            "pitch": pitches,
            "timbre": np.zeros((len(keys), len(TIMBRE))),
            "stiffness": np.zeros(len(keys)),
            "detuning": np.zeros((len(keys), model.most_partials)),
            "noise": np.exp(model.log_noise[0]),
        }
        return Program(
            chord, {"model": model, "data": data}, {"audio": model.observation(data)}, given, guess
        )

    def draw_notes(self, model: Model, duration_s: float, seed: int) -> Sequence[Note]:
        return on_keyboard(synthesis.draw_chords(model, duration_s, seed))

    def synth(self, score: Transcription, model: Model, seed: int) -> Float[np.ndarray, " sample"]:
        return synthesis.play(model, score.notes, score.duration_s, seed)


def _whole(recording: Recording, model: Model) -> Data:
    return Data.read(recording, fade=model.segmentation.fade, blur=model.segmentation.blur)


GABOR = Gabor()
