"""One sound for each part."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.files import seekable
from jaxtrans.audio.sources.source import Block, Source, decode, describe, excerpt
from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.core.music.instruments import known_part, numbered, parse_parts
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.sound import FloatWave, save_audio
from jaxtrans.models.eigen.bank import HOP
from jaxtrans.models.eigen.separation import adapted_spectra, split
from jaxtrans.models.family import Options
from jaxtrans.tasks.parameters import ModelSource, ProfileSource, choose
from jaxtrans.tasks.transcribe import find_notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SAMPLES = 2**31  # over all parts and channels, where the result is held in memory


@dataclass(frozen=True, eq=False, repr=False)
class Separation:
    """``audio`` has each part and then ``residual``, which sum to the input. Channels come last.

    >>> jaxtrans.separate("duet.wav", instruments="violin,cello").save("duet.violin.wav")
    """

    audio: Mapping[str, Float[np.ndarray, "sample *channel"]]
    rate: int
    transcription: Transcription

    def __repr__(self) -> str:
        return f"Separation({', '.join(self.audio)})"

    def plot(self, axes: "Axes | None" = None, *, part: str | None = None) -> "Axes":
        """Draw one part's spectrogram, or the mixture's, on Matplotlib axes or in a new figure.

        All the parts are drawn on the mixture's scale, so that they can be compared.
        """
        from jaxtrans.core.results.charts import axes_or_new
        from jaxtrans.formats.pictures.curves import draw_sound

        if part is not None and part not in self.audio:
            raise JaxtransError(f"there is no part {part!r}; choose from {', '.join(self.audio)}")
        mixture = np.sum(list(self.audio.values()), axis=0)
        sound, peak = mixture if part is None else self.audio[part], float(np.abs(mixture).max())
        axes = axes_or_new(axes)
        draw_sound(axes, sound, self.rate, start_s=self.transcription.start_s, peak=peak)
        axes.set_title(part or "mixture", loc="left")
        return axes

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the part that the name ends with, as in ``take.violin.wav``."""
        part = Path(path).stem.rpartition(".")[2]
        if part not in self.audio:
            raise JaxtransError(
                f"{path}: end the name with one of {', '.join(self.audio)}, and .wav"
            )
        save_audio(Path(path), self.audio[part], self.rate, overwrite=overwrite, exact=True)


def separate(
    audio: Source,
    rate: float | None = None,
    *,
    instruments: str | Sequence[str] | None = None,
    parts: int | None = None,
    model: ModelSource | None = None,
    profile: ProfileSource | None = None,
    seed: int = 0,
    a4: float | None = None,
    start_s: float = 0.0,
    end_s: float | None = None,
) -> Separation:
    """Transcribe a recording into parts, and give each its share of the sound.

    >>> violin = jaxtrans.separate("duet.wav", instruments="violin,cello").audio["violin"]

    The arguments are as for ``transcribe``. One of ``instruments`` and ``parts`` is needed. The
    result is held in memory; ``batch("separate", ...)`` writes files of any length instead.
    """
    reading = {"a4": a4, "start_s": start_s, "end_s": end_s}
    with _separating(
        audio, rate, instruments, parts, model, profile, seed, in_memory=True, **reading
    ) as found:
        pieces = list(found.pieces)
    sounds = (np.concatenate([piece[n] for piece in pieces]) for n in range(len(found.labels)))
    squeezed = (sound[:, 0] if found.channels == 1 else sound for sound in sounds)
    return Separation(dict(zip(found.labels, squeezed, strict=True)), found.rate, found.notes)


def write_parts(
    audio: Source, folder: Path, *, formats: Sequence[str] = (), **options: Any
) -> dict[str, Path]:
    """Write each part as it is made, in flat memory. Gives the files by their endings.

    ``folder`` must be for this call alone. The notes are written too, in each of ``formats``.
    """
    with _separating(audio, **options) as found, naming(describe(audio)), ExitStack() as stack:
        folder.mkdir(parents=True, exist_ok=True)
        paths = {f"{label}.wav": folder / f"{n}.wav" for n, label in enumerate(found.labels)}
        files = [stack.enter_context(path.open("wb")) for path in paths.values()]
        waves = [FloatWave(file, found.rate, found.channels) for file in files]
        for piece in found.pieces:
            for wave, sound in zip(waves, piece, strict=True):
                wave.write(sound)
        for wave in waves:
            wave.finish()
        for ending in formats:
            paths[ending] = folder / f"notes.{ending}"
            found.notes.save(paths[ending], overwrite=True)
    return paths


class _Parts(NamedTuple):
    """``pieces`` follow one another in time, each with a sound for every label."""

    labels: list[str]
    rate: int
    channels: int
    notes: Transcription
    pieces: Iterator[Float[np.ndarray, "label sample channel"]]


@contextmanager
def _separating(
    audio: Source,
    rate: float | None = None,
    instruments: str | Sequence[str] | None = None,
    parts: int | None = None,
    model: ModelSource | None = None,
    profile: ProfileSource | None = None,
    seed: int = 0,
    in_memory: bool = False,
    **reading: Any,
) -> Iterator[_Parts]:
    """The audio is decoded twice: to find the notes, and then to mask it at its own rate."""
    options = Options(seed=seed, parts=parse_parts(instruments, parts))
    if not options.parts:
        raise JaxtransError("say what to separate, with --instruments or --parts")
    choice, name, source = choose(model, profile).configured(options), describe(audio), audio
    with ExitStack() as stack:
        with naming(name):
            if hasattr(audio, "read") or _is_pipe(audio):
                source = seekable(audio, stack)  # a pipe can be read only once
        recording = stack.enter_context(Recording(source, rate, name=name, **reading))
        blocks = _decoded_again(source, rate, recording.start_s, reading.get("end_s"))
        first, rate_hz = next(blocks)
        mix = chain([first], (block for block, _ in blocks))
        most = _MOST_SAMPLES // (len(options.parts) + 3)
        if in_memory and recording.duration_s * rate_hz * first.shape[1] > most:
            raise JaxtransError(
                f"{name}: over {most} samples are too many to hold in memory; "
                "the separate command and batch write files of any length"
            )
        found = find_notes(recording, choice, options)
        named = numbered(options.parts) if all(map(known_part, options.parts)) else []
        labels = sorted({*named, *(note.instrument for note in found)})
        if found.notes:
            analyse = Analyser(recording, HOP)
            index = np.array([labels.index(n.instrument) for n in found])
            bank = (choice if choice.name == "eigen" else choose("eigen", None)).model.bank
            spectra = adapted_spectra(analyse, bank, found.notes, index, [*map(known_part, labels)])
            pieces = split(
                mix, rate_hz, analyse, recording.tuning_cents, found.notes, index, spectra
            )
        else:
            pieces = (np.pad(block[None], ((len(labels), 0), (0, 0), (0, 0))) for block in mix)
        notes = found.shifted(recording.start_s)
        yield _Parts([*labels, "residual"], round(rate_hz), first.shape[1], notes, pieces)


def _is_pipe(audio: Source) -> bool:
    return isinstance(audio, str | os.PathLike) and not Path(audio).is_file()


def _decoded_again(
    source: Any, rate: float | None, start_s: float, end_s: float | None
) -> Iterator[Block]:
    """Any damage was reported the first time."""
    if hasattr(source, "read"):
        source.seek(0)
    return excerpt(decode(source, rate, quiet=True), start_s, end_s)
