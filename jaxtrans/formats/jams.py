"""The notes of a JAMS file, the JSON annotation format of data sets such as GuitarSet."""

from typing import Any

from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.core.music.note import Note
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.fields import number, parse_json, required, typed
from jaxtrans.formats.table import frequency_to_pitch
from jaxtrans.formats.timed import steady_note

_NAMESPACES = ("note_midi", "note_hz")  # a file with both has the same notes twice


def decode_jams(data: bytes) -> Transcription:
    """Annotations are merged, since one is often kept for each string or voice."""
    listed = required(typed(parse_json(data), "the file", dict), "annotations")
    annotations = [
        typed(each, "an annotation", dict) for each in typed(listed, "annotations", list)
    ]
    present = [annotation.get("namespace") for annotation in annotations]
    if (namespace := next((name for name in _NAMESPACES if name in present), None)) is None:
        raise JaxtransError(f"the file has no {' or '.join(_NAMESPACES)} annotation")
    notes = []
    for place, annotation in enumerate(annotations, start=1):
        observations = _observations(annotation) if present[place - 1] == namespace else []
        for index, observation in enumerate(observations, start=1):
            with naming(f"annotation {place}, note {index}"):
                notes.append(_note(typed(observation, "the note", dict), namespace == "note_hz"))
    return Transcription(list(dict.fromkeys(notes)))


def _observations(annotation: dict[str, Any]) -> list[Any]:
    """They are stored either one by one, or as a list for each field."""
    if not isinstance(data := annotation.get("data"), dict):
        return typed(data, "data", list)
    columns = [typed(column, name, list) for name, column in data.items()]
    return [dict(zip(data, row, strict=True)) for row in zip(*columns, strict=False)]


def _note(observation: dict[str, Any], hz: bool) -> Note:
    onset_s, duration_s, value = (
        number(required(observation, name), name) for name in ("time", "duration", "value")
    )
    confidence = observation.get("confidence")  # JAMS allows anything here
    if not (isinstance(confidence, int | float) and 0 <= confidence <= 1):
        confidence = Note.confidence
    pitch = frequency_to_pitch(float(value)) if hz else value
    return steady_note(onset_s, round(onset_s + duration_s, 9), pitch, confidence=confidence)
