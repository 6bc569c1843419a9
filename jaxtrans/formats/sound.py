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
    path: Path, audio: Float[np.ndarray, " sample"], rate: int, *, overwrite: bool
) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise JaxtransError(f"{path}: audio is written as {' or '.join(_FORMATS)}")
    data = io.BytesIO()
    soundfile.write(data, audio, rate, format=path.suffix[1:].upper())
    atomic.write(path, data.getvalue(), overwrite=overwrite)
