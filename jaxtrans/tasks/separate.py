"""One sound for each part."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.decode import Source, decode, describe
from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.core.instruments import known_part, numbered, parse_parts
from jaxtrans.core.transcription import Transcription
from jaxtrans.formats.sound import save_audio
from jaxtrans.models.eigen.bank import HOP, Bank
from jaxtrans.models.eigen.separation import adapted_spectra, split
from jaxtrans.models.family import Options
from jaxtrans.tasks.parameters import ProfileSource, choose
from jaxtrans.tasks.transcribe import find_notes

_MOST_SAMPLES = 2**31  # over all parts and channels, since the result is held in memory


@dataclass(frozen=True, eq=False, repr=False)
class Separation:
    """``audio`` has each part and then ``residual``, which sum to the input. Channels come last."""

    audio: Mapping[str, Float[np.ndarray, "sample *channel"]]
    rate: int
    transcription: Transcription

    def __repr__(self) -> str:
        return f"Separation({', '.join(self.audio)})"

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
    model: str | None = None,
    profile: ProfileSource | None = None,
    seed: int = 0,
) -> Separation:
    """Transcribe a recording into parts, and give each its share of the sound.

    The arguments are as for ``transcribe``. One of ``instruments`` and ``parts`` is needed.
    """
    options = Options(seed=seed, parts=parse_parts(instruments, parts))
    choice = choose(model, profile)
    if not options.parts:
        raise JaxtransError("say what to separate, with --instruments or --parts")
    with naming(describe(audio)):
        mix, rate = _whole(audio, rate, _MOST_SAMPLES // (len(options.parts) + 3))
    with Recording(mix, rate, name=describe(audio)) as recording:
        found = find_notes(recording, choice, options)
        named = numbered(options.parts) if all(options.parts) else []
        labels = sorted({*named, *(note.instrument for note in found)})
        sounds = np.zeros((len(labels), *mix.shape), np.float32)
        if found.notes:
            analyse = Analyser(recording, HOP)
            index = np.array([labels.index(n.instrument) for n in found])
            bank = Bank.from_arrays(
                (choice if choice.name == "eigen" else choose("eigen", None)).arrays
            )
            spectra = adapted_spectra(analyse, bank, found.notes, index, [*map(known_part, labels)])
            sounds = split(mix, rate, analyse, recording.tuning_cents, found.notes, index, spectra)
    every = dict(zip(labels, sounds, strict=True)) | {"residual": mix - sounds.sum(axis=0)}
    mono = mix.shape[1] == 1
    return Separation(
        {name: s[:, 0] if mono else s for name, s in every.items()}, round(rate), found
    )


def _whole(source: Source, rate: float | None, most: int) -> tuple[np.ndarray, float]:
    blocks, total = [], 0
    for block in decode(source, rate):
        blocks.append(block)
        if (total := total + block[0].size) > most:
            raise JaxtransError(f"over {most} samples are too many to separate; cut it shorter")
    if not blocks:
        raise JaxtransError("the audio is empty: it has no samples")
    return np.concatenate([samples for samples, _ in blocks]), blocks[0][1]
