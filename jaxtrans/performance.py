"""Score, tempo and sound in one model, after Cemgil, Kappen and Barber (2003).

Example:
    >>> model = performance.Model()
    >>> data = model.prepare("phrase.wav")
    >>> model.notes(performance.particle_filter(model, data, key).latents, data)
"""

from jaxtrans.models.performance.data import Data
from jaxtrans.models.performance.lineage import Filtered, particle_filter
from jaxtrans.models.performance.model import Model
from jaxtrans.priors.generators import Tolerance
from jaxtrans.priors.scoring import Scoring
from jaxtrans.priors.timer import Timer

__all__ = ["Data", "Filtered", "Model", "Scoring", "Timer", "Tolerance", "particle_filter"]
