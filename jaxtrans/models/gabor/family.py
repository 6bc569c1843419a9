"""The ``gabor`` model, as the tasks see it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, tee

import numpy as np

from jaxtrans.audio.level import velocity
from jaxtrans.audio.onsets import find_onsets
from jaxtrans.audio.recording import Recording
from jaxtrans.core.devices import map_batched
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.note import Note
from jaxtrans.core.progress import track
from jaxtrans.core.transcription import Transcription
from jaxtrans.models.family import Arrays, Family, Options
from jaxtrans.models.gabor.chains import Run, Schedule, run
from jaxtrans.models.gabor.priors import MOST_PARTIALS, PRIORS, RATE_HZ, Prior
from jaxtrans.models.gabor.segment import HOP, prepare
from jaxtrans.models.gabor.spectrum import combs
from jaxtrans.models.gabor.summary import Heard, posterior, relabel
from jaxtrans.models.program import Program

MOST_NOTES = 8
_HOPS = (10, 40)  # the lengths that are compiled
_BRIEF = Schedule(chains=2, steps=16)
_SILENT = 0.01  # of the recording's level
_FADED = 0.08  # of a note's amplitude in a segment: it has ended
_RESTRUCK = 2.5  # the rise in amplitude that makes a held pitch a new note


class Gabor(Family):
    name = "gabor"
    choices = {"prior": tuple(PRIORS)}

    def chord(
        self, recording: Recording, count: int | None, draws: int, options: Options
    ) -> Transcription:
        """The whole recording as one segment, with ``count`` notes if that is known."""
        audio = recording.read(0, max(1, round(recording.duration_s * RATE_HZ)), RATE_HZ)
        hops = next((n for n in _HOPS if len(audio) <= n * HOP + 1), None)
        if hops is None:
            raise JaxtransError(
                f"{recording.duration_s:.1f} s is too long for one chord, which lasts up to "
                f"{_HOPS[-1] * HOP / RATE_HZ:.1f} s; use transcribe --model gabor"
            )
        prior = _prior(recording, options)
        if count is not None:
            prior = prior._replace(fewest_notes=count, most_notes=count)
        places = Schedule.places if (count or 0) <= Schedule.places else MOST_NOTES
        schedule = Schedule(steps=draws, places=places)
        ((drawn, heard),) = _analyse(iter([(0, audio)]), prior, hops, schedule, options.seed)
        sounds = np.pad(heard.sounds, ((0, 0), (0, 1)))[:, : len(audio)]
        arrays = posterior(drawn, heard, prior, recording.name)
        arrays["amplitudes"] = recording.level * arrays["amplitudes"]
        for name, sound in (("audio", sounds), ("residual", audio - sounds.sum(axis=0))):
            arrays[name] = (recording.level * sound).astype(np.float32)
        notes = list(_notes(heard, 0, recording.duration_s, prior.tuning))
        arrays["rate_hz"] = np.array(RATE_HZ)
        return Transcription(notes, tuning_cents=recording.tuning_cents, posterior=arrays)

    def transcribe(self, recording: Recording, arrays: Arrays, options: Options) -> Transcription:
        prior = _prior(recording, options)
        spans = track(list(_cut(recording)), "Transcribing")
        pieces = ((start, recording.read(start, stop - start, RATE_HZ)) for start, stop in spans)
        ahead, behind = tee(piece for piece in pieces if piece[1].std() > _SILENT)
        results = _analyse(ahead, prior, _HOPS[0], _BRIEF, options.seed)
        notes: list[Note] = []
        last: dict[int, tuple[int, float]] = {}  # each pitch's latest note, and how loud it ended
        for (start, audio), (_, heard) in zip(behind, results, strict=True):
            levels = np.linalg.norm(heard.amplitudes, axis=2)[:, : max(2, len(audio) // HOP)]
            found = _notes(heard, start / RATE_HZ, (start + len(audio)) / RATE_HZ, prior.tuning)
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

    def program(self, recording: Recording, notes: Sequence[Note], arrays: Arrays) -> Program:
        from jaxtrans.models.gabor.model import chord

        audio = recording.read(0, int(np.ceil(recording.duration_s * RATE_HZ)), RATE_HZ)
        pitches = np.array(sorted({note.pitch for note in notes})) + recording.tuning_cents / 100
        prior = _prior(recording, Options())._replace(most_notes=max(MOST_NOTES, len(pitches)))
        segment = prepare(audio, prior, -(-len(audio) // HOP))[0]
        arguments = {"prior": segment.prior, "atoms": segment.atoms, "places": len(pitches)}
        given = {"count": np.array(len(pitches)), "partials": np.full(len(pitches), MOST_PARTIALS)}
        guess = {"pitch": pitches.clip(prior.lowest_pitch + 0.01, prior.highest_pitch - 0.01)}
        return Program(chord, arguments, {"audio": segment.audio}, given, guess)


def _prior(recording: Recording, options: Options) -> Prior:
    return PRIORS[str(options.prior or "envelope")]._replace(tuning=recording.tuning_cents / 100)


def _cut(recording: Recording) -> Iterator[tuple[int, int]]:
    """Spans of samples between onsets, divided where they are longer than the kernel takes."""
    edges = np.unique(np.round(RATE_HZ * np.r_[0, find_onsets(recording), recording.duration_s]))
    for first, last in pairwise(edges):
        if last - first >= HOP:
            count = int(np.ceil((last - first) / (_HOPS[0] * HOP)))
            yield from pairwise(np.linspace(first, last, count + 1).astype(int).tolist())


def _analyse(
    pieces: Iterator[tuple[int, np.ndarray]], prior: Prior, hops: int, schedule: Schedule, seed: int
) -> Iterator[tuple[Run, Heard]]:
    """Each piece is its first sample's number, which joins the seed, and its audio."""
    ahead, behind = tee((start, *prepare(audio, prior, hops)) for start, audio in pieces)
    items = ((np.array([seed, start], np.uint32), segment) for start, segment, _ in ahead)
    runs = map_batched(run, combs(prior, MOST_PARTIALS), items, schedule)
    for drawn, (*_, colour) in zip(runs, behind, strict=True):
        yield drawn, relabel(drawn, prior, colour)


def _notes(heard: Heard, onset_s: float, offset_s: float, tuning: float) -> Iterator[Note]:
    powers = (heard.amplitudes**2).sum(axis=2).max(axis=1) / 2
    for pitch, power, confidence in zip(heard.pitch, powers, heard.confidence, strict=True):
        yield Note(onset_s, offset_s, round(pitch - tuning), velocity(power), confidence=confidence)


GABOR = Gabor()
