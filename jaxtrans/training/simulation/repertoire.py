"""Real music to simulate: scores played with expression, human performances and arrangements.

python -m jaxtrans.training.simulation.repertoire MATERIAL_DIR -o BANK_DIR
"""

import argparse
import pickle
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import mido
import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from jaxtrans.core.runtime.progress import track
from jaxtrans.formats.dispatch import load
from jaxtrans.training.simulation.pianist import Spans
from jaxtrans.training.simulation.scores import CLIP_S, Cue, loosen
from jaxtrans.training.simulation.takes import wander

Part = Float[np.ndarray, "note 4"]  # onset, key release, pitch, force
_LEAD_IN_S = 2.0  # notes from before the clip ring on into it
_FILE = "repertoire.pickle"
DRUM_PROGRAM = 128  # one past General MIDI's programs
_DRUM_CHANNEL = 9
_ROLAND_HATS = {22: 42, 26: 46}  # strokes on the edge, and General MIDI's keys for them


class Piece(NamedTuple):
    """Parts from the highest to the lowest, with any piano last.

    An arrangement's parts are in any order, each with its General MIDI program.
    """

    parts: list[Part]
    pedal: Spans = ()
    programs: Sequence[int] = ()
    beats_s: Sequence[float] = ()


class Repertoire(NamedTuple):
    songs: Sequence[Piece] = ()
    quartets: Sequence[Piece] = ()
    performances: Sequence[Piece] = ()
    arrangements: Sequence[Piece] = ()
    grooves: Sequence[Piece] = ()
    guitars: Sequence[Piece] = ()

    @classmethod
    def load(cls, bank: Path) -> "Repertoire":
        if not (bank / _FILE).exists():
            return cls()
        groups = pickle.loads((bank / _FILE).read_bytes())
        return cls(*([Piece(*piece) for piece in group] for group in groups))


def build_repertoire(material: Path, bank: Path) -> None:
    readers = {  # in the order of Repertoire
        "scores/lieder*": _read,
        "scores/quartet*": _read,
        "performances*/*.mid": _read,
        "arrangements/*.mid": _read_arrangement,
        "grooves/*.mid": _read_arrangement,
        "guitar_performances/*.notes.csv": _read_guitar,
    }
    groups = [
        [tuple(read(path)) for path in track(sorted(material.glob(pattern)), "Reading")]
        for pattern, read in readers.items()
    ]
    (bank / _FILE).write_bytes(pickle.dumps(groups))


def _read(path: Path) -> Piece:
    score, rows = load(path), dict[str, list]()
    for note in score:
        row = note.onset_s, note.release_s or note.offset_s, note.pitch, note.velocity / 127
        rows.setdefault(note.instrument, []).append(row)
    parts = [np.array(each, np.float32) for each in rows.values()]
    parts.sort(key=lambda part: (_chordal(part), -part[:, 2].mean()))
    return Piece(parts, tuple(score.pedal))


def _read_arrangement(path: Path) -> Piece:
    """A part for each channel and program. The beats are the first two."""
    rows: dict[tuple[int, int], list[list[float]]] = defaultdict(list)
    programs, sounding = {_DRUM_CHANNEL: DRUM_PROGRAM}, dict[tuple[int, int], list[float]]()
    now_s, period_s = 0.0, 0.5
    for message in mido.MidiFile(path, clip=True):
        now_s += message.time
        if message.type == "set_tempo" and not rows:
            period_s = message.tempo / 1e6
        elif message.type == "program_change" and message.channel != _DRUM_CHANNEL:
            programs[message.channel] = message.program
        elif message.type in ("note_on", "note_off"):
            channel, key = message.channel, message.note
            if ended := sounding.pop((channel, key), None):
                ended[1] = now_s
            if message.type == "note_on" and message.velocity:
                pitch = _ROLAND_HATS.get(key, key) if channel == _DRUM_CHANNEL else key
                sounding[channel, key] = [now_s, now_s, pitch, message.velocity / 127]
                rows[channel, programs.get(channel, 0)].append(sounding[channel, key])
    parts = [np.array(each, np.float32) for each in rows.values()]
    return Piece(parts, programs=[program for _, program in rows], beats_s=(0.0, period_s))


def _read_guitar(path: Path) -> Piece:
    beats = path.with_name(path.name.replace(".notes.", ".beats."))
    beats_s = np.loadtxt(beats, delimiter=",", skiprows=1, usecols=0)
    return _read(path)._replace(beats_s=beats_s.tolist())


def _chordal(part: Part) -> bool:
    return bool(np.sum(np.diff(part[:, 0]) < 0.01) > 0.25 * len(part))


