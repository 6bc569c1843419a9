"""MusicXML, through music21."""

import io
import warnings
import zipfile
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from math import ceil, floor
from typing import Any

import numpy as np

from jaxtrans.core.beats import Beats
from jaxtrans.core.errors import JaxtransError, import_extra
from jaxtrans.core.instruments import program_of
from jaxtrans.core.limits import LARGEST_SCORE_BYTES
from jaxtrans.core.note import Note
from jaxtrans.core.transcription import Transcription
from jaxtrans.formats.hands import MIDDLE_C, divide
from jaxtrans.formats.quantise import Written, pieces, quantise

_GRAND_STAFF = (0, 4, 6, 19, 46)  # General MIDI keyboards and the harp; unnamed parts too
# Krumhansl and Kessler's ratings of each degree, in major and in minor.
_PROFILES = {
    "major": (6.35, 2.23, 3.48, 2.33, 4.38, 4.09, 2.52, 5.19, 2.39, 3.66, 2.29, 2.88),
    "minor": (6.33, 2.68, 3.52, 5.38, 2.60, 3.53, 2.54, 4.75, 3.98, 2.69, 3.34, 3.17),
}


def encode_musicxml(transcription: Transcription) -> bytes:
    """At concert pitch. The transcription must have its beats."""
    m21, beats = import_extra("music21", "notation"), transcription.beats
    if beats is None or not transcription.notes:
        raise JaxtransError("notation needs notes and their beats")
    names = dict.fromkeys(note.instrument for note in transcription)
    parts = {name: [note for note in transcription if note.instrument == name] for name in names}
    order = sorted(
        parts, key=lambda name: (_is_grand(name), -np.mean([n.pitch for n in parts[name]]))
    )
    lines = {name: divide(parts[name]) if _is_grand(name) else [parts[name]] for name in order}
    staves = {name: [quantise(line, beats) for line in lines[name]] for name in order}
    every = [chord for hands in staves.values() for staff in hands for chord in staff]
    first, last = floor(min(chord[0] for chord in every)), ceil(max(chord[1] for chord in every))
    edges, key = [first, *beats.barlines(first, max(last, first + 1))], _key(transcription.notes)

    score = m21.stream.Score([m21.metadata.Metadata(title="Transcription", composer="")])
    for name, hands in staves.items():
        made = [_staff(m21, hand, beats, edges, key, len(hands) > 1) for hand in hands]
        label = (
            "".join(c for c in name if c.isprintable()).replace("_", " ").capitalize() or "Piano"
        )
        for staff, hand, default in zip(made, hands, (72, 48), strict=False):
            instrument = m21.instrument.Instrument(label)
            instrument.midiProgram, instrument.partName = program_of(name), label
            staff.insert(0, instrument)
            middle = np.median([pitch for chord in hand for pitch in chord[2]] or [default])
            staff[m21.stream.Measure][0].clef = (
                m21.clef.TrebleClef if middle >= MIDDLE_C else m21.clef.BassClef
            )()
            score.insert(0, staff)
        if len(made) > 1:
            score.insert(0, m21.layout.StaffGroup(made, symbol="brace", barTogether=True))
    referent = m21.duration.Duration(1.5 if beats.compound else 1)
    mark = m21.tempo.MetronomeMark(number=round(np.median(beats.bpm)), referent=referent)
    score.parts[0][m21.stream.Measure][0].insert(0, mark)
    exporter = m21.musicxml.m21ToXml.GeneralObjectExporter(score)
    exporter.makeNotation = False
    return exporter.parse()


def _is_grand(name: str) -> bool:
    return program_of(name) in _GRAND_STAFF


def _key(notes: Sequence[Note]) -> tuple[int, str]:
    """Sharps, or flats if negative, and the mode."""
    weights = np.bincount(
        [n.pitch % 12 for n in notes], [min(n.duration_s, 1) + 0.05 for n in notes], 12
    )
    keys = [(tonic, mode) for mode in _PROFILES for tonic in range(12)]

    def fit(key: tuple[int, str]) -> float:
        profile = np.roll(_PROFILES[key[1]], key[0])
        return float(weights @ (profile - profile.mean()) / profile.std())

    tonic, mode = max(keys, key=fit)
    return (7 * (tonic + 3 * (mode == "minor")) + 5) % 12 - 5, mode


