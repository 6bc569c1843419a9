"""Notes as rows of text: our CSV, and the note lists of spreadsheets, data sets and editors."""

import csv
import io
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from statistics import median
from typing import NamedTuple

from jaxtrans.core.errors import JaxtransError, collecting, naming
from jaxtrans.core.music.instruments import instrument_of
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import hz_to_pitch, parse_pitch
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.layouts import (
    LOWEST,
    guessed_columns,
    in_hz,
    is_data,
    named_columns,
    parse_number,
    pitches_in_hz,
)
from jaxtrans.formats.text import decode_text
from jaxtrans.formats.timed import steady_note

COLUMNS = ("onset_s", "offset_s", "pitch", "velocity", "instrument", "confidence", "cents")
# A spreadsheet would run it, unless an apostrophe comes first.
_FORMULA = re.compile(r"['\s]*[-=+@]")
_NEEDS_QUOTES = re.compile(r'[,"\r\n]|^\s|\s\Z')
_HERTZ = re.compile(r"\s*hz$", re.IGNORECASE)
_DELIMITERS = "\t;|, "  # a comma comes late, since it may be a decimal one
_MOST_TITLE_LINES = 50
_MUSICNET_HZ = 44_100  # its times are in samples
_CLEARLY_SHORTER = 4  # one reading of a table is right if its notes are this many times shorter

_NumberedRows = list[tuple[int, list[str]]]  # each with its line's number
_Cells = dict[str, str]  # a row's filled cells, by column


def encode_csv(transcription: Transcription) -> bytes:
    """The standard library's writer would leave a carriage return, or a last space, unquoted."""
    lines = [",".join(COLUMNS)]
    for n in transcription.notes:
        name = "'" * bool(_FORMULA.match(n.instrument)) + n.instrument
        if _NEEDS_QUOTES.search(name):
            name = _quoted(name)
        times = f"{n.onset_s:.4f},{n.offset_s:.4f}"
        lines.append(f"{times},{n.pitch},{n.velocity},{name},{n.confidence:.3f},{n.cents:z.1f}")
    return "".join(f"{line}\n" for line in lines).encode(errors="replace")


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'


def decode_csv(data: bytes) -> Transcription:
    lines = io.StringIO(decode_text(data).rstrip("\x1a\0"), newline="").readlines()
    try:
        start, delimiter, header = _layout(lines)
        rows = list(_split(lines[start:], delimiter, start + 1))
    except csv.Error as error:
        raise JaxtransError(f"not a readable table ({error})") from error
    if header:  # tables that were joined end to end repeat it
        rows = [
            (line, row)
            for line, row in rows
            if parse_number(row[0]) is not None or named_columns(row) != header
        ]
    if delimiter == ",":
        _refuse_decimal_commas(rows, header)
    width = 0
    if header:  # a separator at the end of its line adds no heading
        width = len(
            next(_split([lines[start - 1].lstrip("# ").rstrip(f"{delimiter} \r\n")], delimiter))[1]
        )
    return Transcription(_notes(_without_row_names(rows, header, width), header))


def _split(lines: Sequence[str], delimiter: str, first: int = 1) -> Iterator[tuple[int, list[str]]]:
    """The rows that are neither blank nor comments. A cell keeps the spaces within its quotes."""
    if delimiter == " ":
        lines = [line.strip().replace("\t", " ") + "\n" for line in lines]
    reader, read = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    for cells in reader:
        text, read = "".join(lines[read : reader.line_num]), reader.line_num
        row = [cell.strip() for cell in cells]
        # Audacity puts a label's range of frequencies on a row that starts with a backslash.
        if any(row) and not row[0].startswith("# ") and row[0] not in ("#", "\\"):
            if row != cells:
                row = [cell if _quoted(cell) in text else cell.strip() for cell in cells]
            yield first + read - 1, row


def _layout(lines: Sequence[str]) -> tuple[int, str, list[str] | None]:
    """How many lines come before the notes, the delimiter, and the header if there is one."""
    for number, line in enumerate(lines[:_MOST_TITLE_LINES], start=1):
        for delimiter in _DELIMITERS:
            for _, row in _split([line.lstrip("# ")], delimiter):
                if header := named_columns(row):
                    if repeated := next((c for c in header if c and header.count(c) > 1), None):
                        raise JaxtransError(f"line {number}: there are two {repeated} columns")
                    return number, delimiter, header
    for delimiter in _DELIMITERS:
        if is_data(next(_split(lines[:_MOST_TITLE_LINES], delimiter), (0, []))[1]):
            return 0, delimiter, None
    raise JaxtransError(
        f"no header row with the columns {', '.join(COLUMNS[:3])}, and the first row is not a note"
    )


def _refuse_decimal_commas(rows: _NumberedRows, header: list[str] | None) -> None:
    width = len(header) if header else 4  # a fourth column is common where there is no header
    for line, row in rows if not header or header[-1] != "bend" else ():
        if any(map(str.isdigit, row[width:])) and not any("." in cell for cell in row[:width]):
            raise JaxtransError(
                f"line {line}: {len(row)} cells are too many for the columns; if the commas are "
                "decimal ones, separate the cells with semicolons"
            )


