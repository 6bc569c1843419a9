"""The ``gabor`` model, as the tasks see it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, tee

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxtrans import infer
from jaxtrans.audio.onsets import find_onsets
from jaxtrans.audio.recording import Recording
from jaxtrans.core.errors import JaxtransError, warn
from jaxtrans.core.music.note import Note
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.core.runtime.devices import map_batched
from jaxtrans.core.runtime.progress import track
from jaxtrans.models.family import Family, Options, on_keyboard
from jaxtrans.models.gabor import sounds
from jaxtrans.models.gabor.atoms import HOP
from jaxtrans.models.gabor.bands import RATE_HZ
from jaxtrans.models.gabor.data import Data, Spectrum
from jaxtrans.models.gabor.model import PRIORS, Model
from jaxtrans.models.gabor.sampler import INVERSE_TEMPERATURES, NUM_SWEEPS, Info, Tempering
from jaxtrans.models.gabor.summary import Chord, Draws, chains_disagree, posterior, summarise
from jaxtrans.models.gabor.target import Target
from jaxtrans.models.gabor.tones import TIMBRE, note_at
from jaxtrans.models.program import Program

_SEGMENT_HOPS, _LONGEST_HOPS = 10, 40
_CHAINS = 4
_BRIEF_CHAINS, _BRIEF_DRAWS, _BRIEF_LADDER = 2, 16, (1.0, 0.55)  # for each segment of a piece
_SILENT = 0.01  # of the recording's level
_QUIET = 0.1  # of the recording's level; a segment below it needs clearer notes
_FADED = 0.08  # of a note's amplitude in a segment: it has ended
_RESTRUCK = 2.5  # the rise in amplitude that makes a held pitch a new note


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
        data = Data.read(recording)
        target, ladder = Target.of(model, data.spectrum()), jnp.array(INVERSE_TEMPERATURES)
        run = infer.sample(
            Tempering(target, ladder, NUM_SWEEPS),
            jax.random.key(seed),
            num_chains=_CHAINS,
            num_warmup=num_draws,
            num_samples=num_draws,
        )
        draws, info = jax.device_get((run.draws, run.info))
        hops = _SEGMENT_HOPS if len(data.audio) <= _SEGMENT_HOPS * HOP + 1 else _LONGEST_HOPS
        chord = summarise(model, data, draws, info, hops + 1)
        arrays = posterior(model, draws, info, chord) | {
            "amplitudes": chord.amplitudes,
            "audio": chord.sounds.astype(np.float32),
            "residual": (data.audio - chord.sounds.sum(axis=0)).astype(np.float32),
            "rate_hz": np.array(RATE_HZ),
        }
        if chains_disagree(arrays):
            doubt = "the chains disagree, so the chord is in doubt; see each note's confidence"
            warn(f"{recording.name}: {doubt}", stacklevel=3)
        notes = list(_notes(chord, recording, 0, recording.duration_s))
        return Transcription(notes, tuning_cents=recording.tuning_cents, posterior=arrays)

    def transcribe(self, recording: Recording, model: Model, options: Options) -> Transcription:
        """Each segment between onsets is a chord, and a note that is held joins the one before."""
        notes: list[Note] = []
        last: dict[int, tuple[int, float]] = {}  # each pitch's latest note, and how loud it ended
        for start, stop, chord in _chords(recording, model, options.seed):
            levels = np.linalg.norm(chord.amplitudes, axis=2)[:, : max(2, (stop - start) // HOP)]
            found = _notes(chord, recording, start / RATE_HZ, stop / RATE_HZ)
            for note, level in zip(found, levels, strict=True):
                lasting = np.flatnonzero(level >= _FADED * level.max())[-1] + 1
                if lasting < len(level):
                    note = replace(note, offset_s=note.onset_s + (lasting - 0.5) * HOP / RATE_HZ)
                index, ended = last.get(note.pitch, (-1, 0.0))
                if level[:3].max() < _RESTRUCK * ended and notes[index].offset_s == note.onset_s:
                    notes[index] = replace(notes[index], offset_s=note.offset_s)
                else:
                    index = len(notes)
                    notes.append(note)
                last[note.pitch] = index, level[-2:].mean()
        return Transcription(notes, tuning_cents=recording.tuning_cents)

    def program(self, recording: Recording, notes: Sequence[Note], model: Model) -> Program:
        from jaxtrans.models.gabor.program import chord

        data, keys = Data.read(recording), sorted({note.pitch for note in notes})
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
            chord, {"model": model, "data": data}, {"audio": data.observed}, given, guess
        )

    def draw_notes(self, model: Model, duration_s: float, seed: int) -> Sequence[Note]:
        return on_keyboard(sounds.draw_chords(model, duration_s, seed))

    def synth(self, score: Transcription, model: Model, seed: int) -> Float[np.ndarray, " sample"]:
        return sounds.play(model, score.notes, score.duration_s, seed)


def _cut(recording: Recording) -> Iterator[tuple[int, int]]:
    """Spans of samples between onsets, divided where they are longer than a segment."""
    edges = np.unique(np.round(RATE_HZ * np.r_[0, find_onsets(recording), recording.duration_s]))
    for first, last in pairwise(edges):
        if last - first >= HOP:
            count = int(np.ceil((last - first) / (_SEGMENT_HOPS * HOP)))
            yield from pairwise(np.linspace(first, last, count + 1).astype(int).tolist())


def _chords(recording: Recording, model: Model, seed: int) -> Iterator[tuple[int, int, Chord]]:
    """Each audible segment's first and last sample, and its chord."""

    def segments() -> Iterator[tuple[int, Data]]:
        for start, stop in track(list(_cut(recording)), "Transcribing"):
            audio = recording.level * recording.read(start, stop - start, RATE_HZ)
            if audio.std() > _SILENT * recording.level:
                level = max(audio.std(), _QUIET * recording.level)
                yield start, Data(audio, level, tuning=recording.tuning_cents / 100)

    ahead, behind = tee(segments())
    items = ((np.array([seed, start], np.uint32), data.spectrum()) for start, data in ahead)
    runs = map_batched(_sample_briefly, model, items)
    for (start, data), (draws, info) in zip(behind, runs, strict=True):
        yield start, start + len(data.audio), summarise(model, data, draws, info, _SEGMENT_HOPS + 1)


@jax.jit
def _sample_briefly(model: Model, item: tuple[UInt32[Array, " 2"], Spectrum]) -> tuple[Draws, Info]:
    """``item`` is a seed of two words, and a segment."""
    seed, spectrum = item
    run = infer.sample(
        Tempering(Target.of(model, spectrum), jnp.array(_BRIEF_LADDER), NUM_SWEEPS),
        jax.random.wrap_key_data(seed),
        num_chains=_BRIEF_CHAINS,
        num_warmup=2 * _BRIEF_DRAWS,
        num_samples=_BRIEF_DRAWS,
    )
    return run.draws, run.info


def _notes(chord: Chord, recording: Recording, onset_s: float, offset_s: float) -> Iterator[Note]:
    powers = ((chord.amplitudes / recording.level) ** 2).sum(axis=2).max(axis=1) / 2
    for pitch, power, confidence in zip(chord.pitch, powers, chord.confidence, strict=True):
        note = note_at(pitch, recording.tuning_cents / 100, onset_s, offset_s, power)
        yield replace(note, confidence=confidence)


GABOR = Gabor()
