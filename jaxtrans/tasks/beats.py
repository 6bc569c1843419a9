"""Beats, bars and tempo."""

import math
import os
import warnings
from dataclasses import replace
from pathlib import Path

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.source import Source, describe
from jaxtrans.core.errors import naming
from jaxtrans.core.limits import check_excerpt
from jaxtrans.core.music.known import Known
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.dispatch import Notes, is_notes, load
from jaxtrans.models.family import Options
from jaxtrans.tasks.parameters import ModelSource, ProfileSource, choose
from jaxtrans.tasks.timing import with_beats
from jaxtrans.tasks.transcribe import find_notes


def beats(
    source: Source | Transcription,
    rate: float | None = None,
    *,
    bpm: float | None = None,
    metre: str | tuple[int, int] | None = None,
    key: str | None = None,
    model: ModelSource | None = None,
    profile: ProfileSource | None = None,
    a4: float | None = None,
    start_s: float = 0.0,
    end_s: float | None = None,
) -> Transcription:
    """The notes of a performance, with its ``beats``: times, downbeats, tempo and metre.

    Save it as ``X.beats.csv`` for the beats, as MIDI for a tempo map, or as MusicXML.

    >>> from jaxtrans import Note
    >>> waltz = [Note(n / 2, n / 2 + 0.4, 64 if n % 3 else 48) for n in range(24)]
    >>> found = beats(Transcription(waltz), bpm=110, metre="3/4").beats
    >>> round(float(found.bpm[0])), found.downbeat[:4].tolist()
    (120, [True, False, False, True])

    Args:
        source: Audio as for ``transcribe``, a ``Transcription``, or a path to MIDI, CSV or JSON.
            A transcription's own audio is heard too, if it can still be read.
        rate: An array's sample rate, in Hz.
        bpm: Roughly the tempo, if it is known. It settles which level of the pulse is the beat.
            In 6/8, 9/8 and 12/8 it counts dotted quarters.
        metre: The time signature, such as ``"6/8"``, if it is known.
        key: The opening key for notation, such as ``"F# minor"``, if it is known.
        model, profile, a4: How audio is transcribed.
        start_s, end_s: An excerpt. Times stay on the source's clock.

    Raises:
        JaxtransError: There are too few notes or strokes for a tempo, or a setting is wrong.
    """
    known = Known.of(bpm, metre, key)
    if not is_notes(source):
        choice = choose(model, profile).configured(Options())
        with Recording(source, rate, a4=a4, start_s=start_s, end_s=end_s) as recording:
            with warnings.catch_warnings():  # drums have a beat without any
                warnings.filterwarnings("ignore", ".*the transcription is empty")
                played = find_notes(recording, choice, Options()).shifted(start_s)
            with naming(recording.name):
                return with_beats(played, recording, known)
    played = notes_between(source, start_s, end_s)
    with naming("the notes" if isinstance(source, Transcription) else describe(source)):
        if not _has_audio(played):
            return with_beats(played, None, known)
        assert played.source is not None
        with Recording(*played.source, start_s=played.start_s, end_s=played.duration_s) as again:
            return with_beats(played, again, known)


def notes_between(source: Notes, start_s: float, end_s: float | None) -> Transcription:
    """The notes that start in an excerpt, at their own times."""
    check_excerpt(start_s, end_s)
    played = load(source)
    if start_s == 0 and end_s is None:
        return played
    end_s = min(math.inf if end_s is None else end_s, played.duration_s)
    return replace(
        played,
        notes=[note for note in played if start_s <= note.onset_s < end_s],
        pedal=[span for span in played.pedal if span[1] > start_s and span[0] < end_s],
        start_s=max(start_s, played.start_s),
        duration_s=end_s,
    )


def _has_audio(played: Transcription) -> bool:
    if played.source is None or played.duration_s <= played.start_s:
        return False
    audio = played.source[0]
    return not isinstance(audio, str | os.PathLike) or Path(audio).is_file()
