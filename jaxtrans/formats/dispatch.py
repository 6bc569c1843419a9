"""Reading and writing transcriptions by file extension."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from typing_extensions import TypeIs

from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.core.limits import LARGEST_NOTES_BYTES, LARGEST_SCORE_BYTES, check_span
from jaxtrans.core.music.drums import pitched, struck
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats import atomic
from jaxtrans.formats.document import decode_json, encode_json
from jaxtrans.formats.jams import decode_jams
from jaxtrans.formats.midi import decode_midi, encode_midi
from jaxtrans.formats.pictures.page import encode_html
from jaxtrans.formats.scores import decode_musicxml
from jaxtrans.formats.table import decode_csv, encode_csv


def _encode_musicxml(transcription: Transcription) -> bytes:
    from jaxtrans.formats.notation import encode_musicxml  # slow to load, and seldom needed

    return encode_musicxml(transcription)


def _encode_png(transcription: Transcription) -> bytes:
    from jaxtrans.formats.pictures.roll import encode_png  # likewise

    return encode_png(transcription)


ENCODERS: dict[str, Callable[[Transcription], bytes]] = {
    "mid": encode_midi,
    "midi": encode_midi,
    "csv": encode_csv,
    "json": encode_json,
    "musicxml": _encode_musicxml,
    "html": encode_html,
    "png": _encode_png,
}
# Where a folder has several files with one stem, the earlier ending here is preferred.
DECODERS: dict[str, Callable[[bytes], Transcription]] = {
    "csv": decode_csv,
    "json": decode_json,
    **dict.fromkeys(("mid", "midi"), decode_midi),
    **dict.fromkeys(("tsv", "txt"), decode_csv),
    **dict.fromkeys(("musicxml", "mxl", "xml"), decode_musicxml),
    **dict.fromkeys(("rmi", "kar"), decode_midi),
    "jams": decode_jams,
    "lab": decode_csv,
}

Notes = Transcription | str | os.PathLike[str]


def extension(path: Path) -> str:
    return path.suffix.lower().removeprefix(".")


def check_format(name: str) -> None:
    if name not in ENCODERS:
        raise JaxtransError(f"cannot write the format {name!r}; choose from {', '.join(ENCODERS)}")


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


def load(path: Notes, *, drums: bool = False) -> Transcription:
    """Read notes from MIDI, MusicXML, JSON, JAMS or a table of text; docs/formats.md has each.

    >>> jaxtrans.load("tune.csv").save("copy.mid")

    A part named ``drums`` is always read. With ``drums``, so is every drum channel of a MIDI file.
    """
    if isinstance(path, Transcription):
        return path
    if not isinstance(path, str | os.PathLike):
        raise JaxtransError(f"notes must be a path or a Transcription, not {type(path).__name__}")
    with naming(path):
        data = _read(path := Path(path))
        decode = DECODERS[extension(path)]
        notes = decode_midi(data, drums=drums) if decode is decode_midi else decode(data)
        times_s = [notes.duration_s, *(-note.onset_s for note in notes.notes[:1])]
        times_s += [abs(time_s) for span in notes.pedal for time_s in span]
        check_span(max([*times_s, *(abs(notes.beats.time_s) if notes.beats else ())]))
    return replace(notes, title=path.stem.removesuffix(".notes"))


def _read(path: Path) -> bytes:
    size = path.stat().st_size
    largest = LARGEST_NOTES_BYTES if extension(path) in ("json", "jams") else LARGEST_SCORE_BYTES
    if extension(path) not in DECODERS:
        raise JaxtransError(f"notes are read from files that end in {', '.join(DECODERS)}")
    if size > largest:
        raise JaxtransError(f"the file is over {largest >> 20} MB, too large for a list of notes")
    if not (data := path.read_bytes()):
        raise JaxtransError("the file is empty")
    return data


def is_notes(source: object) -> TypeIs[Notes]:
    """Whether something that may be audio is notes instead."""
    if isinstance(source, str | os.PathLike):
        return extension(Path(source)) in DECODERS
    return isinstance(source, Transcription)


def as_transcription(notes: Notes) -> Transcription:
    """For a task that takes pitched notes, so without any drums."""
    whole = load(notes)
    return replace(whole, notes=pitched(whole)) if struck(whole) else whole


def notes_files(folder: Path) -> dict[str, Path]:
    """The file of notes for each stem in a folder. ``X.notes.csv`` comes before ``X.csv``."""
    ranks = list(DECODERS)
    with naming(folder):
        paths = [path for path in folder.iterdir() if extension(path) in ranks]
    paths.sort(key=lambda path: (path.stem.endswith(".notes"), -ranks.index(extension(path))))
    others = (".f0", ".beats", ".alignment", ".score", ".pedal")
    return {p.stem.removesuffix(".notes"): p for p in paths if not p.stem.endswith(others)}
