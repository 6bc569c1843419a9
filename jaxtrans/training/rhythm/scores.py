"""Scores as tables that keep what a transcription lacks: bars, signatures, staves and spelling."""

import zipfile
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

# Times are in quarter notes. ``name`` is a place on the line of fifths, where C is 0 and G is 1.
NOTE = np.dtype(
    [("start", "f8"), ("length", "f8"), ("pitch", "i2"), ("name", "i2"), ("part", "i2")]
    + [(flag, "?") for flag in ("keyboard", "staccato", "grace", "fermata")]
)
BAR = np.dtype(
    [(name, "f8") for name in ("start", "length", "quarters_a_minute")]
    + [(name, "i2") for name in ("numerator", "denominator", "fifths")]
)
_SEMITONES = {"C": 0, "D": 2, "E": 4, "F": 5, "G": 7, "A": 9, "B": 11}


class TrainingScore(NamedTuple):
    """``notes`` is a table of ``NOTE`` in order, and ``bars`` one of ``BAR``. No repeat is taken.

    A bar's tempo is zero if the score has given none.
    """

    title: str
    notes: np.ndarray
    bars: np.ndarray


def read_score(path: Path) -> TrainingScore:
    """Read a compressed MusicXML file."""
    with zipfile.ZipFile(path) as archive:
        member = max(archive.infolist(), key=lambda each: each.file_size)
        parts = ElementTree.fromstring(archive.read(member)).findall("part")
    bars = np.zeros(max(len(part) for part in parts), BAR)
    rows = [row for index, part in enumerate(parts) for row in _read_part(part, index, bars)]
    bars["start"] = np.cumsum(bars["length"]) - bars["length"]
    tempos = bars["quarters_a_minute"]
    tempos[:] = tempos[np.maximum.accumulate(np.arange(len(bars)) * (tempos > 0))]
    notes = np.array([tuple(row[1:]) for row in rows], NOTE)
    notes["start"] = (notes["start"] + bars["start"][[row[0] for row in rows]]).round(5)
    return TrainingScore(path.stem, np.sort(notes, order=["start", "pitch"]), bars)


def _read_part(part: Element, index: int, bars: np.ndarray) -> list[list]:
    """Each note's bar, then its fields, with its start counted from that bar. Fills in ``bars``."""
    rows: list[list] = []
    tied: dict[int, list] = {}
    divisions, signatures, keyboard = 1.0, [4, 4, 0], False
    for number, measure in enumerate(part):
        now = start = longest = 0.0
        for child in measure:
            length = float(child.findtext("duration") or 0) / divisions
            if child.tag == "attributes":
                divisions = float(child.findtext("divisions") or divisions)
                keyboard |= child.findtext("staves", "1") != "1"
                for place, field in enumerate(("time/beats", "time/beat-type", "key/fifths")):
                    if (text := child.findtext(field, "")).lstrip("-").isdigit():
                        signatures[place] = int(text)
            elif child.tag == "direction" and (sound := child.find("sound[@tempo]")) is not None:
                bars["quarters_a_minute"][number] = float(sound.attrib["tempo"])
            elif child.tag in ("backup", "forward"):
                now += length if child.tag == "forward" else -length
            elif child.tag == "note":
                if child.find("chord") is None:
                    start, now = now, now + length
                if (pitch := child.find("pitch")) is not None and child.find("cue") is None:
                    row: list = [
                        number,
                        start,
                        length,
                        *_pitch(pitch),
                        index,
                        keyboard,
                        *_marks(child),
                    ]
                    ties = {tie.get("type") for tie in child.findall("tie")}
                    if "stop" in ties and row[3] in tied:
                        row = tied.pop(row[3])
                        row[2] += length
                    else:
                        rows.append(row)
                    if "start" in ties:
                        tied[row[3]] = row
            longest = max(longest, now)
        bars["length"][number] = max(bars["length"][number], longest)
        for field, value in zip(("numerator", "denominator", "fifths"), signatures, strict=True):
            bars[field][number] = value
    return rows


def _pitch(pitch: Element) -> tuple[int, int]:
    letter, sharps = pitch.findtext("step", "C"), int(float(pitch.findtext("alter", "0")))
    key = 12 * (int(pitch.findtext("octave", "4")) + 1) + _SEMITONES[letter] + sharps
    return key, "FCGDAEB".index(letter) - 1 + 7 * sharps


def _marks(note: Element) -> list[bool]:
    tags = {each.tag for marks in note.findall("notations") for each in marks.iter()}
    return ["staccato" in tags, note.find("grace") is not None, "fermata" in tags]
