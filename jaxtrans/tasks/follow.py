"""Where a performance is in its score."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.chunks import chunks
from jaxtrans.audio.decode import Source
from jaxtrans.audio.loudness import WINDOW, Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.beats import Alignment
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.transcription import Transcription
from jaxtrans.formats.dispatch import Notes, as_transcription, is_notes, load_score
from jaxtrans.models.family import Options
from jaxtrans.models.performance.following import hear_notes
from jaxtrans.models.performance.listening import hear_audio
from jaxtrans.models.performance.pointer import Chords
from jaxtrans.models.performance.positions import filtered, smoothed
from jaxtrans.tasks.parameters import choose
from jaxtrans.tasks.transcribe import find_notes

_HOP = 320
_HOP_S = _HOP / RATE_HZ
_FALL = 512  # samples; a frame weighs its newest sound most


def follow(
    source: Source | Transcription,
    rate: float | None = None,
    *,
    score: Notes,
    offline: bool = False,
) -> Alignment:
    """The place in the score and the tempo, every 20 ms and at every note given.

    Args:
        source: Audio as for ``transcribe``, a ``Transcription``, or a path to MIDI, CSV or JSON.
        rate: An array's sample rate, in Hz.
        score: A ``Transcription``, or a path to MIDI or MusicXML.
        offline: Use the whole performance. Otherwise each row depends only on what came before it.
    """
    written, tempos = load_score(score)
    if not written.notes:
        raise JaxtransError("the score has no notes")
    chords, curve = Chords.of(written.notes), smoothed if offline else filtered
    if is_notes(source):
        played = as_transcription(source)
        onsets_s = np.ceil(1e4 * np.array([note.onset_s for note in played])) / 1e4
        time_s = np.union1d(np.arange(0, played.duration_s + _HOP_S, _HOP_S).round(4), onsets_s)
        score_s, period = curve(chords, hear_notes(chords, played.notes), time_s)
    else:
        with Recording(source, rate) as recording:
            if recording.silent:
                raise JaxtransError(f"{recording.name}: the audio is silent")
            if offline:
                steps = hear_notes(
                    chords, find_notes(recording, choose(None, None), Options()).notes
                )
            else:
                steps = hear_audio(chords, _frames(recording), _HOP_S)
            time_s = np.arange(0, recording.duration_s, _HOP_S)
            score_s, period = curve(chords, steps, time_s)
    starts_s, bpm = np.array(tempos).T
    written_bpm = bpm[(np.searchsorted(starts_s, score_s, "right") - 1).clip(0)]
    return Alignment(time_s, score_s, written_bpm * np.exp(-period))


def _frames(recording: Recording) -> Iterator[tuple[float, Float[np.ndarray, " bin"]]]:
    """Each spectrum, with the time at which its window ends."""
    recording.tuning_cents = 0.0  # its estimate would use what comes later
    analyse = Analyser(recording, _HOP, _FALL)
    for chunk in chunks(analyse.num_frames, 256):
        ends = (np.arange(chunk.first, chunk.last) + 0.5) * _HOP + WINDOW / 2
        yield from zip(ends / RATE_HZ, np.asarray(analyse(chunk))[chunk.own], strict=True)
