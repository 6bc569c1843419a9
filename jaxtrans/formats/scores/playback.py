"""A score as it sounds: at its tempos, with ties joined and repeats played."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.limits import MOST_NOTES, check_span
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.tempo_map import USUAL_BPM, TempoMap, fitting_metre
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.scores.bars import WrittenBar, WrittenNote, read_bars
from jaxtrans.formats.scores.repeats import playing_order
from jaxtrans.formats.scores.tree import read_parts
from jaxtrans.formats.timed import steady_note

_GRACE_S = 0.05  # each grace note, played just before its beat
_SAME_S = 1e-3  # times this near differ only by rounding
_MOST_OPEN_TIES = 8  # on one pitch of one part; more than a staff has voices


def decode_musicxml(data: bytes) -> Transcription:
    """Chord symbols, cue notes and unpitched notes are silent, and ornaments are not expanded."""
    parts = read_parts(data)
    bars = read_bars(parts)
    order, timed = playing_order([bar.signs for bar in bars]), list(_timed(bars))
    starts_s = list(accumulate((timed[index].length_s for index in order), initial=0.0))
    check_span(starts_s[-1])
    if sum(len(bars[index].notes) + len(bars[index].tempos) for index in order) > MOST_NOTES:
        raise JaxtransError(
            f"with its repeats, the score is over the limit of {MOST_NOTES:,} notes"
        )
    player, tempos = _Player(), list[tuple[float, float]]()
    metres, keys = list[tuple[float, int, int]](), list[tuple[float, int, bool]]()
    for count, (index, start_s) in enumerate(zip(order, starts_s, strict=False)):
        bar = bars[index]
        # A pickup has a signature of its own, since MIDI has no other way to place the barlines.
        length = max(bar.length, bar.metre) if count == len(order) - 1 else bar.length
        metre = fitting_metre(length, bar.unit)
        if not metres or metre != metres[-1][1:]:
            metres.append((start_s, *metre))
        if bar.key and not (keys and bar.key == keys[-1][1:]):
            keys.append((start_s, *bar.key))
        for onset_s, offset_s, note in timed[index].notes:
            player.play(note, start_s + onset_s, start_s + offset_s, count)
        for time_s, bpm in timed[index].tempos:
            if not tempos or bpm != tempos[-1][1]:
                tempos.append((start_s + time_s, bpm))
    notes = [each.note(parts[each.written.part].name) for each in player.distinct()]
    stated = TempoMap(
        tuple(tempos or [(0.0, USUAL_BPM)]), tuple(metres), tuple(keys), engraved=True
    )
    return Transcription(notes, tempo_map=stated)


@dataclass
class _TimedBar:
    """Seconds from the bar's start."""

    length_s: float
    tempos: list[tuple[float, float]]
    notes: list[tuple[float, float, WrittenNote]]


def _timed(bars: Sequence[WrittenBar]) -> Iterator[_TimedBar]:
    """A bar has the tempo that was last written before it, however it is reached."""
    bpm = USUAL_BPM
    for bar in bars:
        changes = {min(place, bar.length): each for place, each in sorted(bar.tempos.items())}
        yield (timed := _at_tempos(bar, {0.0: bpm} | changes))
        bpm = timed.tempos[-1][1]


def _at_tempos(bar: WrittenBar, tempos: dict[float, float]) -> _TimedBar:
    places, bpms = list(tempos), list(tempos.values())
    spans_s = (60 * (b - a) / bpm for a, b, bpm in zip(places, places[1:], bpms, strict=False))
    times_s = list(accumulate(spans_s, initial=0.0))

    def seconds(place: float) -> float:
        at = bisect_right(places, place) - 1
        return times_s[at] + 60 * (place - places[at]) / bpms[at]

    notes = [
        (seconds(n.start) - n.lead * _GRACE_S, seconds(n.stop) - max(0, n.lead - 1) * _GRACE_S, n)
        for n in bar.notes
    ]
    notes.sort(key=lambda each: each[0])
    return _TimedBar(seconds(bar.length), list(zip(times_s, bpms, strict=True)), notes)


@dataclass
class _TiedNote:
    onset_s: float
    offset_s: float
    written: WrittenNote
    bar: int  # in playing order, of its latest tied note

    def note(self, instrument: str) -> Note:
        onset_s, offset_s = round(self.onset_s, 9), round(self.offset_s, 9)
        return steady_note(onset_s, offset_s, self.written.pitch, self.written.velocity, instrument)


class _Player:
    def __init__(self) -> None:
        self.sounds: list[_TiedNote] = []
        self.tied: defaultdict[tuple[int, float], list[_TiedNote]] = defaultdict(list)

    def play(self, note: WrittenNote, onset_s: float, offset_s: float, bar: int) -> None:
        """A tie may change voice or staff, and may skip time, as in an arpeggio that is held."""
        if onset_s < 0:  # a grace note before the first beat
            onset_s, offset_s = 0.0, max(offset_s, _GRACE_S)
        key = note.part, note.pitch
        near = [each for each in self.tied[key] if each.bar >= bar - 1] if note.tied_from else []
        if near:
            sound = min(
                near,
                key=lambda each: (
                    round(abs(each.offset_s - onset_s) / _SAME_S),
                    each.written.voice != note.voice,
                ),
            )
            self.tied[key] = [each for each in near if each is not sound]
            sound.offset_s, sound.bar = max(sound.offset_s, offset_s), bar
        else:
            self.sounds.append(sound := _TiedNote(onset_s, offset_s, note, bar))
        if note.tied_to:
            self.tied[key] = [*self.tied[key], sound][-_MOST_OPEN_TIES:]

    def distinct(self) -> list[_TiedNote]:
        """Two voices of a part that share a note, or a staff and its tablature, sound it once."""
        longest: dict[tuple[int, float, int], _TiedNote] = {}
        for sound in self.sounds:
            key = sound.written.part, sound.written.pitch, round(sound.onset_s / _SAME_S)
            if sound.offset_s > (longest[key].offset_s if key in longest else sound.onset_s):
                longest[key] = sound
        return list(longest.values())
