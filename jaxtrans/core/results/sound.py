"""Audio that a model has made."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtrans.core.results.outputs import output

_PEAK = 0.5  # leaves room for the overshoot of a player's resampling


class Sound(NamedTuple):
    """Mono samples and their rate in Hz. A notebook shows it as a player.

    >>> jaxtrans.Sound(np.zeros(16_000, np.float32), 16_000).save("silence.wav")
    """

    audio: Float[np.ndarray, " sample"]
    rate: int

    @classmethod
    def audible(cls, audio: Float[np.ndarray, " sample"], rate: float) -> "Sound":
        """From samples on a model's own scale, brought to a level for listening."""
        peak = float(np.abs(audio).max(initial=0)) or 1.0
        return cls((np.asarray(audio) * (_PEAK / peak)).astype(np.float32), round(rate))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a WAV or FLAC file, whole or not at all."""
        output("save_sound")(Path(path), self.audio, self.rate, overwrite=overwrite)

    def _repr_html_(self) -> str:
        from IPython.display import Audio  # only a notebook calls this

        return Audio(self.audio, rate=self.rate, normalize=False)._repr_html_()