def spell(pitch: int, key: tuple[int, str]) -> str:
    """The name nearest the key on the line of fifths. Minor leans sharp, for its leading note."""
    lowest = key[0] - (3 if key[1] == "minor" else 4)
    sharps, letter = divmod(lowest + (7 * pitch - lowest) % 12 + 1, 7)
    return f"{'FCGDAEB'[letter]}{'#' * sharps}{'-' * -sharps}{(pitch - sharps) // 12 - 1}"


def _staff(
    m21: Any,
    chords: Sequence[Written],
    beats: Beats,
    edges: Sequence[int],
    key: tuple[int, str],
    grand: bool,
) -> Any:
    staff = (m21.stream.PartStaff if grand else m21.stream.Part)()
    quarters, signature = Fraction(3, 2) if beats.compound else 1, None
    pickup = len(edges) > 2 and edges[1] - edges[0] < edges[2] - edges[1]
    for number, (first, last) in enumerate(pairwise(edges), start=not pickup):
        bar, wanted = m21.stream.Measure(number=int(number)), beats.signature(last - first)
        if number == 0:
            wanted = beats.signature(edges[2] - edges[1])
            bar.showNumber = m21.stream.enums.ShowNumber.NEVER
            bar.paddingLeft = quarters * (edges[2] - edges[1] - last + first)
        if signature is None:
            bar.keySignature = m21.key.KeySignature(key[0]).asKey(key[1])
        if wanted != signature:
            bar.timeSignature, signature = m21.meter.TimeSignature("{}/{}".format(*wanted)), wanted
        inside = [chord for chord in chords if chord[0] < last and chord[1] > first]
        for (start, stop, pitches), tied_from, tied_to in pieces(inside, first, last):
            made = _symbol(m21, [spell(pitch, key) for pitch in pitches])
            made.quarterLength = quarters * (stop - start)
            if pitches and (tied_from or tied_to):
                made.tie = m21.tie.Tie(
                    "continue" if tied_from and tied_to else "stop" if tied_from else "start"
                )
            bar.append(made)
        bar.splitAtDurations()
        m21.stream.makeNotation.makeTupletBrackets(bar, inPlace=True)
        staff.append(bar)
    m21.stream.makeNotation.makeAccidentalsInMeasureStream(staff)
    return m21.stream.makeNotation.makeBeams(staff, inPlace=True) or staff


def _symbol(m21: Any, names: Sequence[str]) -> Any:
    if len(names) > 1:
        return m21.chord.Chord(names)
    return m21.note.Note(*names) if names else m21.note.Rest()


def musicxml_to_midi(data: bytes) -> bytes:
    """A score, plain or zipped, at sounding pitch and with its repeats played."""
    m21 = import_extra("music21", "notation")
    try:
        with warnings.catch_warnings(action="ignore"):
            importer = m21.musicxml.xmlToM21.MusicXMLImporter()
            score = importer.scoreFromFile(
                io.BytesIO(_unzipped(data) if data[:2] == b"PK" else data)
            )
            return m21.midi.translate.streamToMidiFile(score.toSoundingPitch()).writestr()
    except JaxtransError:
        raise
    except Exception as error:  # music21 has no one exception for a bad file
        raise JaxtransError(f"not a readable MusicXML score ({error})") from error


def _unzipped(data: bytes) -> bytes:
    archive = zipfile.ZipFile(io.BytesIO(data))
    scores = [
        each
        for each in archive.infolist()
        if each.filename.lower().endswith("xml") and "META-INF" not in each.filename
    ]
    member = max(scores, key=lambda each: each.file_size)
    if member.file_size > LARGEST_SCORE_BYTES:
        raise JaxtransError(f"the score unpacks to more than {LARGEST_SCORE_BYTES >> 20} MB")
    return archive.read(member)
