"""One port's sixteen channels, and the system-exclusive messages that set them up.

The messages are General MIDI's, Roland's (GS) and Yamaha's (XG). GS and XG both write bytes to
addresses in the instrument's memory, so one table says where each keeps the settings that we read.
"""

from typing import NamedTuple

from jaxtrans.formats.midi.channel import Channel
from jaxtrans.formats.midi.events import DRUMS

_BANK = 0  # the controller
_XG_DRUM_BANKS = (126, 127)  # other instruments keep pitched sounds there
_GM2_DRUM_BANK, _GM2_PITCHED_BANK = 120, 121
_CENTRE = 64
_TUNE_CENTRE = 0x400  # GS and XG tune in tenths of a cent, as four bytes of four bits each


class _Addresses(NamedTuple):
    """``parts`` has the first address of each channel's settings, from which the last two count."""

    reset: int
    tune: int
    transpose: int
    parts: tuple[int, ...]
    part_mode: int
    part_transpose: int


def _address(high: int, middle: int, low: int) -> int:
    return high << 14 | middle << 7 | low


_GS = _Addresses(
    reset=_address(0x40, 0, 0x7F),
    tune=_address(0x40, 0, 0),
    transpose=_address(0x40, 0, 5),
    parts=tuple(_address(0x40, 0x10 + block, 0) for block in (*range(1, 10), 0, *range(10, 16))),
    part_mode=0x15,
    part_transpose=0x16,
)
_XG = _Addresses(
    reset=_address(0, 0, 0x7E),
    tune=_address(0, 0, 0),
    transpose=_address(0, 0, 6),
    parts=tuple(_address(8, part, 0) for part in range(16)),
    part_mode=7,
    part_transpose=8,
)


class Synthesiser:
    """``drums`` holds the numbers of the channels that are drum parts now."""

    def __init__(self) -> None:
        self.channels = [Channel() for _ in range(16)]
        self._reset()

    def _reset(self, *, xg: bool = False) -> None:
        self.drums, self._xg, self._banks = {DRUMS}, xg, [0] * 16
        self._fine_cents, self._semitones, self._part_semitones = 0.0, 0, [0] * 16
        self._tune_digits = [0, _TUNE_CENTRE >> 8, 0, 0]

    def control(self, time_s: float, channel: int, number: int, value: int) -> None:
        if number == _BANK:
            self._banks[channel] = value
        elif channel not in self.drums:
            self.channels[channel].control(time_s, number, value)

    def program(self, channel: int, program: int) -> None:
        """A choice of bank takes effect here."""
        self.channels[channel].program, bank = program, self._banks[channel]
        if bank == _GM2_DRUM_BANK or (self._xg and bank in _XG_DRUM_BANKS):
            self.drums.add(channel)
        elif bank == _GM2_PITCHED_BANK:
            self.drums.discard(channel)

    def system_exclusive(self, time_s: float, data: bytes) -> None:
        """``data`` lies between the F0 and the F7. Its second byte names a device; any will do."""
        match list(data):
            case [0x7E, _, 0x09, 1 | 2 | 3]:  # General MIDI on or off
                self._reset()
            case [0x7F, _, 0x04, 0x03, low, high]:  # master fine tuning
                self._fine_cents = 100 * ((high + low / 128) / _CENTRE - 1)
            case [0x7F, _, 0x04, 0x04, _, high]:  # master coarse tuning
                self._semitones = high - _CENTRE
            case [0x41, _, 0x42, 0x12, 0x00, 0x00, 0x7F, *_]:  # a later GS instrument's reset
                self._reset()
            case [0x41, _, 0x42, 0x12, high, middle, low, *values, _]:  # the last is a checksum
                self._write(_GS, _address(high, middle, low), values)
            case [0x43, device, 0x4C, high, middle, low, *values] if device >> 4 == 1:
                self._write(_XG, _address(high, middle, low), values)
            case _:
                return
        for channel, semitones in zip(self.channels, self._part_semitones, strict=True):
            channel.tune(time_s, self._fine_cents + 100 * (self._semitones + semitones))

    def _write(self, places: _Addresses, first: int, values: list[int]) -> None:
        for address, value in enumerate(values, start=first):
            if address == places.reset:
                self._reset(xg=places is _XG)
            elif 0 <= address - places.tune < len(self._tune_digits):
                self._tune_digits[address - places.tune] = value & 0xF
                tune = sum(
                    digit << 4 * place for place, digit in enumerate(self._tune_digits[::-1])
                )
                self._fine_cents = (tune - _TUNE_CENTRE) / 10
            elif address == places.transpose:
                self._semitones = value - _CENTRE
            elif (start := address - places.part_mode) in places.parts:
                (self.drums.add if value else self.drums.discard)(places.parts.index(start))
            elif (start := address - places.part_transpose) in places.parts:
                self._part_semitones[places.parts.index(start)] = value - _CENTRE
