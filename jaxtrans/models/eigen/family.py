"""The ``eigen`` model, as the tasks see it."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.loudness import Analyser, to_magnitudes
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.resynthesis import resynthesise
from jaxtrans.audio.spectrogram import NUM_BINS
from jaxtrans.core.instruments import known_part, numbered
from jaxtrans.core.note import Note
from jaxtrans.core.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.core.transcription import Transcription
from jaxtrans.models.eigen.attribution import by_key, note_spectra
from jaxtrans.models.eigen.bank import HOP, HOP_S, PITCHES, Bank
from jaxtrans.models.eigen.decoding import decode, fit_timbres
from jaxtrans.models.family import Arrays, Family, Lesson, Options
from jaxtrans.models.program import Program
from jaxtrans.priors.templates import fill_unheard, normalised

_REACH = 7  # semitones past the notes heard that a learned instrument is taken to play
_NOTE_COUNTS = 1000.0  # in a frame, at full velocity


class Eigen(Family):
    name = "eigen"
    learned = ("templates", "compass")
    defaults = {"templates": np.ones((NUM_KEYS, NUM_BINS), np.float32), "compass": np.ones(2)}
    choices = {"prior": ("hpet", "pet", "nmf")}
    finds_parts = True

    def transcribe(self, recording: Recording, arrays: Arrays, options: Options) -> Transcription:
        bank, parts = Bank.from_arrays(arrays, flat=options.prior == "pet"), options.parts or ("",)
        analyse = Analyser(recording, HOP)
        timbres, counts = fit_timbres(
            analyse, bank, parts, options.seed, nmf=options.prior == "nmf"
        )
        labels = numbered(parts if all(parts) else bank.likeliest(counts))
        notes = list(decode(analyse, timbres, labels))
        return Transcription(notes, tuning_cents=recording.tuning_cents)

    def learn(self, lessons: Iterable[Lesson], arrays: Arrays) -> Arrays:
        """One more instrument, which is also its own eigeninstrument."""
        bank = Bank.from_arrays(arrays)
        generic, totals = bank.spectra(bank.first_weights([""])), np.zeros((NUM_KEYS, NUM_BINS))
        for recording, notes, _ in lessons:
            analyse, parts, spectra = Analyser(recording, HOP), np.zeros(len(notes), int), generic
            for _ in range(3):
                counts = by_key(notes, parts, note_spectra(analyse, notes, parts, spectra), 1)
                spectra = normalised(counts + generic)
            totals += counts[0] + generic[0] * np.isin(PITCHES, [n.pitch for n in notes])[:, None]
        heard = totals.sum(axis=1) > 0
        return {
            "templates": fill_unheard(normalised(totals + generic[0]), heard, generic[0]),
            "compass": PITCHES[heard][[0, -1]] + np.array([-_REACH, _REACH]),
        }

    def program(self, recording: Recording, notes: Sequence[Note], arrays: Arrays) -> Program:
        """It has no discrete variables. The notes say only how many parts there are."""
        from jaxtrans.models.eigen.model import ensemble

        counts, families = Analyser(recording, HOP).whole(), arrays["families"]
        arguments = {
            "basis": arrays["basis"].astype(np.float32),
            "membership": (families == np.unique(families)[:, None]).astype(np.float32),
            "parts": len({note.instrument for note in notes}),
            "totals": counts.sum(axis=1),
        }
        return Program(ensemble, arguments, {"counts": counts})

    def synth(
        self, score: Transcription, arrays: Arrays, seed: int
    ) -> Float[np.ndarray, " sample"]:
        """Each note holds the spectrum of its instrument, or the average one."""
        bank, names = Bank.from_arrays(arrays), sorted({note.instrument for note in score} | {""})
        spectra = bank.spectra(bank.first_weights([known_part(name) for name in names]))
        counts = np.zeros((int(score.duration_s / HOP_S) + 2, NUM_BINS), np.float32)
        for note in score:
            start, stop = (max(0, round(t / HOP_S)) for t in (note.onset_s, note.offset_s))
            spectrum = spectra[names.index(note.instrument), note.pitch - LOWEST_KEY]
            counts[start : max(stop, start + 1)] += _NOTE_COUNTS * note.velocity / 127 * spectrum
        return resynthesise(np.random.default_rng(seed), to_magnitudes(counts), HOP)


EIGEN = Eigen()
