"""From the bytes of a MusicXML file, plain or zipped, to the measures of each part."""

import codecs
import io
import json
import math
import re
import zipfile
import zlib
from contextlib import suppress
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, fromstring

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.limits import LARGEST_SCORE_BYTES
from jaxtrans.core.music.instruments import instrument_of

# A staff's label is made for a player to read. A miscellaneous field, named by this and the part's
# id, holds the label and the exact name as a JSON list.
EXACT_NAME = "jaxtrans-part-"
_CONTAINER = "META-INF/container.xml"
# zipfile has no one exception for a bad archive, nor expat for an encoding that it lacks.
_DAMAGE = (
    ParseError,
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    ValueError,
)


class WrittenPart(NamedTuple):
    name: str
    measures: list[Element]


def read_parts(data: bytes) -> list[WrittenPart]:
    """A timewise score is turned into the same form as a partwise one."""
    try:
        root = _parsed(_unzipped(data) if data[:2] == b"PK" else data)
    except _DAMAGE as error:
        raise JaxtransError(f"not a readable MusicXML score ({error})") from error
    names = {part.get("id"): part_name(part) for part in root.iterfind("part-list/score-part")}
    for field in root.iterfind("identification/miscellaneous/miscellaneous-field"):
        if (key := field.get("name", "")).startswith(EXACT_NAME):
            with suppress(ValueError, TypeError, AttributeError, RecursionError):
                label, name = json.loads(field.text or "")
                if names.get(key := key.removeprefix(EXACT_NAME)) == label:  # or it was edited
                    names[key] = name.encode(errors="replace").decode()
    if root.tag == "score-partwise":
        parts = root.findall("part")
        return [
            WrittenPart(names.get(part.get("id"), ""), part.findall("measure")) for part in parts
        ]
    if root.tag != "score-timewise":
        raise JaxtransError(f"not a MusicXML score: it starts with <{root.tag}>")
    measures: dict[str | None, list[Element]] = {}
    for measure in root.iterfind("measure"):
        for part in measure.iterfind("part"):
            measures.setdefault(part.get("id"), []).append(part)
            part.set("number", measure.get("number", ""))
    return [WrittenPart(names.get(key, ""), each) for key, each in measures.items()]


def number(text: str | None, what: str, default: float = 0.0) -> float:
    """The number in an element or an attribute, which may be absent or empty."""
    if not text or text.isspace():
        return default
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not abs(value) < 1e12:
        raise JaxtransError(f"{what} {text.strip()[:20]!r} is not a usable number")
    return value


def _parsed(data: bytes) -> Element:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return fromstring(data.decode("utf-16"))  # an editor may have left UTF-8 declared
    try:
        return fromstring(data.lstrip())
    except ValueError:  # expat leaves encodings such as Shift JIS to Python
        if not (declared := re.search(rb"encoding=[\"']([\w-]+)", data[:200])):
            raise
        return fromstring(data.decode(declared[1].decode()))


def part_name(part: Element) -> str:
    for path in ("part-name", "score-instrument/instrument-name"):
        if name := " ".join(part.findtext(path, "").split()):
            return name
    program = number(part.findtext("midi-instrument/midi-program"), "midi-program")
    return instrument_of(round(program) - 1)  # MusicXML counts programs from 1


def _unzipped(data: bytes) -> bytes:
    """The score that the archive's container names first, or else its largest."""
    archive = zipfile.ZipFile(io.BytesIO(data))

    def read(name: str) -> bytes:
        if archive.getinfo(name).file_size > LARGEST_SCORE_BYTES:
            raise JaxtransError(f"the score unpacks to more than {LARGEST_SCORE_BYTES >> 20} MB")
        with archive.open(name) as member:
            return member.read(LARGEST_SCORE_BYTES)

    names = archive.namelist()
    if _CONTAINER in names:
        listed = _parsed(read(_CONTAINER)).find(".//{*}rootfile")
        if listed is not None and listed.get("full-path") in names:
            return read(listed.attrib["full-path"])
    scores = [name for name in names if name.lower().endswith("xml") and name != _CONTAINER]
    if not scores:
        raise JaxtransError("the archive holds no MusicXML score")
    return read(max(scores, key=lambda name: archive.getinfo(name).file_size))
