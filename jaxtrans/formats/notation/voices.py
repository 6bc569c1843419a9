"""A staff's notes as one or two voices, each note with its written length."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from jaxtrans.core.results.beats import Beats
from jaxtrans.formats.notation.quantise import Slot, Tone
from jaxtrans.formats.notation.timeline import TICKS

UPPER, LOWER = 0, 1
_OVERLAP = 0.6  # a held note lasts through this much of the next note; less is only legato
_LEAST_OVERLAP = 0.42 * TICKS  # nearly an eighth; less is clutter on the page
_ARTICULATION = 0.88  # the share of its written length for which a note is usually held
_REST = 0.3  # beats of error that a rest must save, to be worth reading
_SLOW_BPM = 66  # below this, a note may end in the middle of a beat
_STACCATO, _STACCATO_S = 0.42, 0.16  # the most of its length, and the longest, that one is held


@dataclass
class StemChord:
    """Notes on one stem, from low to high. Times are in ticks."""

    start: int
    tones: tuple[Tone, ...]
    graces: tuple[Tone, ...] = ()
    stop: int = 0
    held: bool = False  # it sounds on through the next onset of the staff
    staccato: bool = False

    @property
    def release(self) -> float:
        return TICKS * max(tone.release for tone in self.tones)

    @property
    def pitches(self) -> set[int]:
        return {tone.pitch for tone in self.tones}

    @property
    def height(self) -> float:
        return (self.tones[0].pitch + self.tones[-1].pitch) / 2


def write_voices(slots: Sequence[Slot], beats: Beats, *, two: bool) -> list[list[StemChord]]:
    """The upper voice and the lower, which is used only where one holds while the other moves."""
    voices = _separate(slots) if two else [[StemChord(*slot) for slot in slots], []]
    ticks = [slot.tick for slot in slots]
    in_thirds = {tick // TICKS for tick in ticks if tick % 3}
    for voice in voices:
        for chord, later in pairwise([*voice, None]):
            assert chord is not None
            after = bisect_right(ticks, chord.start)
            onward = [] if chord.held else ticks[after : after + 1]
            limit = min(onward + ([later.start] if later else []), default=None)
            _set_length(chord, limit, beats, in_thirds)
            if later and chord.stop - chord.start < TICKS and chord.pitches & later.pitches:
                chord.staccato = False  # it had to be let go, to be struck again
    return voices


def _separate(slots: Sequence[Slot]) -> list[list[StemChord]]:
    voices: list[list[StemChord]] = [[], []]
    for index, slot in enumerate(slots):
        coming = slots[index + 1 : index + 3]
        held = [_is_held(tone, coming) for tone in slot.tones]
        gap = coming[0].tick - slot.tick if coming else TICKS
        busy = [
            bool(voice) and voice[-1].held and voice[-1].release > slot.tick + _OVERLAP * gap
            for voice in voices
        ]
        chord = StemChord(*slot, held=any(held))
        changes = [at for at in range(1, len(held)) if held[at] != held[at - 1]]
        if not any(busy) and len(changes) == 1:
            at = changes[0]
            voices[UPPER].append(StemChord(slot.tick, slot.tones[at:], slot.graces, held=held[-1]))
            voices[LOWER].append(StemChord(slot.tick, slot.tones[:at], held=held[0]))
            continue
        if all(busy):
            own = int(abs(voices[LOWER][-1].height - chord.height)
                      < abs(voices[UPPER][-1].height - chord.height))  # fmt: skip
        elif any(busy):
            other = busy.index(True)
            crosses = not _is_beside(chord.tones, voices[other][-1].tones, below=other == UPPER)
            own = other if crosses else 1 - other
        else:
            chord.held = all(held)
            own = int(chord.held and _is_beside(chord.tones, coming[0].tones, below=True))
        voices[own].append(chord)
    return voices


def _is_beside(tones: Sequence[Tone], others: Sequence[Tone], *, below: bool) -> bool:
    return tones[-1].pitch < others[0].pitch if below else tones[0].pitch > others[-1].pitch


def _is_held(tone: Tone, coming: Sequence[Slot]) -> bool:
    """Whether a note sounds on under or over the next one, as another voice would."""
    if not coming or not any(_is_beside([tone], coming[0].tones, below=b) for b in (True, False)):
        return False
    after = coming[1].tick if len(coming) > 1 else coming[0].tick + TICKS
    overlap = TICKS * tone.release - coming[0].tick
    if overlap < max(_LEAST_OVERLAP, _OVERLAP * min(after - coming[0].tick, TICKS)):
        return False
    # Where everything rings on, only a note that outlasts the next one was surely held.
    return tone.firm or all(tone.release > other.release + 0.4 for other in coming[0].tones)


def _set_length(chord: StemChord, limit: int | None, beats: Beats, in_thirds: set[int]) -> None:
    """A note ends at the next one, or on a beat. It may end between if beats are long."""
    start = chord.start
    played = start + max(chord.release - start, 1) / _ARTICULATION
    slow = beats.bpm[min(max(start // TICKS, 0), len(beats.bpm) - 1)] < _SLOW_BPM
    step = TICKS // (3 if beats.compound else 2) if slow or beats.quarters == 2 else TICKS
    played = min(played, chord.release + TICKS / 3)
    near = int(played // step) * step
    stops = {
        stop: abs(stop - played) + TICKS * _REST * (1 + (stop % TICKS > 0) / 2)
        for stop in (near, near + step, start - start % TICKS + TICKS)
        if stop > start
        and (limit is None or stop < limit)
        and (stop % TICKS == 0 or beats.compound or stop // TICKS not in in_thirds)
    }
    if limit is not None:
        stops[limit] = max(limit - played, 0)
    chord.stop = min(stops, key=stops.__getitem__)
    held_s = max(tone.release_s - tone.onset_s for tone in chord.tones)
    short = chord.release - start < _STACCATO * (chord.stop - start) and held_s < _STACCATO_S
    longest = TICKS / max(float(beats.quarters), 1)  # a beat, and no more than a quarter note
    chord.staccato = short and TICKS / 3 <= chord.stop - start <= longest
