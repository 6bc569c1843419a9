"""Reading and writing transcriptions by file extension."""

import os
from pathlib import Path

from typing_extensions import TypeIs

from jaxtrans.core.errors import JaxtransError, import_extra, naming
from jaxtrans.core.limits import LARGEST_NOTES_BYTES, LARGEST_SCORE_BYTES, LONGEST_S
from jaxtrans.core.transcription import Transcription
from jaxtrans.formats import atomic
from jaxtrans.formats.document import decode_json, encode_json
from jaxtrans.formats.midi import decode_midi, decode_tempos, encode_midi
from jaxtrans.formats.notation import encode_musicxml, musicxml_to_midi
from jaxtrans.formats.page import encode_html
from jaxtrans.formats.plot import encode_png
from jaxtrans.formats.table import decode_csv, encode_csv

_SCORES = ("musicxml", "mxl", "xml")
ENCODERS = {
    "mid": encode_midi,
    "midi": encode_midi,
    "csv": encode_csv,
    "json": encode_json,
    "musicxml": encode_musicxml,
    "html": encode_html,
    "png": encode_png,
}
DECODERS = {
    "csv": decode_csv,
    "json": decode_json,
    "mid": decode_midi,
    "midi": decode_midi,
    "tsv": decode_csv,
    "txt": decode_csv,
} | dict.fromkeys(_SCORES, decode_midi)
_EXTRAS = {"png": ("matplotlib", "plot"), "musicxml": ("music21", "notation")}

Notes = Transcription | str | os.PathLike[str]


def extension(path: Path) -> str:
    return path.suffix.lower().removeprefix(".")


def check_format(name: str) -> None:
    if name not in ENCODERS:
        raise JaxtransError(f"cannot write the format {name!r}; choose from {', '.join(ENCODERS)}")
    if name in _EXTRAS:
        import_extra(*_EXTRAS[name])


def save(
    transcription: Transcription,
    path: str | os.PathLike[str],
    *,
    overwrite: bool,
    data: bytes | None = None,
) -> None:
    """``data`` is the content, if the caller has made it."""
    path = Path(path)
    if transcription.beats and path.name.lower().endswith(".beats.csv"):
        transcription.beats.save(path, overwrite=overwrite)
        return
    check_format(extension(path))
    atomic.write(path, data or ENCODERS[extension(path)](transcription), overwrite=overwrite)


def load(path: str | os.PathLike[str]) -> Transcription:
    """Read notes from a MIDI, CSV, JSON or MusicXML file."""
    with naming(path):
        return _decoded(Path(path), _read(Path(path)))


def load_score(score: Notes) -> tuple[Transcription, list[tuple[float, float]]]:
    """Also each tempo's time in seconds, and its quarter notes a minute; 120 if none is written."""
    if isinstance(score, Transcription) or DECODERS.get(extension(Path(score))) is not decode_midi:
        return as_transcription(score), [(0.0, 120.0)]
    with naming(score):
        data = _read(Path(score))
        return _decoded(Path(score), data), decode_tempos(data)


def _decoded(path: Path, data: bytes) -> Transcription:
    notes = DECODERS[extension(path)](data)
    if max([notes.duration_s, *(-note.onset_s for note in notes)]) > LONGEST_S:
        raise JaxtransError(f"the notes last longer than the limit of {LONGEST_S // 3600} hours")
    return notes


def _read(path: Path) -> bytes:
    """MusicXML comes back as MIDI."""
    size = path.stat().st_size
    largest = LARGEST_NOTES_BYTES if extension(path) == "json" else LARGEST_SCORE_BYTES
    if extension(path) not in DECODERS:
        raise JaxtransError(f"notes are read from files that end in {', '.join(DECODERS)}")
    if size > largest:
        raise JaxtransError(f"the file is over {largest >> 20} MB, too large for a list of notes")
    if not (data := path.read_bytes()):
        raise JaxtransError("the file is empty")
    return musicxml_to_midi(data) if extension(path) in _SCORES else data


def is_notes(source: object) -> TypeIs[Notes]:
    """Whether something that may be audio is notes instead."""
    if isinstance(source, str | os.PathLike):
        return extension(Path(source)) in DECODERS
    return isinstance(source, Transcription)


def as_transcription(notes: Notes) -> Transcription:
    return notes if isinstance(notes, Transcription) else load(notes)


def notes_files(folder: Path) -> dict[str, Path]:
    """The file of notes for each stem in a folder. ``X.notes.csv`` comes before ``X.csv``."""
    ranks = list(DECODERS)
    with naming(folder):
        paths = [path for path in folder.iterdir() if extension(path) in ranks]
    paths.sort(key=lambda path: (path.stem.endswith(".notes"), -ranks.index(extension(path))))
    others = (".f0", ".beats", ".alignment", ".score")
    return {p.stem.removesuffix(".notes"): p for p in paths if not p.stem.endswith(others)}
