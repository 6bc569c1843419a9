"""Which column of a table is which: by its header, or by its values if it has none."""

import re
from collections.abc import Sequence

import numpy as np

from jaxtrans.core.errors import JaxtransError, warn
from jaxtrans.core.music.pitch import hz_to_pitch, parse_pitch

# Headers are compared by their letters alone. Beside ours are those of Basic Pitch, MAPS, MusicNet
# and Sonic Visualiser. A "value" is a pitch in a unit that the values must tell, and a "level" a
# velocity from 0 to 1.
_HEADERS = {
    "onset_s": "onsets onset onsettime starttimes starttime start starts time times",
    "offset_s": "offsets offset offsettime endtimes endtime end ends",
    "duration_s": "durations duration",
    "pitch": "pitch midipitch pitchmidi note midi midinote",
    "hz": "hz frequency frequencyhz freq pitchhz fhz",
    "value": "value",
    "velocity": "velocity",
    "level": "level",
    "instrument": "instrument",
    "confidence": "confidence",
    "cents": "cents",
    "release_s": "releases",
    "bend": "pitchbend",  # Basic Pitch's last column, which runs on for as many cells as it needs
}
_COLUMNS = {name: column for column, names in _HEADERS.items() for name in names.split()}
_OWN_WORDS = {  # these outrank a vaguer header, such as a "note" of remarks beside a "pitch"
    *("onsets", "onset", "onsettime", "starttimes", "offsets", "offset", "offsettime", "endtimes"),
    *("pitch", "midipitch", "pitchmidi", "velocity", "instrument", "confidence"),
}
_MUSICNET = ["starttime", "endtime", "instrument", "note", "startbeat"]
_NEEDED = ({"onset_s"}, {"offset_s", "duration_s"}, {"pitch", "hz", "value"})
_NUMBER = re.compile(r"[+-]?([0-9]{1,30}(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]{1,2})?")
_LOWEST = 8  # no note is under this, either in Hz or as a MIDI number
_ON_A_KEY = 0.02  # semitones; what rounding a key's frequency leaves


def parse_number(text: str) -> float | None:
    plain = text.strip().replace(",", ".").replace("\N{MINUS SIGN}", "-")
    return float(plain) if _NUMBER.fullmatch(plain) else None


def named_columns(row: Sequence[str]) -> list[str] | None:
    """Each cell's column, or "" for one that is not read; None if the row is not a header."""
    words = [re.sub("[^a-z]", "", cell.lower()) for cell in row]
    if words[: len(_MUSICNET)] == _MUSICNET:
        return ["onset_s", "offset_s", "instrument", "pitch", "musicnet", *[""] * (len(words) - 5)]
    taken = {_COLUMNS[word] for word in words if word in _OWN_WORDS}
    columns = [
        "" if word not in _OWN_WORDS and _COLUMNS.get(word) in taken else _COLUMNS.get(word, "")
        for word in words
    ]
    return columns if all(needed & set(columns) for needed in _NEEDED) else None


def is_data(row: Sequence[str]) -> bool:
    """Whether a row could be a note in a table with no header."""
    if len(row) < 3 or parse_number(row[0]) is None or parse_number(row[1]) is None:
        return False
    return parse_number(row[2]) is not None or parse_pitch(row[2].strip()) is not None


def guessed_columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """Onset, offset and pitch, as MIREX and Audacity have; or Tony's onset, Hz and duration.

    Where the values allow both, the one with the shorter notes is right.
    """
    cells = [[parse_number(cell) for cell in row[:3]] for row in rows if is_data(row)]
    onset, second, third = np.array(cells, float).T  # a note's name becomes NaN
    could_be_tony = np.median(second) >= _LOWEST and not np.isnan(third).any()
    ordered = (second >= onset).mean() > 0.5 and not np.median(third) < _LOWEST
    if could_be_tony and (not ordered or np.median(third) < np.median(second - onset)):
        return ["onset_s", "value", "duration_s"]
    if np.median(third) < _LOWEST:
        raise JaxtransError("no header row, and the third column does not hold pitches")
    return ["onset_s", "offset_s", "value"]


def in_hz(cells: Sequence[str], usual_hz: bool) -> bool:
    """Whether pitches with no unit are frequencies. Only a low line in odd tuning leaves doubt."""
    array = np.array([value for value in map(parse_number, cells) if value is not None])
    if array.max(initial=0) > 127:
        return True
    as_pitches = hz_to_pitch(array.clip(1))
    on_keys = bool((abs(as_pitches - as_pitches.round()) < _ON_A_KEY).all())
    if (array == array.round()).all():
        return usual_hz and on_keys and not all(cell.isdigit() for cell in cells)
    if on_keys:
        return True
    unit, other = ("Hz", "pitch") if usual_hz else ("MIDI numbers", "hz")
    message = f"the pitches have no unit and were read as {unit}; if not, head their column {other}"
    warn(message)
    return usual_hz
