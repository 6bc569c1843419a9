"""A recording with some of its notes taken out, moved in pitch, or made louder or softer."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.samples import Samples
from jaxtrans.audio.sources.source import Source, describe
from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.core.music.note import Note
from jaxtrans.formats.dispatch import Notes, as_transcription
from jaxtrans.models.separation.model import Model, NoteChange
from jaxtrans.tasks.sound.blocks import note_blocks, opened, sound_model
from jaxtrans.tasks.sound.changes import find_changes
from jaxtrans.tasks.sound.writing import ChangedSound, SoundFiles, check_fits, joined, write_waves


def edit(
    audio: Source,
    rate: float | None = None,
    *,
    before: Notes,
    after: Notes,
    a4: float | None = None,
    sound: Model | None = None,
) -> ChangedSound:
    """Change a recording as its notes were changed. Away from those notes it stays as it was.

    >>> note, tune = jaxtrans.Note, jaxtrans.Transcription
    >>> jaxtrans.edit("take.wav", before=tune([note(0, 1, 60)]), after=tune([note(0, 1, 61)]))
    ChangedSound(moved 1 note)

    The result is held in memory; ``batch("edit", ...)`` writes files of any length instead.

    Args:
        audio: A path, a binary file, or an array.
        rate: An array's sample rate, in Hz.
        before: The recording's notes, as a ``Transcription`` or a file. The more of them it has,
            the better an edited note is told from the others.
        after: The same notes, less those to take out, and with any new pitches and velocities.
        a4: The reference pitch in Hz, such as 415.
        sound: The settings, as a ``separation.Model``.
    """
    with _editing(audio, rate, before, after, a4, sound) as found, naming(describe(audio)):
        check_fits(found.samples, 2, "edit")
        return ChangedSound(joined(found.pieces), found.samples.rate, found.summary)


def write_edited(audio: Source, folder: Path, **options: Any) -> SoundFiles:
    """As ``edit``, but the sound is written as it is made, in flat memory."""
    with _editing(audio, **options) as found, naming(describe(audio)):
        pieces = (piece[None] for piece in found.pieces)
        return SoundFiles(write_waves(folder, ["edited"], pieces, found.samples), found.summary)


class _Edited(NamedTuple):
    samples: Samples
    pieces: Iterator[Float[np.ndarray, "channel sample"]]
    summary: str


@contextmanager
def _editing(
    audio: Source,
    rate: float | None = None,
    before: Notes | None = None,
    after: Notes | None = None,
    a4: float | None = None,
    sound: Model | None = None,
) -> Iterator[_Edited]:
    if before is None or after is None:
        raise JaxtransError("edit needs the notes both --before and --after the change")
    model, notes = sound_model(sound), as_transcription(before).notes
    changes = find_changes(notes, as_transcription(after).notes)
    with ExitStack() as stack:
        recording, samples, _ = opened(audio, rate, stack, a4=a4)
        late = [note for note in notes if note.onset_s > samples.duration_s + model.window_s]
        if late:
            raise JaxtransError(
                f"{recording.name}: the audio ends at {samples.duration_s:.2f} s, but --before has "
                f"a note at {late[-1].onset_s:.2f} s; are these the notes of another recording?"
            )
        pieces = _pieces(model, samples, notes, changes, recording.tuning_cents)
        yield _Edited(samples, pieces, _summary([change for change in changes if change]))


def _pieces(
    model: Model,
    samples: Samples,
    notes: Sequence[Note],
    changes: Sequence[NoteChange | None],
    tuning_cents: float,
) -> Iterator[Float[np.ndarray, "channel sample"]]:
    parts = np.unique([note.instrument for note in notes], return_inverse=True)[1]
    for block, chosen, local in note_blocks(model, samples, notes):
        mix, start_s = samples.read(block.start, block.size), block.start / samples.rate
        if any(wanted := [changes[n] for n in chosen]):
            mix += model.edit(
                mix, samples.rate, local, parts[chosen], wanted, tuning_cents, start_s
            )
        yield mix[:, block.own]


def _summary(changes: Sequence[NoteChange]) -> str:
    counts = {
        "took out": sum(not change.gain for change in changes),
        "moved": sum(bool(change.semitones) for change in changes),
        "changed the loudness of": sum(change.gain not in (0, 1) for change in changes),
    }
    said = [f"{verb} {count} note{'s' * (count > 1)}" for verb, count in counts.items() if count]
    return ", ".join(said) or "no note differs"
