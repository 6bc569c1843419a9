"""One sound for each part."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.samples import Samples
from jaxtrans.audio.sources.source import Source, describe
from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.core.music.drums import DRUMS, pitched, struck
from jaxtrans.core.music.instruments import known_part, numbered, parse_parts
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.dispatch import Notes, load
from jaxtrans.formats.sound import save_audio
from jaxtrans.models.family import Options
from jaxtrans.models.parts.drum_sound import drum_sound
from jaxtrans.models.separation.model import Model
from jaxtrans.tasks.corrections import in_excerpt
from jaxtrans.tasks.follow import follow
from jaxtrans.tasks.parameters import ModelSource, ProfileSource, choose
from jaxtrans.tasks.sound.blocks import note_blocks, opened, sound_model
from jaxtrans.tasks.sound.writing import check_fits, joined, write_waves
from jaxtrans.tasks.transcribe import find_notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNNAMED = "notes"  # the part of the given notes that name no instrument


@dataclass(frozen=True, eq=False, repr=False)
class Separation:
    """``audio`` has each part and then ``residual``, which sum to the input. Channels come last.

    >>> jaxtrans.separate("take.wav", given="tune.csv").save("take.notes.wav")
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
    given: Notes | None = None,
    score: Notes | None = None,
    sound: Model | None = None,
) -> Separation:
    """Give each part its share of a recording's sound.

    >>> tune = jaxtrans.Transcription([jaxtrans.Note(0.0, 0.5, 60, instrument="flute")])
    >>> jaxtrans.separate("take.wav", given=tune)
    Separation(flute, residual)

    One of ``instruments``, ``parts``, ``given`` and ``score`` is needed. With the first two, the
    recording is transcribed, and the arguments are as for ``transcribe``. The result is held in
    memory; ``batch("separate", ...)`` writes files of any length instead.

    Args:
        given: The notes, at their times in the recording. Each instrument is a part.
        score: The same, from a score that is first aligned to the recording.
        sound: The settings of the separation itself, as a ``separation.Model``.
    """
    options = {name: value for name, value in locals().items() if name != "audio"}
    with _separating(audio, **options) as found, naming(describe(audio)):
        check_fits(found.samples, len(found.labels) + 2, "separate")
        pieces = list(found.pieces)
    sounds = {label: joined(piece[n] for piece in pieces) for n, label in enumerate(found.labels)}
    return Separation(sounds, found.samples.rate, found.notes)


def write_parts(
    audio: Source, folder: Path, *, formats: Sequence[str] = (), **options: Any
) -> dict[str, Path]:
    """Write each part as it is made, in flat memory. Gives the files by their endings.

    ``folder`` must be for this call alone. The notes are written too, in each of ``formats``.
    """
    with _separating(audio, **options) as found, naming(describe(audio)):
        paths = write_waves(folder, found.labels, found.pieces, found.samples)
        for ending in formats:
            paths[ending] = folder / f"notes.{ending}"
            found.notes.save(paths[ending], overwrite=True)
    return paths


class _Parts(NamedTuple):
    """``pieces`` follow one another in time, each with a sound for every label."""

    labels: list[str]
    samples: Samples
    notes: Transcription
    pieces: Iterator[Float[np.ndarray, "label channel sample"]]


@contextmanager
def _separating(
    audio: Source,
    rate: float | None = None,
    instruments: str | Sequence[str] | None = None,
    parts: int | None = None,
    model: ModelSource | None = None,
    profile: ProfileSource | None = None,
    seed: int = 0,
    given: Notes | None = None,
    score: Notes | None = None,
    sound: Model | None = None,
    **reading: Any,
) -> Iterator[_Parts]:
    options, sound = Options(seed=seed, parts=parse_parts(instruments, parts)), sound_model(sound)
    stated = [each for each in (given, score) if each is not None]
    if len(stated) + bool(options.parts) != 1:
        raise JaxtransError(
            "say what to separate, with one of --instruments, --parts, --given and --score"
        )
    if stated and (model is not None or profile is not None):
        raise JaxtransError("with --given or --score, no --model or --profile chooses the notes")
    choice = None if stated else choose(model, profile).configured(options)
    written = load(stated[0]) if stated else None
    with ExitStack() as stack:
        recording, samples, source = opened(audio, rate, stack, **reading)
        if written is not None:
            if score is not None:
                aligned = follow(source(), rate, score=written, offline=True, **reading)
                written = Transcription(aligned.notes)
            found = _as_parts(written, recording)
        elif choice is not None:
            found = find_notes(recording, choice, options).shifted(recording.start_s)
        named = (
            numbered(options.parts)
            if all(p == DRUMS or known_part(p) for p in options.parts)
            else []
        )
        labels = sorted({*named, *(note.instrument for note in found)})
        pieces = _pieces(sound, samples, recording, found, labels)
        yield _Parts([*labels, "residual"], samples, found, pieces)


def _as_parts(written: Transcription, recording: Recording) -> Transcription:
    """The user's notes within the recording, with instruments that can end a file's name."""
    end_s = recording.start_s + recording.duration_s
    if not (notes := in_excerpt(written.notes, recording.start_s, end_s)):
        raise JaxtransError(
            f"{recording.name}: none of the notes sounds between {recording.start_s:g} s "
            f"and {end_s:.2f} s"
        )
    labels, taken = {}, {"residual"}
    for name in sorted({note.instrument for note in notes}):
        label = plain = re.sub(r"[^\w-]+", "_", name.lower()).strip("_")[:60] or _UNNAMED
        while label in taken:
            label = f"{plain}_{len(taken)}" if label == plain else f"{label}_"
        labels[name] = label
        taken.add(label)
    return Transcription(
        [replace(note, instrument=labels[note.instrument]) for note in notes],
        duration_s=end_s,
        start_s=recording.start_s,
        tuning_cents=recording.tuning_cents,
    )


def _pieces(
    model: Model, samples: Samples, recording: Recording, notes: Transcription, labels: list[str]
) -> Iterator[Float[np.ndarray, "label channel sample"]]:
    """Any drums are taken out first, and the pitched parts share what is left."""
    heard, strokes = (
        [note.shifted(-recording.start_s) for note in kind(notes)] for kind in (pitched, struck)
    )
    parts = np.array([labels.index(note.instrument) for note in heard], int)
    for block, chosen, local in note_blocks(model, samples, heard):
        mix = samples.read(block.start, block.size)
        sounds = np.zeros((len(labels), *mix.shape), np.float32)
        start_s, length_s = block.start / samples.rate, block.size / samples.rate
        beats = [n.shifted(-start_s) for n in strokes if 0 <= n.onset_s - start_s < length_s]
        if beats:
            sounds[labels.index(DRUMS)] = drum_sound(mix, samples.rate, beats)
        if local:
            rest, tuning = mix - sounds.sum(axis=0), recording.tuning_cents
            sounds += model.separate(rest, samples.rate, local, parts[chosen], len(labels), tuning)
        yield np.concatenate([sounds, (mix - sounds.sum(axis=0))[None]])[..., block.own]