def _without_row_names(rows: _NumberedRows, header: list[str] | None, width: int) -> _NumberedRows:
    """R starts each row with a name that has no heading. But a spare cell may also come last.

    So the table is read both ways, and the reading that gives likely notes is taken. ``width``
    counts the headings.
    """
    names, rest = [row[0] for _, row in rows], [(line, row[1:]) for line, row in rows]
    if header:
        spare = all(len(row) >= width for _, row in rest) and any(row[width - 1] for _, row in rest)
        possible = spare and header[-1] != "bend" and len(set(names)) == len(names)
    else:
        counted = any(names == [str(first + n) for n in range(len(names))] for first in (0, 1))
        possible = counted and len(rows) > 1 and all(is_data(row) for _, row in rest)
    if not (rows and possible):
        return rows
    with_names, without = (_usual_length_s(each, header) for each in (rows, rest))
    if without == math.inf or _CLEARLY_SHORTER * with_names < without:
        return rows
    if _CLEARLY_SHORTER * without < with_names:
        return rest
    if not (header and all(map(str.isdigit, names))):
        return rows
    raise JaxtransError(
        f"line {rows[0][0]}: there is one cell more than there are headings; "
        "give every column a heading, even one of row names"
    )


def _usual_length_s(rows: _NumberedRows, header: list[str] | None) -> float:
    """The median length of the notes, or infinity if the rows do not read as notes."""
    with suppress(JaxtransError), collecting():
        notes = _notes(rows, header)
        if median(note.pitch for note in notes) >= LOWEST:
            return median(note.duration_s for note in notes)
    return math.inf


def _notes(rows: _NumberedRows, header: list[str] | None) -> list[Note]:
    columns, notes = header or guessed_columns([row for _, row in rows]), []
    table = [_cells(columns, row) for _, row in rows]
    units = _Units.of(table)
    for (line, _), cells in zip(rows, table, strict=True):
        with naming(f"line {line}"):
            notes.append(_note(cells, units))
    return notes


def _cells(columns: Sequence[str], row: Sequence[str]) -> _Cells:
    """R writes NA where a number is missing."""
    cells = {}
    for name, cell in zip(columns, row, strict=False):
        if name != "instrument":
            cell = "" if cell.strip() == "NA" else cell.strip()
        if name in ("pitch", "hz", "value") and _HERTZ.search(cell):
            name, cell = "hz", _HERTZ.sub("", cell)
        if name and cell:
            cells[name] = cell
    return cells


class _Units(NamedTuple):
    """What only a whole column can tell."""

    in_hz: Mapping[str, bool]  # for each column that may hold the pitch, with the surest first
    fractions: bool  # velocities run from 0 to 1

    @classmethod
    def of(cls, rows: Sequence[_Cells]) -> "_Units":
        tony = any("duration_s" in cells for cells in rows)
        velocities, pitches, values = (
            [cells[name] for cells in rows if name in cells]
            for name in ("velocity", "pitch", "value")
        )
        return cls(
            {
                "midi": False,
                "pitch": pitches_in_hz(pitches),
                "hz": True,
                "value": in_hz(values, tony),
            },
            all((parse_number(text) or 0) <= 1 for text in velocities)
            and not all(text.isdigit() for text in velocities),
        )


def _note(cells: _Cells, units: _Units) -> Note:
    def number(name: str, default: float | None = None) -> float:
        if name not in cells and default is not None:
            return default
        if name not in cells:
            raise JaxtransError(f"{name} is missing")
        if (value := parse_number(cells[name])) is None:
            raise JaxtransError(f"{name} {cells[name][:40]!r} is not a number")
        return value

    onset_s, instrument = number("onset_s"), cells.get("instrument", "")
    lasts = "duration_s" in cells and "offset_s" not in cells
    offset_s = round(onset_s + number("duration_s"), 9) if lasts else number("offset_s")
    if "musicnet" in cells:
        if onset_s % 1 or offset_s % 1:
            raise JaxtransError(
                "MusicNet's times are whole samples; for seconds, head them onset_s"
            )
        onset_s, offset_s = onset_s / _MUSICNET_HZ, offset_s / _MUSICNET_HZ
        if instrument.isdigit():  # a General MIDI program, counted from 1
            instrument = instrument_of(round(number("instrument")) - 1) or instrument
    if _FORMULA.match(instrument):
        instrument = instrument.removeprefix("'")

    column = next((name for name in units.in_hz if name in cells), "pitch")
    text = cells.get(column, "")
    pitch: float | None = None if text.isdigit() else parse_pitch(text)
    if pitch is None:
        pitch = number(column)
        if units.in_hz[column]:
            pitch = frequency_to_pitch(pitch)

    velocity = number("velocity", Note.velocity)
    if "velocity" not in cells and "level" in cells:
        velocity = min(127, max(1, 127 * number("level")))
    elif "velocity" in cells and (0 < velocity < 1 or (units.fractions and velocity >= 0)):
        velocity = max(1, 127 * velocity)
    confidence = number("confidence", Note.confidence)
    note = steady_note(onset_s, offset_s, pitch, round(velocity), instrument, confidence)
    if "cents" in cells or "release_s" in cells:
        cents, release_s = number("cents", note.cents), number("release_s", offset_s)
        return replace(note, cents=cents, release_s=release_s)
    return note


def frequency_to_pitch(hz: float) -> float:
    """To the nearest cent, so that a key's frequency with two decimals is that key."""
    if not hz > 0:
        raise JaxtransError(f"{hz} Hz is not a pitch")
    return round(float(hz_to_pitch(hz)), 2)
