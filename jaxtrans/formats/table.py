"""Notes as rows of text: our CSV, and the note lists of spreadsheets, data sets and editors."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.core.music.instruments import instrument_of
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import hz_to_pitch, parse_pitch
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.layouts import guessed_columns, in_hz, is_data, named_columns, parse_number
from jaxtrans.formats.text import decode_text
from jaxtrans.formats.timed import steady_note

COLUMNS = ("onset_s", "offset_s", "pitch", "velocity", "instrument", "confidence", "cents")
# A spreadsheet would run it, unless an apostrophe comes first.
_FORMULA = re.compile(r"['\s]*[-=+@]")
_DELIMITERS = "\t;|, "  # a comma comes late, since it may be a decimal one
_MOST_TITLE_LINES = 50
_MUSICNET_HZ = 44_100  # its times are in samples

_Cells = dict[str, str]  # a row's filled cells, by column


def encode_csv(transcription: Transcription) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(COLUMNS)
    for n in transcription.notes:
        times = f"{n.onset_s:.4f}", f"{n.offset_s:.4f}"
        name = "'" * bool(_FORMULA.match(n.instrument)) + n.instrument
        writer.writerow(
            [*times, n.pitch, n.velocity, name, f"{n.confidence:.3f}", f"{n.cents:z.1f}"]
        )
    return text.getvalue().encode()


def decode_csv(data: bytes) -> Transcription:
    try:
        rows = list(_rows(decode_text(data)))
    except csv.Error as error:
        raise JaxtransError(f"not a readable table ({error})") from error
    units, notes = _Units.of([cells for _, cells in rows]), []
    for line, cells in rows:
        with naming(f"line {line}"):
            notes.append(_note(cells, units))
    return Transcription(notes)


def _split(lines: Sequence[str], delimiter: str, first: int = 1) -> Iterator[tuple[int, list[str]]]:
    """The rows that are neither blank nor comments, each with its line's number."""
    if delimiter == " ":
        lines = [line.strip().replace("\t", " ") + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in ([cell.strip() for cell in row] for row in reader):
        # Audacity puts a label's range of frequencies on a row that starts with a backslash.
        if any(row) and not row[0].startswith("# ") and row[0] not in ("#", "\\"):
            yield first + reader.line_num - 1, row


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


def _rows(text: str) -> Iterator[tuple[int, _Cells]]:
    lines = io.StringIO(text.rstrip("\x1a\0"), newline=None).readlines()
    start, delimiter, header = _layout(lines)
    rows = list(_split(lines[start:], delimiter, start + 1))
    columns = header or guessed_columns([row for _, row in rows])
    width = len(columns) + (not header)  # a fourth column is common where there is no header
    for line, row in rows:
        if header and parse_number(row[0]) is None and named_columns(row) == header:
            continue  # tables joined end to end
        surplus = delimiter == "," and any(cell.isdigit() for cell in row[width:])
        if surplus and columns[-1] != "bend" and not any("." in cell for cell in row[:width]):
            raise JaxtransError(
                f"line {line}: {len(row)} cells are too many for the columns; if the commas are "
                "decimal ones, separate the cells with semicolons"
            )
        yield line, {name: cell for name, cell in zip(columns, row, strict=False) if name and cell}


class _Units(NamedTuple):
    """What only a whole column can tell."""

    hz: bool  # of a pitch with no unit
    fractions: bool  # velocities run from 0 to 1

    @classmethod
    def of(cls, rows: Sequence[_Cells]) -> "_Units":
        tony = any("duration_s" in cells for cells in rows)
        velocities = [cells["velocity"] for cells in rows if "velocity" in cells]
        return cls(
            in_hz([cells["value"] for cells in rows if "value" in cells], usual_hz=tony),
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

    column = next((name for name in ("pitch", "hz", "value") if name in cells), "pitch")
    text = cells.get(column, "")
    pitch: float | None = None if text.isdigit() else parse_pitch(text)
    if pitch is None:
        pitch = number(column)
        if column == "hz" or (column == "value" and units.hz):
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