def excerpt(notes: Part, start_s: float, stretch: float, shift: int) -> list[Cue]:
    """A clip's worth of notes from ``start_s``, slower by ``stretch`` and higher by ``shift``."""
    times_s = (notes[:, :2] - start_s) * stretch
    inside = (times_s[:, 0] > -_LEAD_IN_S) & (times_s[:, 0] < CLIP_S)
    rows = np.c_[times_s, notes[:, 2:]][inside].tolist()
    return [Cue(on, off, int(pitch) + shift, force) for on, off, pitch, force in rows]


def plucked(rng: Generator, events: Sequence[Cue]) -> list[Cue]:
    """A guitarist's notes, whose forces were not recorded, with accents shared by each strum."""
    accents = rng.normal(rng.uniform(0.5, 0.8), 0.08, 64)
    accented = [e._replace(force=accents[round(e.onset_s * 6) % 64]) for e in events]
    return loosen(rng, accented, 0.001, force_spread=0.07)


def as_performed(rng: Generator, piece: Piece) -> tuple[list[Cue], Spans]:
    """Part of a human performance, transposed and at another tempo."""
    notes = np.concatenate(piece.parts)
    start_s = rng.uniform(0, max(0.0, notes[:, 0].max() - CLIP_S))
    stretch, shift, louder = rng.uniform(0.55, 1.2), rng.integers(-7, 10), rng.uniform(0, 0.2)
    played = excerpt(notes, start_s, stretch, int(shift))
    events = [event._replace(force=event.force + louder) for event in played]
    return events, tuple(((a - start_s) * stretch, (b - start_s) * stretch) for a, b in piece.pedal)


def interpret(rng: Generator, piece: Piece, *, faster: float = 1.0) -> list[list[Cue]]:
    """Each part of a stretch of a score, transposed, with shared rubato and phrasing."""
    clock_s = np.linspace(0, CLIP_S + 4 * _LEAD_IN_S, 200)
    pace = faster * rng.lognormal(0, 0.25) * np.exp(wander(rng, clock_s, 0.8, 0.12))
    first = piece.parts[0]
    start_s = first[rng.integers(len(first)), 0] - rng.uniform(2, 6) * pace.mean()
    score_s = start_s + np.cumsum(pace) * clock_s[1]
    phrasing = rng.uniform(0.35, 0.72) + wander(rng, clock_s, 0.5, 0.1)
    shift, played = int(rng.integers(-5, 6)), []
    for part in piece.parts:
        inside = part[(part[:, 0] > score_s[0]) & (part[:, 0] < score_s[-1])]
        onsets_s, offsets_s = np.interp(inside[:, :2].T, score_s, clock_s - _LEAD_IN_S)
        forces = np.interp(inside[:, 0], score_s, phrasing)
        pitches = (inside[:, 2].astype(int) + shift).tolist()
        events = map(Cue, onsets_s.tolist(), offsets_s.tolist(), pitches, forces.tolist())
        played.append([e for e in events if e.onset_s < CLIP_S and e.offset_s > e.onset_s + 0.03])
    return played


def with_touch(rng: Generator, events: Sequence[Cue]) -> list[Cue]:
    """On a keyboard: the top note is louder and early, and quick notes are legato or detached."""
    quick_share, longest_s = rng.choice([0.45, 0.8, 1.0, 1.2]), rng.choice([0.1, 0.4, 9, 9, 9, 9])
    voicing, touched = rng.uniform(0, 0.18), []
    for event in events:
        top = all(e.pitch <= event.pitch for e in events if abs(e.onset_s - event.onset_s) < 0.01)
        length_s = event.offset_s - event.onset_s
        length_s *= quick_share if length_s < 0.4 else rng.uniform(0.7, 1.0)
        onset_s, force = event.onset_s - 0.1 * voicing * top, event.force + voicing * (top - 0.5)
        touched.append(Cue(onset_s, onset_s + min(length_s, longest_s), event.pitch, force))
    return loosen(rng, touched, rng.choice([0.002, 0.008, 0.014]), force_spread=0.07)


def as_line(rng: Generator, events: Sequence[Cue], centre: float | None = None) -> list[Cue]:
    """The top note at each moment, moved by octaves towards ``centre``, and at times detached."""
    tops = sorted({round(e.onset_s, 2): e for e in sorted(events, key=lambda e: e.pitch)}.values())
    if not tops:
        return []
    shift = 0 if centre is None else 12 * round((centre - np.mean([e.pitch for e in tops])) / 12)
    detached, line = rng.choice([0, 0.15, 0.9], p=[0.5, 0.35, 0.15]), []
    for event, next_s in zip(tops, [*(e.onset_s for e in tops[1:]), np.inf], strict=True):
        length_s = min(event.offset_s, next_s) - event.onset_s
        length_s *= rng.uniform(0.5, 0.9) if rng.random() < detached else 1
        force = event.force + 0.1 + rng.normal(0, 0.04)
        if next_s - event.onset_s > 0.06:
            line.append(Cue(event.onset_s, event.onset_s + length_s, event.pitch + shift, force))
    return line


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("material", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = parser.parse_args()
    build_repertoire(arguments.material, arguments.output)
