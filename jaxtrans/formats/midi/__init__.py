"""Standard MIDI files."""

from jaxtrans.formats.midi.reader import decode_midi
from jaxtrans.formats.midi.writer import encode_midi

__all__ = ["decode_midi", "encode_midi"]
