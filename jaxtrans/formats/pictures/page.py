"""One self-contained web page on which to see and hear a transcription."""

import base64
import html
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import UInt8

from jaxtrans.core.music.drums import DRUM_NAMES
from jaxtrans.core.results.colours import part_colours
from jaxtrans.core.results.transcription import Transcription


class Backdrop(NamedTuple):
    """The recording, and its spectrogram up to ``end_s`` between two pitches."""

    mp3: bytes
    shades: UInt8[np.ndarray, "frame bin"]
    end_s: float
    lowest: float
    highest: float


def encode_html(transcription: Transcription, backdrop: Backdrop | None = None) -> bytes:
    colours, beats = part_colours(transcription), transcription.beats
    parts = list(colours)
    data: dict[str, object] = {
        "start_s": transcription.start_s,
        "duration_s": transcription.duration_s,
        "tuning_cents": float(transcription.tuning_cents),
        "parts": parts,
        "drums": DRUM_NAMES,
        "colours": list(colours.values()),
        "notes": [
            (
                *(n.onset_s, n.offset_s, n.pitch, n.velocity, parts.index(n.instrument)),
                *(n.confidence, n.key_up_s, np.round(n.bends, 3).tolist()),
            )
            for n in transcription
        ],
        "pedal": transcription.pedal,
        "beats": np.c_[beats.time_s, beats.downbeat].tolist() if beats else [],
    }
    if backdrop is not None:
        mp3, shades, *extent = backdrop
        data["mp3"] = base64.b64encode(mp3).decode()
        data["spectrogram"] = dict(
            zip(
                ("frames", "bins", "end_s", "lowest", "highest"),
                (*shades.shape, *extent),
                strict=True,
            ),
            shades=base64.b64encode(shades.T[::-1].tobytes()).decode(),
        )
    text = json.dumps(data).replace("<", "\\u003c")  # so that no name can close the script
    page = Path(__file__).with_suffix(".html").read_text(encoding="utf-8")
    title = html.escape(transcription.heading or "Transcription")
    before, after = (half.replace("{{title}}", title) for half in page.split("{{data}}"))
    return (before + text + after).encode()
