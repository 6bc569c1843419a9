"""Reading and writing transcriptions by file extension."""

import os
from pathlib import Path

from jaxtrans.core.errors import JaxtransError, import_extra, naming
from jaxtrans.core.transcription import Transcription
from jaxtrans.formats import atomic
from jaxtrans.formats.document import decode_json, encode_json
from jaxtrans.formats.midi import decode_midi, encode_midi
from jaxtrans.formats.plot import encode_png
from jaxtrans.formats.table import decode_csv, encode_csv

ENCODERS = {
    "mid": encode_midi,
    "midi": encode_midi,
    "csv": encode_csv,
    "json": encode_json,
    "png": encode_png,
}
DECODERS = {
    "csv": decode_csv,
    "json": decode_json,
    "mid": decode_midi,
    "midi": decode_midi,
    "tsv": decode_csv,
    "txt": decode_csv,
}

Notes = Transcription | str | os.PathLike[str]


def extension(path: Path) -> str:
    return path.suffix.lower().removeprefix(".")


def check_format(name: str) -> None:
    if name not in ENCODERS:
        raise JaxtransError(f"cannot write the format {name!r}; choose from {', '.join(ENCODERS)}")
    if name == "png":
        import_extra("matplotlib", "plot")


def save(transcription: Transcription, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    path = Path(path)
    check_format(extension(path))
    atomic.write(path, ENCODERS[extension(path)](transcription), overwrite=overwrite)


def load(path: str | os.PathLike[str]) -> Transcription:
    """Read notes from a MIDI, CSV or JSON file."""
    path = Path(path)
    with naming(path):
        if extension(path) not in DECODERS:
            path.stat()
            raise JaxtransError(f"notes are read from files that end in {', '.join(DECODERS)}")
        if not (data := path.read_bytes()):
            raise JaxtransError("the file is empty")
        return DECODERS[extension(path)](data)


def as_transcription(notes: Notes) -> Transcription:
    return notes if isinstance(notes, Transcription) else load(notes)


def notes_files(folder: Path) -> dict[str, Path]:
    """The file of notes for each stem in a folder. ``X.notes.csv`` comes before ``X.csv``."""
    ranks = list(DECODERS)
    with naming(folder):
        paths = [path for path in folder.iterdir() if extension(path) in ranks]
    paths.sort(key=lambda path: (path.stem.endswith(".notes"), -ranks.index(extension(path))))
    others = (".f0", ".beats", ".alignment")
    return {p.stem.removesuffix(".notes"): p for p in paths if not p.stem.endswith(others)}
