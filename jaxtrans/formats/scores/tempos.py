"""The tempo that a direction prints, as a metronome mark or in words."""

import re
import unicodedata
from xml.etree.ElementTree import Element

# Each note value's quarter notes, and the ways to write it: MusicXML's name, the British one, its
# letter in the text fonts of Sibelius and Finale, Unicode's symbols, and SMuFL's.
_VALUES = {
    8.0: "breve",
    4.0: "whole semibreve w \U0001d15d \ueca2 \ue1d2",
    2.0: "half minim h \U0001d157\U0001d165 \ueca3 \ue1d3",
    1.0: "quarter crotchet q \u2669 \U0001d158\U0001d165 \ueca5 \ue1d5",
    0.5: "eighth 8th quaver e \u266a \U0001d158\U0001d165\U0001d16e \ueca7 \ue1d7",
    0.25: "16th sixteenth semiquaver x \U0001d158\U0001d165\U0001d16f \ueca9 \ue1d9",
}
_QUARTERS = {name: quarters for quarters, names in _VALUES.items() for name in names.split()}
_RATE = r"(?<![0-9.])(?P<rate>[0-9]{2,3}(?:[.,][0-9]+)?)(?![0-9])"
_ABOUT = r"\s*(?:(?:c|ca|circa|approx|about)\.?|[~\u2248])?\s*"
_WITH_VALUE = re.compile(
    rf"(?<![a-z])(?P<dotted>dotted[ -])?(?P<value>{'|'.join(_QUARTERS)})(?:[ -]note)?\s*"
    rf"(?P<dot>[.\u00b7\U0001d16d\uecb7\ue1e7])?\s*[=\u2248]{_ABOUT}{_RATE}"
)
_IN_BEATS = (
    re.compile(rf"{_RATE}\s*bpm\b"),
    re.compile(rf"\b(?:bpm|m\. ?m\.|(?:mm|tempo)\s*[=:])\s*[=:]?{_ABOUT}{_RATE}"),
)
_SYMBOL = re.compile(r"(?:met)?[Nn]ote([0-9]*[A-Za-z]+?)(?:Up|Down)?")  # as in metNoteQuarterUp


def printed_tempo(direction: Element, beat_quarters: float) -> float:
    """Quarters a minute, or zero. A mark with no note value counts the metre's beats."""
    for mark in direction.iter("metronome"):
        if rate := re.search(r"[0-9]{1,4}(\.[0-9]+)?", mark.findtext("per-minute", "")):
            unit = _QUARTERS.get(mark.findtext("beat-unit", "").strip(), 0)
            return float(rate[0]) * unit * (2 - 0.5 ** len(mark.findall("beat-unit-dot")))
    text = " ".join(map(_text, direction.iterfind("direction-type/*")))
    if found := _WITH_VALUE.search(text):
        quarters = _QUARTERS[found["value"]] * (1.5 if found["dotted"] or found["dot"] else 1)
    else:
        found, quarters = _IN_BEATS[0].search(text) or _IN_BEATS[1].search(text), beat_quarters
    return quarters * float(found["rate"].replace(",", ".")) if found else 0.0


def _text(element: Element) -> str:
    """In lower case, but for a lone capital: "E = 82" gives a string's pitch, and not a tempo."""
    text = " ".join((element.text or "").split())
    if element.tag == "symbol":
        named = _SYMBOL.fullmatch(text)
        return named[1].lower() if named else "." * text.endswith("ugmentationDot")
    if element.tag != "words":
        return ""
    return re.sub(r"\w{2,}|M\.", lambda word: word[0].lower(), unicodedata.normalize("NFKD", text))
