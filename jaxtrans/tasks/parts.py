"""Parts for the notes of a model that knows no instruments, from the eigeninstruments."""

from collections.abc import Sequence
from dataclasses import replace

from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.core.note import Note
from jaxtrans.core.transcription import Transcription
from jaxtrans.models.eigen.bank import HOP, Bank
from jaxtrans.models.eigen.parts import assign, hear
from jaxtrans.models.family import on_keyboard
from jaxtrans.tasks.parameters import choose


def with_parts(found: Transcription, recording: Recording, parts: Sequence[str]) -> Transcription:
    """A note of a posterior draw takes the part of the nearest such note in the best answer."""
    if not (notes := on_keyboard(found)):
        return found
    bank = Bank.from_arrays(choose("eigen", None).arrays)
    notes = assign(bank, notes, hear(Analyser(recording, HOP), bank, notes, parts), parts)
    by_pitch = {pitch: [n for n in notes if n.pitch == pitch] for pitch in range(128)}

    def placed(note: Note) -> Note:
        twin = min(by_pitch[note.pitch] or notes, key=lambda n: abs(n.onset_s - note.onset_s))
        return replace(note, instrument=twin.instrument)

    samples = [[placed(note) for note in draw] for draw in found.samples]
    return replace(found, notes=notes, samples=samples)
