"""How ``learn`` holds material back, and how it scores a model on that."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import linear_sum_assignment

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.music.note import Note
from jaxtrans.models.events.decode.candidates import describe_notes
from jaxtrans.models.events.decode.evidence import Evidence
from jaxtrans.models.events.decode.hypothesis import cut_sections
from jaxtrans.models.events.decode.preparing import gather_evidence
from jaxtrans.models.events.decode.search import decide
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.reading.reader import PlaceReader
from jaxtrans.models.family import TrainingExample

_CHECKED_S, _PIECE_S = 180.0, 28.0  # of each half, in pieces that each fit one section
_GAP_S = 0.3  # of silence between single notes that are checked together
_ONSET_S, _CLOSE_ONSET_S = 0.05, 0.025
_OFFSET_SHARE = 0.2  # of a note's length, within which its offset is right


class Passage(NamedTuple):
    """Labelled audio that outlives its ``Recording``."""

    samples: Float[np.ndarray, " sample"]
    tuning_cents: float
    notes: Sequence[Note]

    @classmethod
    def of(cls, example: TrainingExample) -> "Passage":
        recording = example.recording
        return cls(recording.read(0, recording.num_samples), recording.tuning_cents, example.notes)

    @property
    def duration_s(self) -> float:
        return len(self.samples) / RATE_HZ

    def between(self, start_s: float, stop_s: float) -> "Passage":
        """A note that sounds at the start begins there."""
        notes = [
            replace(n, onset_s=max(n.onset_s - start_s, 0.0), offset_s=n.offset_s - start_s)
            for n in self.notes
            if n.offset_s > start_s and n.onset_s < stop_s
        ]
        samples = self.samples[round(start_s * RATE_HZ) : round(stop_s * RATE_HZ)]
        return Passage(samples, self.tuning_cents, notes)


class Score(NamedTuple):
    """Note F as ``evaluate`` has it, and the mean of two finer kinds: close onsets, and offsets."""

    note_f: float
    fine_f: float


def opened(passages: Iterable[Passage]) -> Iterator[TrainingExample]:
    """Each is closed when the next is taken."""
    for samples, tuning_cents, notes in passages:
        with Recording(samples, RATE_HZ) as recording:
            recording.tuning_cents = tuning_cents
            yield TrainingExample(recording, notes, velocities=False)


def halves(passages: Sequence[Passage]) -> tuple[list[Passage], list[Passage]]:
    """Every other recording, or the two ends of a lone one. A single note cannot be halved."""
    if len(passages) == 1 and len(passages[0].notes) > 1:
        (whole,) = passages
        middle_s = float(np.median([note.onset_s for note in whole.notes]))
        if middle_s > _GAP_S:
            return [whole.between(0, middle_s)], [whole.between(middle_s, whole.duration_s)]
    return list(passages[::2]), list(passages[1::2])


def score(trials: Iterable[tuple[Model, Sequence[Passage]]]) -> Score:
    """Over all the notes, when each model transcribes the passages that are paired with it."""
    hits, total = np.zeros(3), 0
    for model, passages in trials:
        for recording, notes, _ in opened(_pieces(passages)):
            found, _ = _transcribed(model, recording)
            hits += _hits(notes, found)
            total += len(notes) + len(found)
    usual, close, whole = 2 * hits / max(total, 1)
    return Score(float(usual), float(close + whole) / 2)


def departures(model: Model, passages: Sequence[Passage]) -> Float[np.ndarray, "pair 3"]:
    """For each note near a label: how much later and higher that is, and whether it is sung."""
    rows = [np.zeros((0, 3))]
    for recording, notes, _ in opened(_pieces(passages)):
        found, evidence = _transcribed(model, recording)
        assert evidence.proposal
        lag_s, _, above = (_table(notes)[:, None] - _table(found)).transpose(2, 0, 1)
        near = (np.abs(lag_s) < 2 * _ONSET_S) & (np.abs(above) < 1)
        true, ours = np.nonzero(near & (near.sum(axis=0) == 1))
        sung = describe_notes(evidence.proposal, found).vocal[ours] > 0.5
        rows.append(np.c_[lag_s[true, ours], above[true, ours], sung])
    return np.concatenate(rows)


def _table(notes: Sequence[Note]) -> Float[np.ndarray, "note 3"]:
    return np.reshape([(n.onset_s, n.offset_s, n.pitch + n.cents / 100) for n in notes], (-1, 3))


def _transcribed(model: Model, recording: Recording) -> tuple[Sequence[Note], Evidence]:
    evidence = gather_evidence(model, recording)
    reader, notes = PlaceReader(model, evidence), []
    for each in decide(model, evidence, cut_sections(evidence.num_steps)):
        given = each.section.candidates.given
        notes += reader.read(each.notes, each.around(), given, each.confidence)
    return reader.finish(notes).notes, evidence


def _pieces(passages: Sequence[Passage]) -> list[Passage]:
    """At most ``_CHECKED_S``, spread evenly. Single notes are joined, which is much quicker."""
    pieces: list[Passage] = []
    for (single, _), group in groupby(passages, lambda p: (len(p.notes) == 1, p.tuning_cents)):
        for whole in [_joined(list(group))] if single else group:
            count = int(np.ceil(whole.duration_s / _PIECE_S))
            edges_s = np.linspace(0, whole.duration_s, count + 1)
            pieces += map(whole.between, edges_s, edges_s[1:])
    pieces = [piece for piece in pieces if piece.notes and piece.samples.any()]
    return pieces[:: max(1, round(sum(piece.duration_s for piece in pieces) / _CHECKED_S))]


def _joined(singles: Sequence[Passage]) -> Passage:
    """Each fades out over the gap that follows its label."""
    sounds, notes, start_s = [], [], 0.0
    for samples, _, (note,) in singles:
        size = round((note.offset_s + _GAP_S) * RATE_HZ)
        fade = np.minimum(1, np.arange(size)[::-1] / (_GAP_S * RATE_HZ)) ** 4
        sounds.append(np.pad(samples, (0, size))[:size] * fade)
        notes.append(
            replace(note, onset_s=start_s + note.onset_s, offset_s=start_s + note.offset_s)
        )
        start_s += size / RATE_HZ
    return Passage(np.concatenate(sounds), singles[0].tuning_cents, notes)


def _hits(true: Sequence[Note], found: Sequence[Note]) -> list[int]:
    """How many pairs match in each of the three ways. A label's pitch counts with its cents."""
    ours, theirs = _table(true), _table([replace(note, cents=0.0) for note in found])
    onset_s, offset_s, semitones = np.abs(ours[:, None] - theirs).transpose(2, 0, 1)
    usual = (semitones <= 0.5) & (onset_s <= _ONSET_S)
    ends = offset_s <= np.maximum(_ONSET_S, _OFFSET_SHARE * (ours[:, 1:2] - ours[:, :1]))
    return [
        _most_pairs(each) for each in (usual, usual & (onset_s <= _CLOSE_ONSET_S), usual & ends)
    ]


def _most_pairs(allowed: Bool[np.ndarray, "true found"]) -> int:
    return int(allowed[linear_sum_assignment(allowed, maximize=True)].sum())
