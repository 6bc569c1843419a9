"""Fit a profile to an instrument, from single notes or from audio with aligned notes."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.source import EXTENSIONS, Source
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.audio.tuning import mean_tuning
from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import parse_pitch
from jaxtrans.core.results.profile import Profile
from jaxtrans.core.runtime.progress import track
from jaxtrans.formats.dispatch import Notes, as_transcription, notes_files
from jaxtrans.models.family import TrainingExample, on_keyboard
from jaxtrans.tasks.parameters import ModelSource, choose

Labelled = tuple[Source, int | Notes]
Material = str | os.PathLike[str] | Labelled

_LONGEST_SINGLE_S = 30
_USEFUL_S = 1.5  # later, a single note is mostly noise and the thump of its release


def learn(
    material: str | os.PathLike[str] | Iterable[Material],
    rate: float | None = None,
    *,
    model: ModelSource | None = None,
    a4: float | None = None,
) -> Profile:
    """Learn how an instrument sounds. Unheard pitches are filled in from their neighbours.

    >>> profile = jaxtrans.learn("takes/", model="intensity")
    >>> jaxtrans.transcribe("take.wav", profile=profile)

    Args:
        material: A file or folder, or a list of files, folders and ``(audio, label)`` pairs.
            A label is a single note's MIDI pitch, or aligned notes as a path or ``Transcription``.
            A file is labelled by a MIDI or CSV file of the same stem beside it, or else by a pitch
            in its name (``060.flac``, ``piano_C4.wav``).
        rate: The sample rate, in Hz, if the audio is given as arrays.
        model: The model to learn for, by name or as a ``Model`` to start from. By default
            ``events``.
        a4: The instrument's reference pitch in Hz, if it is far from 440.
    """
    _, family, start = choose(model, None)
    items = [material] if isinstance(material, str | os.PathLike) else material
    pairs = [pair for item in items for pair in _labelled(item)]
    if not pairs:
        raise JaxtransError("there is nothing to learn from")
    return family.learn(_examples(pairs, rate, a4), start).to_profile()


def _labelled(item: Material) -> list[Labelled]:
    if isinstance(item, tuple):
        return [item]
    if not isinstance(item, str | os.PathLike):
        raise JaxtransError("give audio that is not a path as a list of (audio, label) pairs")
    path = Path(item)
    with naming(path):
        path.stat()
        found = (each for each in sorted(path.rglob("[!.]*")) if each.suffix.lower() in EXTENSIONS)
        files = list(found) if path.is_dir() else [path]
        if not files:
            raise JaxtransError("the folder has no audio files")
    beside = cache(notes_files)
    return [(file, beside(file.parent).get(file.stem) or _named_pitch(file)) for file in files]


def _named_pitch(path: Path) -> int:
    """Of the words in a name, note names count before numbers, which may be takes or velocities."""
    words = re.split(r"[\s_.,()-]+", path.stem)
    for kind in (str.isalpha, str.isdigit):
        pitches = {parse_pitch(word) for word in words if kind(word[:1])}
        playable = [p for p in pitches if p is not None and on_keyboard([Note(0, 0, p)])]
        if len(playable) == 1:
            return playable[0]
        if playable:
            break
    raise JaxtransError(
        f"{path}: name it by one pitch from A0 to C8 (060{path.suffix}, C4{path.suffix}), "
        f"or put its notes in {path.stem}.mid or {path.stem}.csv"
    )


def _examples(
    pairs: Sequence[Labelled], rate: float | None, a4: float | None
) -> Iterator[TrainingExample]:
    """Single notes share one tuning, so that the profile keeps how each key departs from it."""
    singles = []
    for audio, label in track(pairs, "Listening"):
        with Recording(audio, rate, a4=a4) as recording, naming(recording.name):
            if recording.silent:
                raise JaxtransError("the audio is silent")
            if isinstance(label, int | np.integer):
                singles.append(_single(recording, int(label)))
                continue
            notes = on_keyboard(
                n for n in as_transcription(label) if n.onset_s < recording.duration_s
            )
            if not notes:
                raise JaxtransError("none of its notes is on the 88 keys and within the audio")
            yield TrainingExample(
                recording, notes, velocities=len({note.velocity for note in notes}) > 1
            )
    shared_cents = mean_tuning([cents for *_, cents in singles], np.ones(len(singles)))
    for samples, note, _ in singles:
        with Recording(samples, RATE_HZ) as recording:
            recording.tuning_cents = shared_cents
            yield TrainingExample(recording, [note], velocities=False)


def _single(recording: Recording, pitch: int) -> tuple[np.ndarray, Note, float]:
    """The samples, the note from its attack until it is 35 dB down, and the tuning."""
    if recording.duration_s > _LONGEST_SINGLE_S:
        raise JaxtransError(
            f"over {_LONGEST_SINGLE_S} s is too long for one note; give aligned notes"
        )
    samples = recording.read(0, recording.num_samples)
    size = np.abs(samples) / np.abs(samples).max()
    onset, offset = np.argmax(size > 0.1), len(size) - np.argmax(size[::-1] > 0.018)
    note = Note(onset / RATE_HZ, min(offset / RATE_HZ, onset / RATE_HZ + _USEFUL_S), pitch)
    if not on_keyboard([note]):
        raise JaxtransError(f"pitch {pitch} is not one of the 88 keys")
    return samples, note, recording.tuning_cents
