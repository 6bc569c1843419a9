"""Adding beats to notes, with the shipped networks. Both ``beats`` and ``transcribe`` do it."""

from dataclasses import replace

from jaxtrans.audio.recording import Recording
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.drums import pitched
from jaxtrans.core.music.known import Known
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.profiles import shipped_arrays
from jaxtrans.rhythm.beats.activations import (
    TOO_FEW,
    balanced,
    evidence_from_audio,
    evidence_from_notes,
)
from jaxtrans.rhythm.beats.clicks import click_beats
from jaxtrans.rhythm.beats.tracking import find_beats


def with_beats(played: Transcription, recording: Recording | None, known: Known) -> Transcription:
    """Add the beats to notes that are on the clock of the recording's source."""
    if recording is not None and (clicks := click_beats(recording, known)):
        return replace(played, beats=clicks, key=known.key or played.key)
    weights = shipped_arrays("beats_from_notes")
    heard = [evidence_from_notes(pitched(played), weights, known)]
    if heard[0] is None and recording is None:  # strokes pass for notes, for want of any better
        heard = [evidence_from_notes(played.notes, weights, known)]
    if recording is not None:
        heard.append(evidence_from_audio(recording, shipped_arrays("beats_from_audio"), heard[0]))
    if not (evidence := [each for each in heard if each is not None]):
        raise JaxtransError(TOO_FEW)
    if len(evidence) == 2:
        evidence = balanced(*evidence)
    return replace(played, beats=find_beats(evidence, known), key=known.key or played.key)
