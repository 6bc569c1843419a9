"""Pitch units. A pitch is a MIDI number: 69 is A4 at 440 Hz."""

import re

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

LOWEST_KEY = 21
HIGHEST_KEY = 108
NUM_KEYS = HIGHEST_KEY - LOWEST_KEY + 1
HIGHEST_TRACKED = 104  # the last pitch that the tracker's rate of 8 kHz can carry

_STEPS = {"c": 0, "d": 2, "e": 4, "f": 5, "g": 7, "a": 9, "b": 11}
_ACCIDENTALS = {"": 0, "#": 1, "s": 1, "♯": 1, "b": -1, "♭": -1}


def pitch_to_hz(pitch: ArrayLike) -> Float[np.ndarray, "..."]:
    return 440.0 * 2.0 ** ((np.asarray(pitch) - 69.0) / 12)


def hz_to_pitch(hz: ArrayLike) -> Float[np.ndarray, "..."]:
    return 69.0 + 12 * np.log2(np.asarray(hz) / 440.0)


def parse_pitch(text: str) -> int | None:
    """The pitch that ``60``, ``C4``, ``F#3``, ``Fs3`` or ``Bb2`` names; None for anything else."""
    if re.fullmatch(r"[0-9]{1,3}", text):
        pitch = int(text)
    elif named := re.fullmatch(r"([a-g])([#s♯b♭]?)([0-9])", text.lower()):
        pitch = 12 * (int(named[3]) + 1) + _STEPS[named[1]] + _ACCIDENTALS[named[2]]
    else:
        return None
    return pitch if pitch <= 127 else None
