"""Reading MusicXML: its bars as written, the order that they are played in, and their sound."""

from jaxtrans.formats.scores.playback import decode_musicxml

__all__ = ["decode_musicxml"]
