"""Which column of a table is which: by its header, or by its values if it has none."""

import re
from collections.abc import Sequence

import numpy as np

from jaxtrans.core.errors import JaxtransError, warn
from jaxtrans.core.music.pitch import HIGHEST_KEY, hz_to_pitch, parse_pitch, pitch_to_hz

# Headers are compared by their letters alone. Beside ours are those of Basic Pitch, MAPS, MusicNet
# and Sonic Visualiser. A "value" is a pitch in a unit that the values must tell, a "pitch" is a
# MIDI number unless they say otherwise, and a "level" is a velocity from 0 to 1.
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
LOWEST = 8  # no note is under this, either in Hz or as a MIDI number
_ON_A_KEY = 0.02  # semitones; what rounding a key's frequency leaves


def parse_number(text: str) -> float | None:
    plain = text.strip().replace(",", ".").replace("\N{MINUS SIGN}", "-")
    return float(plain) if _NUMBER.fullmatch(plain) else None


def named_columns(row: Sequence[str]) -> list[str] | None:
    """Each cell's column, or "" for one that is not read; None if the row is not a header."""
    words = [re.sub("[^a-z]", "", cell.lower()) for cell in row]
    if words[: len(_MUSICNET)] == _MUSICNET:
        return ["onset_s", "offset_s", "instrument", "midi", "musicnet", *[""] * (len(words) - 5)]
    taken = {_COLUMNS[word] for word in words if word in _OWN_WORDS}
    columns = [
        "" if word not in _OWN_WORDS and _COLUMNS.get(word) in taken else _COLUMNS.get(word, "")
        for word in words
    ]
    if not all(needed & set(columns) for needed in _NEEDED):
        return None
    return [
        "midi" if c == "pitch" and "midi" in w else c for c, w in zip(columns, words, strict=True)
    ]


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
    could_be_tony = np.median(second) >= LOWEST and not np.isnan(third).any()
    ordered = (second >= onset).mean() > 0.5 and not np.median(third) < LOWEST
    if could_be_tony and (not ordered or np.median(third) < np.median(second - onset)):
        return ["onset_s", "value", "duration_s"]
    if np.median(third) < LOWEST:
        raise JaxtransError("no header row, and the third column does not hold pitches")
    return ["onset_s", "offset_s", "value"]


def pitches_in_hz(cells: Sequence[str]) -> bool:
    """Whether a column headed ``pitch`` holds frequencies, and not the usual MIDI numbers.

    A stray value over 127 among MIDI numbers is a mistake, for its line's error to name.
    """
    array = np.array([value for value in map(parse_number, cells) if value is not None])
    if not len(array) or array.min() < LOWEST:
        return False
    as_pitches, whole = hz_to_pitch(array), bool((array == array.round()).all())
    off_key = abs(as_pitches - as_pitches.round())
    on_keys = bool((off_key < _ON_A_KEY).all())
    if whole and array.max() > 127:
        rounded = (abs(pitch_to_hz(as_pitches.round()) - array) < 1).all()
        return bool(rounded or ((array > 127).sum() > 1 and (array > 127).mean() >= 0.5))
    if whole:
        return on_keys and array.max() > HIGHEST_KEY and not any(map(str.isdigit, cells))
    if array.max() > 127 or (on_keys and len(set(array)) > 1):
        return True
    if (
        on_keys
        or array.max() > HIGHEST_KEY
        or off_key.mean() < abs(array - array.round()).mean() / 2
    ):
        unit, other = ("Hz", "midi") if on_keys else ("MIDI numbers", "hz")
        warn(f"the pitches have no unit and were read as {unit}; if not, head their column {other}")
    return on_keys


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
