"""Notation: from played notes and their beats to a MusicXML score.

``layout`` runs the steps in order: ``timeline``, ``keys``, ``parts`` with ``hands``, ``quantise``
and ``voices``, or ``percussion`` for drums. ``writer`` then cuts each bar into ``values`` and makes
its ``elements``.
"""

from jaxtrans.formats.notation.writer import encode_musicxml

__all__ = ["encode_musicxml"]
