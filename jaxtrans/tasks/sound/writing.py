"""Sound that is made a piece at a time: joined in memory, or written as it comes."""

import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jaxtrans.audio.samples import Samples
from jaxtrans.core.errors import JaxtransError
from jaxtrans.formats.sound import FloatWave, save_audio

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SAMPLES = 2**31  # over all the arrays and channels of a result that is held in memory


@dataclass(frozen=True, eq=False, repr=False)
class ChangedSound:
    """A recording after a change. A notebook shows it as a player.

    >>> jaxtrans.ChangedSound(np.zeros((8000, 2), np.float32), 8000, "muted").save("muted.wav")

    Attributes:
        audio: The samples, with the input's length and channels. Channels come last.
        rate: The input's sample rate, in Hz.
        summary: What was changed, in a few words.
    """

    audio: Float[np.ndarray, "sample *channel"]
    rate: int
    summary: str

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.summary})"

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw the spectrogram, on Matplotlib axes or in a new figure."""
        from jaxtrans.core.results.charts import axes_or_new
        from jaxtrans.formats.pictures.curves import draw_sound

        draw_sound(axes := axes_or_new(axes), self.audio, self.rate)
        axes.set_title(self.summary, loc="left")
        return axes

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the audio as WAV or FLAC, whole or not at all."""
        save_audio(Path(path), self.audio, self.rate, overwrite=overwrite, exact=True)

    def _repr_html_(self) -> str:
        from IPython.display import Audio  # only a notebook calls this

        return Audio(self.audio.T.clip(-1, 1), rate=self.rate, normalize=False)._repr_html_()


class SoundFiles(NamedTuple):
    """A command's files by their endings, and what it has to say of them."""

    paths: dict[str, Path]
    summary: str = ""


def check_fits(samples: Samples, copies: int, command: str) -> None:
    if samples.length * samples.channels > (most := _MOST_SAMPLES // copies):
        raise JaxtransError(
            f"over {most} samples are too many to hold in memory; "
            f"the {command} command and batch write files of any length"
        )


def joined(
    pieces: Iterable[Shaped[np.ndarray, "channel _sample"]],
) -> Shaped[np.ndarray, "sample *channel"]:
    """As results have it: with channels last, and no such axis for mono."""
    whole = np.concatenate([piece.T for piece in pieces])
    return whole[:, 0] if whole.shape[1] == 1 else whole


def write_waves(
    folder: Path,
    labels: Sequence[str],
    pieces: Iterable[Float[np.ndarray, "label channel _sample"]],
    like: Samples,
) -> dict[str, Path]:
    """A file for each label, in a folder that is for this call alone."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = {f"{label}.wav": folder / f"{n}.wav" for n, label in enumerate(labels)}
    with ExitStack() as stack:
        files = [stack.enter_context(path.open("wb")) for path in paths.values()]
        waves = [FloatWave(file, like.rate, like.channels) for file in files]
        for piece in pieces:
            for wave, sound in zip(waves, piece, strict=True):
                wave.write(sound.T)
        for wave in waves:
            wave.finish()
    return paths
