"""The switching Kalman filter of Cemgil, Kappen and Barber (2006), which works on the waveform.

Example:
    >>> model = oscillator.Model(lowest_pitch=48, highest_pitch=84)
    >>> data = model.prepare("take.wav")
    >>> notes = model.notes(oscillator.decode(model, data), data)
"""

from jaxtrans.models.oscillator.data import Data
from jaxtrans.models.oscillator.decoding import decode
from jaxtrans.models.oscillator.kalman.em import em
from jaxtrans.models.oscillator.kalman.results import Filtered, Path
from jaxtrans.models.oscillator.kalman.switching import best_path, filter
from jaxtrans.models.oscillator.model import Model
from jaxtrans.models.oscillator.roll.chords import Chord, chord_search
from jaxtrans.models.oscillator.roll.search import SearchedRoll, window_search
from jaxtrans.models.oscillator.settings import (
    Cleaning,
    LineRules,
    LiveRules,
    Periodicity,
    Polyphony,
    Style,
)
from jaxtrans.models.oscillator.waveforms import NoteSound, Smoothed, smooth
from jaxtrans.priors.generators import Tolerance
from jaxtrans.priors.scoring import Scoring

__all__ = [
    "Chord",
    "Cleaning",
    "Data",
    "Filtered",
    "LineRules",
    "LiveRules",
    "Model",
    "NoteSound",
    "Path",
    "Periodicity",
    "Polyphony",
    "Scoring",
    "SearchedRoll",
    "Smoothed",
    "Style",
    "Tolerance",
    "best_path",
    "chord_search",
    "decode",
    "em",
    "filter",
    "smooth",
    "window_search",
]
