"""The JSON form of a transcription, which keeps everything.

Version 2 added ``pedal``, ``key``, ``start_s`` and each note's ``cents`` and ``release_s``, and
version 3 added ``tempo_map``. All have defaults, so one reader opens every version.
"""

import base64
import json
import math
import zlib
from collections.abc import Container
from dataclasses import fields
from typing import Any

import numpy as np

from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.core.limits import LARGEST_NOTES_BYTES, check_span
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.tempo_map import TempoMap
from jaxtrans.core.results.beats import Beats
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.fields import number, pairs, parse_json, required, typed
from jaxtrans.formats.versions import check_header

FORMAT = "jaxtrans.transcription"
VERSION = 3
_NOTE_FIELDS = tuple(field.name for field in fields(Note))


def encode_json(transcription: Transcription) -> bytes:
    return encode_document(as_document(transcription))


def encode_document(document: dict[str, Any]) -> bytes:
    return (json.dumps(document, ensure_ascii=False) + "\n").encode(errors="replace")


def as_document(transcription: Transcription) -> dict[str, Any]:
    def records(notes: Any) -> list[dict[str, Any]]:
        return [{name: getattr(note, name) for name in _NOTE_FIELDS} for note in notes]

    beats = transcription.beats
    return {
        "format": FORMAT,
        "version": VERSION,
        "model": transcription.model,
        "duration_s": transcription.duration_s,
        "tuning_cents": float(transcription.tuning_cents),
        "notes": records(transcription.notes),
        "samples": [records(draw) for draw in transcription.samples],
        "posterior": {name: _pack(array) for name, array in transcription.posterior.items()},
        "beats": beats
        and {name: np.asarray(each).tolist() for name, each in beats._asdict().items()},
        "pedal": transcription.pedal,
        "key": transcription.key,
        "start_s": float(transcription.start_s),
        "tempo_map": transcription.tempo_map and transcription.tempo_map._asdict(),
    }


def decode_json(data: bytes) -> Transcription:
    document = parse_json(data)
    check_header(document, FORMAT, VERSION)
    samples = typed(document.get("samples"), "samples", list)
    numbers = ("duration_s", "tuning_cents", "start_s")
    duration_s, tuning_cents, start_s = (float(number(document.get(n, 0), n)) for n in numbers)
    return Transcription(
        _notes(required(document, "notes"), "note"),
        duration_s=duration_s,
        model=typed(document.get("model"), "model", str),
        tuning_cents=tuning_cents,
        posterior=_posterior(typed(document.get("posterior"), "posterior", dict)),
        samples=[_notes(draw, f"sample {n}, note") for n, draw in enumerate(samples, start=1)],
        beats=_beats(typed(document["beats"], "beats", dict)) if document.get("beats") else None,
        pedal=pairs(document.get("pedal"), "pedal"),
        key=typed(document.get("key"), "key", str),
        start_s=start_s,
        tempo_map=_tempo_map(typed(document.get("tempo_map"), "tempo_map", dict)),
    )


def _notes(records: Any, label: str) -> list[Note]:
    notes = []
    for index, record in enumerate(typed(records, f"the list of {label}s", list), start=1):
        with naming(f"{label} {index}"):
            notes.append(_note(record))
    return notes


def _note(record: Any) -> Note:
    values = dict(typed(record, "the note", dict))
    for name in _NOTE_FIELDS[:3]:
        required(values, name)
    for name, value in values.items():
        if name not in _NOTE_FIELDS:
            raise JaxtransError(f"{name!r} is not a field; a note has {', '.join(_NOTE_FIELDS)}")
        if name == "instrument":
            values[name] = typed(value, name, str)
        elif name == "bends":
            values[name] = pairs(value, name)
        elif name != "release_s" or value is not None:
            number(value, name)
    return Note(**values)


def _beats(record: dict[str, Any]) -> Beats:
    with naming("beats"):
        lists = [typed(required(record, name), name, list) for name in Beats._fields]
        for name, values in zip(Beats._fields, lists, strict=True):
            for value in values:
                if not (name == "downbeat" and isinstance(value, bool)):
                    number(value, f"one of {name}")
        *columns, metre = lists
        if len({len(column) for column in columns}) > 1:
            raise JaxtransError("its lists differ in length")
        if len(metre) != 2 or not all(each in range(1, 129) for each in metre):
            raise JaxtransError(f"{metre} is not a metre")
        time_s, downbeat, bpm, low, high = (np.array(column, float) for column in columns)
        if (np.diff(time_s) < 0).any() or (bpm <= 0).any():
            raise JaxtransError("the times must rise, and the tempos be positive")
    return Beats(time_s, downbeat.astype(bool), bpm, low, high, (int(metre[0]), int(metre[1])))


def _tempo_map(record: dict[str, Any]) -> TempoMap | None:
    def triples(name: str, seconds: Container[Any], thirds: Container[Any]) -> list[list[Any]]:
        rows = typed(record.get(name), name, list)
        for row in rows:
            if not (
                isinstance(row, list) and len(row) == 3 and row[1] in seconds and row[2] in thirds
            ):
                raise JaxtransError(f"{json.dumps(row)[:40]} cannot be one of {name}")
            number(row[0], f"a time in {name}")
        return rows

    if not record:
        return None
    with naming("tempo_map"):
        tempos = pairs(required(record, "tempos"), "tempos")
        metres = triples("metres", range(1, 256), [2**power for power in range(8)])
        keys = triples("keys", range(-7, 8), (False, True))
        for times_s in ([row[0] for row in rows] for rows in (tempos, metres, keys)):
            if times_s != sorted(times_s):
                raise JaxtransError("the times must rise")
            check_span(max(map(abs, times_s), default=0))
        if not (tempos and all(0 < bpm < 1e15 for _, bpm in tempos)):
            raise JaxtransError("there must be a tempo, and each must be positive")
    return TempoMap(
        tempos,
        tuple((time_s, int(count), int(unit)) for time_s, count, unit in metres),
        tuple((time_s, int(fifths), bool(minor)) for time_s, fifths, minor in keys),
        bool(record.get("engraved")),
    )


def _posterior(packed: dict[str, Any]) -> dict[str, np.ndarray]:
    arrays, total = {}, 0
    for name, each in packed.items():
        try:
            if (total := total + _size(each)) > LARGEST_NOTES_BYTES:
                limit = LARGEST_NOTES_BYTES >> 20
                raise JaxtransError(f"the posterior unpacks to more than {limit} MB")
            arrays[name] = _unpack(each)
        except (KeyError, ValueError, TypeError, OverflowError, SyntaxError, zlib.error) as error:
            raise JaxtransError(f"the posterior's {name!r} is not a readable array") from error
    return arrays


def _pack(array: np.ndarray) -> dict[str, Any]:
    """As numbers in text, a roll would be twenty times the size."""
    array = np.asarray(array)
    data = base64.b64encode(zlib.compress(array.tobytes())).decode()
    return {"dtype": array.dtype.str, "shape": array.shape, "zlib_base64": data}


def _size(packed: dict[str, Any]) -> int:
    return np.dtype(packed["dtype"]).itemsize * abs(math.prod(map(int, packed["shape"])))


def _unpack(packed: dict[str, Any]) -> np.ndarray:
    zipped = base64.b64decode(packed["zlib_base64"])
    data = zlib.decompressobj().decompress(zipped, _size(packed) + 1)
    return np.frombuffer(data, packed["dtype"]).reshape(packed["shape"])
