"""The ``eigen`` model, as the tasks see it."""

from collections.abc import Iterable, Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxtrans.audio.chunks import Chunk
from jaxtrans.audio.loudness import Analyser, observed_frames, to_magnitudes
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.resynthesis import resynthesise
from jaxtrans.audio.spectrogram import NUM_BINS
from jaxtrans.core.music.instruments import known_part
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.core.runtime.progress import track
from jaxtrans.models.eigen.attribution import by_key, note_spectra
from jaxtrans.models.eigen.bank import HOP, HOP_S, PITCHES
from jaxtrans.models.eigen.data import Data, Frames
from jaxtrans.models.eigen.decoding import decode, fit_activations, fit_timbres
from jaxtrans.models.eigen.model import PRIORS, Model, ensemble, note_reader
from jaxtrans.models.eigen.notes import overlapping_chunks
from jaxtrans.models.family import Family, Options, TrainingExample
from jaxtrans.models.program import Program
from jaxtrans.priors.templates import fill_unheard, normalised

_REACH = 7  # semitones past the notes heard that a learned instrument is taken to play
_NOTE_COUNTS = 1000.0  # in a frame, at full velocity


class Eigen(Family):
    name = "eigen"
    choices = {"prior": PRIORS}
    finds_parts = True

    def default_model(self) -> Model:
        return Model()

    def configure(self, model: Model, options: Options) -> Model:
        """The parts are counted afterwards if they are ``auto``."""
        parts = model.parts if options.parts in ((), ("auto",)) else options.parts
        return model.replace(parts=parts, prior=options.prior or model.prior)

    def transcribe(self, recording: Recording, model: Model, options: Options) -> Transcription:
        """Audio too long for the excerpts to cover takes ``decode``'s steps a chunk at a time."""
        analyse, key = Analyser(recording, HOP), jax.random.key(options.seed)
        if analyse.num_frames <= model.search.num_frames:
            data = Data.read(recording)
            return model.notes(decode(model, data, key=key), data)

        def observed(chunk: Chunk) -> np.ndarray:
            return observed_frames(recording, chunk, HOP)[:, None]

        def read(chunk: Chunk) -> Frames:
            return np.asarray(analyse(chunk)) * (seen := observed(chunk)), seen

        sample, fitted = fit_timbres(model, read, analyse.num_frames, key)
        pieces = overlapping_chunks(analyse.num_frames)
        found = fit_activations(model, fitted.templates, map(read, track(pieces, "Transcribing")))
        reader = note_reader(model, sample, fitted.templates, fitted.activations)
        notes = list(reader(pieces, zip(found, map(observed, pieces), strict=True)))
        return Transcription(notes, tuning_cents=recording.tuning_cents)

    def learn(self, examples: Iterable[TrainingExample], model: Model) -> Model:
        """One more instrument, which is also its own eigeninstrument."""
        bank = model.bank
        generic, totals = bank.spectra(bank.first_weights([""])), np.zeros((NUM_KEYS, NUM_BINS))
        for recording, notes, _ in examples:
            analyse, parts, spectra = Analyser(recording, HOP), np.zeros(len(notes), int), generic
            for _ in range(3):
                counts = by_key(notes, parts, note_spectra(analyse, notes, parts, spectra), 1)
                spectra = normalised(counts + generic)
            totals += counts[0] + generic[0] * np.isin(PITCHES, [n.pitch for n in notes])[:, None]
        heard = totals.sum(axis=1) > 0
        return model.replace(
            learned_templates=fill_unheard(normalised(totals + generic[0]), heard, generic[0]),
            learned_compass=(PITCHES[heard][[0, -1]] + [-_REACH, _REACH]).tolist(),
        )

    def program(self, recording: Recording, notes: Sequence[Note], model: Model) -> Program:
        """It has no discrete variables. The notes count the parts, if the model has only one."""
        if model.parts == ("",):
            model = model.replace(parts=len({note.instrument for note in notes}))
        data = Data.read(recording)
        arguments = {"model": model, "totals": data.counts.sum(axis=1), "observed": data.observed}
        return Program(ensemble, arguments, {"counts": data.counts})

    def synth(self, score: Transcription, model: Model, seed: int) -> Float[np.ndarray, " sample"]:
        """Each note holds the spectrum of its instrument, or the average one."""
        bank, names = model.bank, sorted({note.instrument for note in score} | {""})
        spectra = bank.spectra(bank.first_weights([known_part(name) for name in names]))
        counts = np.zeros((int(score.duration_s / HOP_S) + 2, NUM_BINS), np.float32)
        for note in score:
            start, stop = (max(0, round(t / HOP_S)) for t in (note.onset_s, note.offset_s))
            spectrum = spectra[names.index(note.instrument), note.pitch - LOWEST_KEY]
            counts[start : max(stop, start + 1)] += _NOTE_COUNTS * note.velocity / 127 * spectrum
        return resynthesise(np.random.default_rng(seed), to_magnitudes(counts), HOP)


EIGEN = Eigen()
