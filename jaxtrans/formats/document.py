"""The JSON form of a transcription, which keeps everything."""

import base64
import json
import math
import zlib
from dataclasses import asdict
from typing import Any

import numpy as np

from jaxtrans.core.beats import Beats
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.limits import LARGEST_NOTES_BYTES
from jaxtrans.core.note import Note
from jaxtrans.core.transcription import Transcription
from jaxtrans.formats.table import decode_text
from jaxtrans.formats.versions import check_header

FORMAT = "jaxtrans.transcription"
VERSION = 1


def encode_json(transcription: Transcription) -> bytes:
    beats = transcription.beats
    document = {
        "format": FORMAT,
        "version": VERSION,
        "model": transcription.model,
        "duration_s": transcription.duration_s,
        "tuning_cents": float(transcription.tuning_cents),
        "notes": [asdict(note) for note in transcription.notes],
        "samples": [[asdict(note) for note in draw] for draw in transcription.samples],
        "posterior": {name: _pack(array) for name, array in transcription.posterior.items()},
        "beats": beats
        and {name: np.asarray(each).tolist() for name, each in beats._asdict().items()},
    }
    return (json.dumps(document, ensure_ascii=False) + "\n").encode()


def decode_json(data: bytes) -> Transcription:
    try:
        document = json.loads(decode_text(data))
        check_header(document, FORMAT, VERSION)
        if sum(map(_size, document["posterior"].values())) > LARGEST_NOTES_BYTES:
            raise JaxtransError(
                f"the posterior unpacks to more than {LARGEST_NOTES_BYTES >> 20} MB"
            )
        return Transcription(
            [Note(**note) for note in document["notes"]],
            duration_s=document["duration_s"],
            model=document["model"],
            tuning_cents=float(document["tuning_cents"]),
            posterior={name: _unpack(array) for name, array in document["posterior"].items()},
            samples=[[Note(**note) for note in draw] for draw in document["samples"]],
            beats=_beats(**document["beats"]) if document.get("beats") else None,
        )
    except KeyError as error:
        raise JaxtransError(f"the transcription has no {error} field") from error
    except (
        ValueError,
        TypeError,
        AttributeError,
        IndexError,
        OverflowError,
        RecursionError,
        zlib.error,
    ) as error:
        raise JaxtransError(f"not a readable JSON transcription ({error})") from error


def _beats(metre: list[int], **columns: list[float]) -> Beats:
    return Beats(
        **{name: np.array(each) for name, each in columns.items()}, metre=(metre[0], metre[1])
    )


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
