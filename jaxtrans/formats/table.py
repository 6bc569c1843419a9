"""Notes as rows of text: our CSV, and the note lists of spreadsheets and other tools."""

import codecs
import csv
import io
import re
from collections.abc import Iterator

from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.core.note import Note
from jaxtrans.core.pitch import parse_pitch
from jaxtrans.core.transcription import Transcription

COLUMNS = ("onset_s", "offset_s", "pitch", "velocity", "instrument", "confidence")
_REQUIRED = COLUMNS[:3]
# Headers are compared by their letters alone. The others are Basic Pitch's and MAPS's.
_HEADERS = {
    **{column.replace("_", ""): column for column in COLUMNS},
    **dict.fromkeys(("onset", "onsettime", "starttimes"), "onset_s"),
    **dict.fromkeys(("offset", "offsettime", "endtimes"), "offset_s"),
    **dict.fromkeys(("midipitch", "pitchmidi"), "pitch"),
}
# A spreadsheet would run it, unless an apostrophe comes first.
_FORMULA = re.compile(r"['\s]*[-=+@]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encode_csv(transcription: Transcription) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(COLUMNS)
    for n in transcription.notes:
        times = f"{n.onset_s:.4f}", f"{n.offset_s:.4f}"
        name = "'" * bool(_FORMULA.match(n.instrument)) + n.instrument
        writer.writerow([*times, n.pitch, n.velocity, name, f"{n.confidence:.3f}"])
    return text.getvalue().encode()


def decode_text(data: bytes) -> str:
    """UTF-8, or whichever Unicode encoding a byte-order mark names."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise JaxtransError(f"line {line} is not {error.encoding} text; save it as UTF-8") from None


def decode_csv(data: bytes) -> Transcription:
    notes = []
    try:
        for line, cells in _rows(decode_text(data)):
            with naming(f"line {line}"):
                notes.append(_note(cells))
    except csv.Error as error:
        raise JaxtransError(f"not a readable table ({error})") from error
    return Transcription(notes)


def _rows(text: str) -> Iterator[tuple[int, dict[str, str]]]:
    """The filled cells of each row under the header, by column, with the row's line number."""
    lines = io.StringIO(text.rstrip("\x1a"), newline=None).readlines()
    start, delimiter, header = _find_header(lines)
    body = [line.strip() + "\n" for line in lines] if delimiter == " " else lines
    reader = csv.reader(body[start:], delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = {name: cell.strip() for name, cell in zip(header, row, strict=False) if name}
        if any(cells.values()) and _columns(row) != header and not row[0].startswith("# "):
            yield start + reader.line_num, {name: cell for name, cell in cells.items() if cell}


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    for number, line in enumerate(lines[:50], start=1):
        for delimiter in ",;\t| ":
            text = line.strip() if delimiter == " " else line
            header = _columns(
                next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
            )
            if set(_REQUIRED) <= set(header):
                if repeated := next((c for c in COLUMNS if header.count(c) > 1), None):
                    raise JaxtransError(f"line {number}: there are two {repeated} columns")
                return number, delimiter, header
    raise JaxtransError(f"no header row with the columns {', '.join(_REQUIRED)}")


def _columns(row: list[str]) -> list[str]:
    return [_HEADERS.get(re.sub("[^a-z]", "", cell.lower()), "") for cell in row]


def _note(cells: dict[str, str]) -> Note:
    """A fractional pitch becomes the nearest key and a steady bend."""
    if missing := [name for name in _REQUIRED if name not in cells]:
        raise JaxtransError(f"{missing[0]} is missing")
    instrument = cells.pop("instrument", "")
    if _FORMULA.match(instrument):
        instrument = instrument.removeprefix("'")
    if (named := parse_pitch(cells["pitch"])) is not None:
        cells["pitch"] = str(named)
    values = {name: _number(name, text) for name, text in cells.items()}
    pitch = round(values["pitch"])
    cents = 100 * (values["pitch"] - pitch)
    velocity = values.get("velocity", Note.velocity)
    return Note(
        values["onset_s"],
        values["offset_s"],
        pitch,
        round(velocity * 127 if 0 < velocity < 1 else velocity),
        instrument,
        values.get("confidence", Note.confidence),
        bends=((0.0, cents),) if cents else (),
    )


def _number(name: str, text: str) -> float:
    plain = text.replace(",", ".").replace("\N{MINUS SIGN}", "-")
    if not re.fullmatch(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,2})?", plain):
        raise JaxtransError(f"{name} {text!r} is not a number")
    return float(plain)
