"""Score, tempo and sound in one model, after Cemgil, Kappen and Barber (2003).

Example:
    >>> model = performance.Model()
    >>> data = model.prepare("take.wav")
    >>> notes = model.notes(performance.decode(model, data), data)
"""

from jaxtrans.models.performance.data import Data
from jaxtrans.models.performance.filter.filtering import Filtered, decode, particle_filter
from jaxtrans.models.performance.loudness import Loudness
from jaxtrans.models.performance.model import Model
from jaxtrans.models.performance.score import ScorePositions, score_positions
from jaxtrans.models.performance.spectrum import SpectralFactor
from jaxtrans.priors.generators import Tolerance
from jaxtrans.priors.scoring import Scoring
from jaxtrans.priors.timer import Timer

__all__ = [
    "Data",
    "Filtered",
    "Loudness",
    "Model",
    "ScorePositions",
    "Scoring",
    "SpectralFactor",
    "Timer",
    "Tolerance",
    "decode",
    "particle_filter",
    "score_positions",
]
