"""The switching Kalman filter of Cemgil, Kappen and Barber (2006), which works on the waveform.

Example:
    >>> model = oscillator.Model()
    >>> data = model.prepare("phrase.wav")
    >>> oscillator.filter(model, data, keep=8).log_evidence
"""

from jaxtrans.models.oscillator.chords import Chord, chord_search
from jaxtrans.models.oscillator.data import Data
from jaxtrans.models.oscillator.em import em
from jaxtrans.models.oscillator.model import Model
from jaxtrans.models.oscillator.results import Filtered, Path
from jaxtrans.models.oscillator.settings import Polyphony, Style
from jaxtrans.models.oscillator.switching import best_path, filter
from jaxtrans.priors.generators import Tolerance
from jaxtrans.priors.scoring import Scoring

__all__ = [
    "Chord",
    "Data",
    "Filtered",
    "Model",
    "Path",
    "Polyphony",
    "Scoring",
    "Style",
    "Tolerance",
    "best_path",
    "chord_search",
    "em",
    "filter",
]
