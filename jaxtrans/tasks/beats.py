"""Beats, bars and tempo."""

from dataclasses import replace

from jaxtrans.audio.decode import Source, describe
from jaxtrans.core.errors import naming
from jaxtrans.core.transcription import Transcription
from jaxtrans.formats.dispatch import as_transcription, is_notes
from jaxtrans.models.performance.metre import find_beats
from jaxtrans.models.performance.pulse import Pulse
from jaxtrans.tasks.parameters import ProfileSource
from jaxtrans.tasks.transcribe import transcribe


def beats(
    source: Source | Transcription,
    rate: float | None = None,
    *,
    bpm: float | None = None,
    model: str | None = None,
    profile: ProfileSource | None = None,
) -> Transcription:
    """The notes of a performance, with its ``beats``: times, downbeats, tempo and metre.

    Save it as ``X.beats.csv`` for the beats, as MIDI for a tempo map, or as MusicXML.

    Args:
        source: Audio as for ``transcribe``, a ``Transcription``, or a path to MIDI, CSV or JSON.
        rate: An array's sample rate, in Hz.
        bpm: Roughly the tempo, if it is known. It settles which level of the pulse is the beat.
        model, profile: What transcribes audio.

    Raises:
        JaxtransError: There are too few notes for a tempo.
    """
    pulse = Pulse() if bpm is None else Pulse.near(bpm)
    played = (
        as_transcription(source)
        if is_notes(source)
        else transcribe(source, rate, model=model, profile=profile)
    )
    with naming("the notes" if isinstance(source, Transcription) else describe(source)):
        return replace(played, beats=find_beats(played.notes, pulse))
