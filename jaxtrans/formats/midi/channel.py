"""One channel of a synthesiser: it receives messages, and keeps the notes that they sound."""

from collections import defaultdict, deque
from dataclasses import dataclass

from jaxtrans.core.music.note import Note
from jaxtrans.formats.midi.events import SUSTAIN, WHEEL_SEMITONES, WHEEL_STEPS

_DATA_COARSE, _DATA_FINE, _SOSTENUTO = 6, 38, 66
_UNREGISTERED, _PARAMETER_FINE, _PARAMETER_COARSE = (98, 99), 100, 101
_ALL_SOUND_OFF, _RESET_CONTROLLERS, _ALL_NOTES_OFF = 120, 121, 123  # and each change of mode above
# Registered parameters, by their coarse and fine numbers.
_BEND_RANGE, _FINE_TUNING, _COARSE_TUNING, _NO_PARAMETER = (0, 0), (0, 1), (0, 2), (127, 127)
_CENTRE = 64  # of a controller


@dataclass(eq=False)
class _StruckNote:
    onset_s: float
    pitch: int
    velocity: int
    instrument: str
    bends: list[tuple[float, float]]
    release_s: float | None = None
    offset_s: float | None = None
    caught: bool = False  # by the sostenuto pedal


class Channel:
    def __init__(self) -> None:
        self.program: int | None = None
        self.pedal: list[tuple[float, float]] = []
        self.num_bends = 0
        self._down_s: float | None = None
        self._sostenuto, self._wheel, self._cents = False, 0, 0.0
        self._selected, self._master_cents = _NO_PARAMETER, 0.0
        self._parameters = {
            _BEND_RANGE: [WHEEL_SEMITONES, 0],
            _FINE_TUNING: [_CENTRE, 0],
            _COARSE_TUNING: [_CENTRE, 0],
        }
        self._struck: list[_StruckNote] = []
        self._audible: list[_StruckNote] = []  # those that the wheel may still reach
        self._pressed: defaultdict[int, deque[_StruckNote]] = defaultdict(deque)
        self._held: defaultdict[int, list[_StruckNote]] = defaultdict(list)  # by a pedal alone

    def press(self, time_s: float, pitch: int, velocity: int, instrument: str) -> None:
        for note in self._held.pop(pitch, ()):
            note.offset_s = time_s
        bends = [(0.0, self._cents)] if self._cents else []
        note = _StruckNote(time_s, pitch, velocity, instrument, bends)
        for notes in (self._struck, self._audible, self._pressed[pitch]):
            notes.append(note)

    def release(
        self, time_s: float, pitch: int, keep: int = 0, hold_s: float | None = None
    ) -> None:
        """End the oldest note on a key, and all others but ``keep``, for later note-offs."""
        queue = self._pressed[pitch]
        for _ in range(min(len(queue), max(1, len(queue) - keep))):
            note = queue.popleft()
            note.release_s = time_s
            if hold_s is not None:
                note.release_s, note.offset_s = sorted((time_s, round(time_s + hold_s, 9)))
            elif self._down_s is not None or note.caught:
                self._held[pitch].append(note)
            else:
                note.offset_s = time_s

    def tune(self, time_s: float, master_cents: float) -> None:
        """Set the synthesiser's own tuning, to which the channel's is added."""
        if master_cents != self._master_cents:
            self._master_cents = master_cents
            self.bend(time_s, self._wheel)

    def bend(self, time_s: float, wheel: int) -> None:
        self._wheel = wheel
        reach, fine, coarse = self._parameters.values()
        tuning = 100 * (coarse[0] - _CENTRE + (fine[0] + fine[1] / 128) / _CENTRE - 1)
        self._cents = (
            self._master_cents + tuning + (100 * reach[0] + reach[1]) * wheel / WHEEL_STEPS
        )
        self._audible = [n for n in self._audible if n.offset_s is None or n.offset_s > time_s]
        self.num_bends += len(self._audible)
        for note in self._audible:
            after_s = round(time_s - note.onset_s, 9)
            if note.bends and note.bends[-1][0] == after_s:
                note.bends.pop()
            if note.bends or self._cents or after_s:
                note.bends.append((after_s, self._cents))

    def control(self, time_s: float, number: int, value: int) -> None:
        if number == SUSTAIN:
            self._sustain(time_s, value >= _CENTRE)
        elif number == _SOSTENUTO:
            self._catch(time_s, value >= _CENTRE)
        elif number == _PARAMETER_COARSE:
            self._selected = value, self._selected[1]
        elif number == _PARAMETER_FINE:
            self._selected = self._selected[0], value
        elif number in _UNREGISTERED:
            self._selected = _NO_PARAMETER
        elif number in (_DATA_COARSE, _DATA_FINE) and self._selected in self._parameters:
            coarse = self._parameters[self._selected][0]
            self._parameters[self._selected] = (
                [coarse, value] if number == _DATA_FINE else [value, 0]
            )
            if self._wheel or self._selected != _BEND_RANGE:
                self.bend(time_s, self._wheel)
        elif number == _RESET_CONTROLLERS:
            self._selected = _NO_PARAMETER
            self._sustain(time_s, False)
            self._catch(time_s, False)
            if self._wheel:
                self.bend(time_s, 0)
        elif number == _ALL_SOUND_OFF or number >= _ALL_NOTES_OFF:
            for pitch in self._pressed:
                self.release(time_s, pitch)
            if number == _ALL_SOUND_OFF:
                self._damp(time_s, everything=True)

    def finish(self, time_s: float) -> list[Note]:
        """All the notes. Those that still sound end now."""
        self.control(time_s, _ALL_SOUND_OFF, 0)
        self._sustain(time_s, False)
        return [_finished(note) for note in self._struck]

    def _sustain(self, time_s: float, down: bool) -> None:
        if down and self._down_s is None:
            self._down_s = time_s
        elif not down and self._down_s is not None:
            self.pedal.append((self._down_s, time_s))
            self._down_s = None
            self._damp(time_s)

    def _catch(self, time_s: float, down: bool) -> None:
        """The sostenuto pedal holds only the keys that were down when it was pressed."""
        if down != self._sostenuto:
            self._sostenuto = down
            for notes in (*self._pressed.values(), *(() if down else self._held.values())):
                self.num_bends += len(notes)  # as costly as a bend, so under the same limit
                for note in notes:
                    note.caught = down
            if self._down_s is None:
                self._damp(time_s)

    def _damp(self, time_s: float, everything: bool = False) -> None:
        held, self._held = self._held, defaultdict(list)
        for note in (note for notes in held.values() for note in notes):
            if note.caught and not everything:
                self._held[note.pitch].append(note)
            else:
                note.offset_s = time_s


def _finished(note: _StruckNote) -> Note:
    assert note.offset_s is not None
    length_s = round(note.offset_s - note.onset_s, 9)
    bends = tuple(bend for bend in note.bends if bend[0] < length_s or not bend[0])
    return Note(
        note.onset_s,
        note.offset_s,
        note.pitch,
        note.velocity,
        note.instrument,
        bends=bends if any(cents for _, cents in bends) else (),
        release_s=note.release_s,
    )
