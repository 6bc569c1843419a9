"""Writing audio."""

import io
from pathlib import Path

import numpy as np
import soundfile
from jaxtyping import Float

from jaxtrans.core.errors import JaxtransError
from jaxtrans.formats import atomic

_FORMATS = (".wav", ".flac")


def save_audio(
    path: Path,
    audio: Float[np.ndarray, "sample *channel"],
    rate: int,
    *,
    overwrite: bool,
    exact: bool = False,
) -> None:
    """``exact`` writes floats to a WAV file, and 24 bits to FLAC."""
    if path.suffix.lower() not in _FORMATS:
        raise JaxtransError(f"{path}: audio is written as {' or '.join(_FORMATS)}")
    data = io.BytesIO()
    kind = path.suffix[1:].upper()
    if exact and kind == "WAV":
        from scipy.io import wavfile

        wavfile.write(data, rate, audio)  # libsndfile would stamp it with the time of day
    else:
        soundfile.write(data, audio, rate, "PCM_24" if exact else None, format=kind)
    atomic.write(path, data.getvalue(), overwrite=overwrite)
