"""Bytes to text, in the encodings that editors and spreadsheets save."""

import codecs
import re

from jaxtrans.core.errors import JaxtransError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# What another code page, or damaged UTF-8, looks like when it is read as Windows-1252.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[ÂÃ][\xa0-\xbf]")


def decode_text(data: bytes) -> str:
    """What a byte-order mark names; else UTF-8; else Windows-1252, as Excel saves it."""
    for encoding in _candidates(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            line, name = data.count(b"\n", 0, error.start) + 1, encoding.removesuffix("-sig")
            continue
        if encoding == "cp1252" and (odd := _NOT_WESTERN.search(text)):
            message = f"text such as {odd[0]!r} was read as Windows-1252; if not, save it as UTF-8"
            warn(message)
        return text
    raise JaxtransError(f"line {line} is not {name} text; save it as UTF-8")


def _candidates(data: bytes) -> list[str]:
    if marked := [name for mark, name in _MARKS if data.startswith(mark)]:
        return marked[:1]
    if data[:4].count(0) == 2:  # UTF-16 with no mark, in which every other byte of ASCII is zero
        return ["utf-16-le" if data[0] else "utf-16-be"]
    return ["utf-8", "cp1252"]
