"""A transcription with its beats, worked out as a score: everything but the MusicXML itself."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxtrans.core.music.drums import DRUMS
from jaxtrans.core.music.key import Key
from jaxtrans.core.results.beats import Beats
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.notation import timeline
from jaxtrans.formats.notation.keys import KeyStatistics, Pitches, find_keys
from jaxtrans.formats.notation.parts import PERCUSSION, TREBLE, ScorePart, Staff, lay_out
from jaxtrans.formats.notation.percussion import drum_voices
from jaxtrans.formats.notation.quantise import TOGETHER_S, Tone, quantise
from jaxtrans.formats.notation.timeline import TICKS
from jaxtrans.formats.notation.values import Bar
from jaxtrans.formats.notation.voices import StemChord, write_voices
from jaxtrans.formats.profiles import shipped_arrays

StaffVoices = list[list[StemChord]]

_PEDAL_LAG = 0.15  # beats; a foot comes down after the chord that it catches
_SHORTEST_PEDAL = 0.9 * TICKS  # a shorter press of the pedal is not marked


class ScoreLayout(NamedTuple):
    """``voices`` is by part and staff. ``keys`` is by bar, and ``tempos`` by a bar's number."""

    bars: list[Bar]
    keys: list[Key]
    parts: list[ScorePart]
    voices: list[list[StaffVoices]]
    tempos: dict[int, int]
    swung: bool
    fermatas: list[int]  # beats


def lay_out_score(transcription: Transcription, beats: Beats) -> ScoreLayout:
    """With no notes, it is one staff of rests."""
    tones, swung, key_starts, keys = _tones(transcription, beats)
    by_name: dict[str, list[Tone]] = {}
    for note, tone in zip(transcription, tones, strict=True):
        by_name.setdefault(note.instrument, []).append(tone)
    heard = bool(transcription.model)
    parts = [
        part._replace(instrument=name)
        for name, own in by_name.items()
        for part in lay_out(name, own, alone=len(by_name) == 1, heard=heard)
    ] or [ScorePart("", 0, 0, [Staff([], [TREBLE], 1)])]
    parts.sort(key=lambda part: (len(part.staves), -np.mean([0, *_pitches(part)])))
    parts.sort(key=lambda part: part.instrument == DRUMS)
    voices = [[_voices(staff, beats) for staff in part.staves] for part in parts]

    chords = [chord for part in voices for staff in part for voice in staff for chord in voice]
    start = min((chord.start for chord in chords), default=0)
    # The last notes may ring on past a barline, which is no reason for another bar.
    last = max((max(c.start + 1, c.stop - TICKS) for c in chords), default=TICKS * len(beats.bpm))
    bars = _bars(beats, start, last)
    for chord in chords:
        chord.stop = min(chord.stop, bars[-1].stop)
    barlines = [bar.start // TICKS for bar in bars] + [bars[-1].stop // TICKS]
    keys = [keys[max(bisect_right(key_starts, beat) - 1, 0)] for beat in barlines[:-1]]
    tempos = timeline.tempo_marks(beats, barlines)
    return ScoreLayout(bars, keys, parts, voices, tempos, swung, timeline.fermatas(beats))


def _pitches(part: ScorePart) -> list[int]:
    return [tone.pitch for staff in part.staves for tone in staff.tones]


def _voices(staff: Staff, beats: Beats) -> StaffVoices:
    slots = quantise(staff.tones, beats, single=staff.voices == 0)
    if PERCUSSION in staff.clefs:
        return drum_voices(slots)
    return write_voices(slots, beats, two=staff.voices == 2)


def _tones(
    transcription: Transcription, beats: Beats
) -> tuple[list[Tone], bool, list[int], list[Key]]:
    """The notes as tones, whether they swing, and the first beat and the key of each bar."""
    given = Key.parse(transcription.key) if transcription.key else None
    if not (notes := transcription.notes):
        return [], False, [0], [given or Key(0, False)]
    onset_s, release_s = np.array([(note.onset_s, note.key_up_s) for note in notes]).T
    onset, release = timeline.onset_positions(beats, onset_s), beats.position(release_s)
    if swing := timeline.swing_of(beats, onset):
        onset, release = (timeline.straightened(each, onset, swing) for each in (onset, release))

    beat = np.maximum.accumulate(np.floor(onset + 0.1).astype(int))
    starts = [int(beat[0]), *beats.barlines(beat[0], beat[-1] + 1)[:-1]]
    chord = np.cumsum(np.diff(onset_s, prepend=-np.inf) > TOGETHER_S)
    bar = np.searchsorted(starts, beat, "right") - 1
    tuned = np.array([note.instrument != DRUMS for note in notes])
    keys, names = [given or Key(0, False)], np.zeros(len(notes), int)
    if tuned.any():
        pitches = Pitches(np.array([note.pitch for note in notes])[tuned], chord[tuned], bar[tuned])
        keys, names[tuned] = find_keys(pitches, KeyStatistics(**shipped_arrays("notation")), given)
    keys = keys + keys[-1:] * (len(starts) - len(keys))  # for the bars that have only drums

    pedal_s = np.ravel(transcription.pedal)
    pedalled = np.searchsorted(pedal_s, release_s - TOGETHER_S) % 2 == 1
    tones = [
        Tone(
            note.onset_s,
            note.key_up_s,
            float(onset[index]),
            float(release[index]),
            note.pitch,
            int(names[index]),
            firm=note.release_s is not None or not (transcription.model or pedalled[index]),
            weight=note.confidence * note.velocity * min(note.duration_s, 1),
        )
        for index, note in enumerate(notes)
    ]
    return tones, swing is not None, starts, keys


def _bars(beats: Beats, start: int, stop: int) -> list[Bar]:
    """The bars that hold these ticks. The first may be a pickup."""
    first = start // TICKS
    opening = beats.metre[0] // 3 if beats.compound else beats.metre[0]
    edges = beats.barlines(first, max(-(-stop // TICKS), first + 1))
    origin = min(first, edges[0] - opening)
    bars = [
        Bar(TICKS * left, TICKS * left, TICKS * right, beats.quarters, beats.compound)
        for left, right in pairwise([origin, *edges])
    ]
    if len(bars) > 1 and start - bars[0].origin >= TICKS:
        step = TICKS // 3 if beats.compound else TICKS // 2
        bars[0] = bars[0]._replace(start=start if start % step == 0 else TICKS * first)
    return bars


def pedal_marks(
    pedal: Sequence[tuple[float, float]], beats: Beats, voices: Sequence[StaffVoices], end: int
) -> list[tuple[int, str]]:
    """The tick of each ``start`` and ``stop``. They fall on the part's onsets.

    A change of pedal is written as both, since Verovio loses the marks that follow a ``change``.
    """
    onsets = sorted({chord.start for staff in voices for voice in staff for chord in voice})
    marks: list[tuple[int, str]] = []
    for down, up in TICKS * beats.position(np.reshape(pedal, (-1, 2))):
        start = onsets[max(bisect_right(onsets, down + TICKS * _PEDAL_LAG / 2) - 1, 0)]
        after = bisect_left(onsets, up - TICKS * 2 * _PEDAL_LAG)
        stop = min(onsets[after] if after < len(onsets) else end, TICKS * int(up / TICKS + 1), end)
        start = max([start, *(tick for tick, _ in marks[-1:])])
        if stop - start >= _SHORTEST_PEDAL:
            marks += [(start, "start"), (stop, "stop")]
    return marks
