"""Where a performance is in its score."""

from collections.abc import Iterable, Sequence
from itertools import chain, islice

import numpy as np
import soxr
from numpy.typing import ArrayLike

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.source import Source, mono_block
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.limits import check_a4, check_rate
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.tempo_map import TempoMap
from jaxtrans.core.results.beats import Alignment
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.dispatch import Notes, as_transcription, is_notes
from jaxtrans.models.family import Options
from jaxtrans.rhythm.following.from_audio import HOP_S, AudioFollower
from jaxtrans.rhythm.following.from_notes import NoteFollower
from jaxtrans.rhythm.following.played import as_played
from jaxtrans.rhythm.following.pointer import Chords, Step
from jaxtrans.rhythm.following.positions import CausalPointer, ScorePath, smoothed
from jaxtrans.tasks.beats import notes_between
from jaxtrans.tasks.parameters import choose
from jaxtrans.tasks.transcribe import find_notes

_BLOCK = 10 * RATE_HZ  # samples read from a recording at once


class _FollowedScore:
    """A score's chords and its written tempos."""

    def __init__(self, score: Notes) -> None:
        written = as_transcription(score)
        if not written.notes:
            raise JaxtransError("the score has no notes")
        self.notes, self.chords = written.notes, Chords.of(written.notes)
        self._tempo_map = written.tempo_map or TempoMap()

    def alignment(self, time_s: np.ndarray, curve: ScorePath) -> Alignment:
        bpm = self._tempo_map.bpm(curve.place_s) * np.exp(-curve.period)
        return Alignment(time_s, curve.place_s, bpm, confidence=curve.confidence)

    def whole_alignment(self, time_s: np.ndarray, curve: ScorePath) -> Alignment:
        return self.alignment(time_s, curve)._replace(notes=as_played(self.notes, time_s, curve))


def follow(
    source: Source | Transcription,
    rate: float | None = None,
    *,
    score: Notes,
    offline: bool = False,
    a4: float | None = None,
    start_s: float = 0.0,
    end_s: float | None = None,
) -> Alignment:
    """The place in the score, the tempo and a confidence, every 20 ms and at every note given.

    The player may start anywhere, skip, go back or leave out a repeat.

    >>> scale = [Note(n / 2, n / 2 + 0.4, 60 + n) for n in range(12)]
    >>> found = follow(Transcription(scale[6:]), score=Transcription(scale))
    >>> round(float(np.interp(5.0, found.time_s, found.score_s)), 1)
    5.0

    Args:
        source: Audio as for ``transcribe``, a ``Transcription``, or a path to MIDI, CSV or JSON.
        rate: An array's sample rate, in Hz.
        score: A ``Transcription``, or a path to MIDI or MusicXML.
        offline: Use the whole performance. Otherwise each row depends only on what came before it.
        a4: The reference pitch of audio in Hz, such as 415.
        start_s, end_s: An excerpt. Times stay on the source's clock.
    """
    written = _FollowedScore(score)
    chords = written.chords
    steps: Iterable[Step]
    if is_notes(source):
        played = notes_between(source, start_s, end_s)
        onsets_s = np.ceil(1e4 * np.array([note.onset_s for note in played])) / 1e4
        grid_s = np.arange(start_s, played.duration_s + HOP_S, HOP_S).round(4)
        time_s, follower = np.union1d(grid_s, onsets_s), NoteFollower(chords)
        steps = follower.update_all(played.notes) if offline else map(follower.update, played.notes)
        curve = (
            smoothed(chords, steps, time_s)
            if offline
            else CausalPointer(chords).read(steps, time_s)
        )
        return written.whole_alignment(time_s, curve)
    with Recording(source, rate, a4=a4, start_s=start_s, end_s=end_s) as recording:
        if recording.silent:
            raise JaxtransError(f"{recording.name}: the audio is silent")
        time_s = HOP_S * np.arange(np.ceil(recording.duration_s / HOP_S))
        if offline:
            heard = find_notes(recording, choose(None, None), Options())
            curve = smoothed(chords, NoteFollower(chords).update_all(heard.notes), time_s)
        else:
            audio_follower = AudioFollower(chords, recording.reference_cents)
            blocks = (recording.read(at, _BLOCK) for at in range(0, recording.num_samples, _BLOCK))
            steps = chain.from_iterable(map(audio_follower.update, blocks))
            curve = CausalPointer(chords).read(islice(steps, len(time_s)), time_s)
    return written.whole_alignment(start_s + time_s, curve)


class Follower:
    """Follows a performance that is still arriving, as audio or as notes. Its memory is bounded.

    Blocks of any size give the same rows.

    >>> scale = [Note(n / 2, n / 2 + 0.4, 60 + n) for n in range(12)]
    >>> follower = Follower(score=Transcription(scale))
    >>> follower.feed_notes([Note(7.0, 7.3, 60), Note(7.4, 7.7, 61)]).score_s.tolist()
    [0.0, 0.5]

    Args:
        rate: The sample rate in Hz, if it is to be fed audio.
        score: A ``Transcription``, or a path to MIDI or MusicXML.
        a4: The reference pitch of audio in Hz, such as 415.
    """

    def __init__(self, rate: float | None = None, *, score: Notes, a4: float | None = None) -> None:
        self._score, self._last_s = _FollowedScore(score), -np.inf
        self._pointer = CausalPointer(chords := self._score.chords)
        self._follower: AudioFollower | NoteFollower
        if rate is None:
            self._follower = NoteFollower(chords)
        else:
            check_rate(rate)
            check_a4(a4)
            self._follower = AudioFollower(chords, 1200 * np.log2((a4 or 440) / 440))
            self._resampler = soxr.ResampleStream(rate, RATE_HZ, 1, quality="LQ")  # least delay

    def feed(self, samples: ArrayLike) -> Alignment:
        """Take the next samples, mono or with channels last, and return a row for each 20 ms."""
        if not isinstance(self._follower, AudioFollower):
            raise JaxtransError("to follow audio, give Follower its sample rate")
        return self._rows(
            self._follower.update(self._resampler.resample_chunk(mono_block(samples)))
        )

    def feed_notes(self, notes: Iterable[Note]) -> Alignment:
        """Take the next notes and return a row for each. Only onsets and pitches are used."""
        if not isinstance(self._follower, NoteFollower):
            raise JaxtransError("to follow notes, give Follower no sample rate")
        ordered: Sequence[Note] = sorted(notes)
        if ordered and ordered[0].onset_s < self._last_s:
            raise JaxtransError(
                f"a note at {ordered[0].onset_s} s came after one at {self._last_s} s"
            )
        self._last_s = ordered[-1].onset_s if ordered else self._last_s
        return self._rows(map(self._follower.update, ordered))

    def _rows(self, steps: Iterable[Step]) -> Alignment:
        rows = [(s.time_s, *np.ravel(self._pointer.read([s], np.array([s.time_s])))) for s in steps]
        time_s, *curve = np.reshape(rows, (-1, 4)).T
        return self._score.alignment(time_s, ScorePath(*curve))
