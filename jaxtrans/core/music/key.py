"""Musical keys. A note's *name* is its place on the line of fifths: F is -1, C is 0 and F# is 6."""

import re
from typing import NamedTuple, Self

import numpy as np

from jaxtrans.core.errors import JaxtransError

LETTERS = "FCGDAEB"
TONICS, MINOR = np.arange(24) % 12, np.arange(24) // 12  # of the 24 keys, by pitch class


class Key(NamedTuple):
    """``fifths`` counts the signature's sharps, or its flats if negative."""

    fifths: int
    minor: bool

    @property
    def tonic(self) -> int:
        return self.fifths + 3 * self.minor

    @property
    def number(self) -> int:
        """Which of the 24 keys it is."""
        return 7 * self.tonic % 12 + 12 * self.minor

    @classmethod
    def parse(cls, text: str) -> Self:
        """From a name such as ``Bb major``, ``F# minor``, ``Eb`` or ``Am``."""
        plain = str(text).strip().replace("♯", "#").replace("♭", "b")
        named = re.fullmatch(r"([A-Ga-g])([#b]?)[ _-]*((?i:major|maj|minor|min)|m|)", plain)
        if named:
            minor = named[3].lower() in ("minor", "min", "m")
            sharps = {"#": 1, "b": -1, "": 0}[named[2]]
            fifths = LETTERS.index(named[1].upper()) - 1 + 7 * sharps - 3 * minor
            return cls(fifths - 12 * (fifths > 7) + 12 * (fifths < -7), minor)
        raise JaxtransError(f"{text!r} is not a key, such as 'Bb major' or 'F# minor'")

    @classmethod
    def numbered(cls, number: int, near: int | None = None) -> Self:
        """Named to lie near a signature. Without one, six accidentals are F# major or Eb minor."""
        minor = bool(MINOR[number])
        lowest = -5 - minor if near is None else near - 6
        return cls(int(lowest + (7 * TONICS[number] - 3 * minor - lowest) % 12), minor)
