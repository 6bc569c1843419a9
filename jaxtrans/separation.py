"""The model behind ``separate`` and ``edit``: a comb of partials for each known note.

>>> church = separation.Model(partials=separation.CombRules(after_s=1.0))
>>> tune = jaxtrans.Transcription([jaxtrans.Note(0.0, 0.5, 60, instrument="organ")])
>>> jaxtrans.separate("take.wav", given=tune, sound=church)
Separation(organ, residual)
"""

from jaxtrans.models.separation.amplitudes import TimbrePrior
from jaxtrans.models.separation.combs import CombRules
from jaxtrans.models.separation.model import Model

__all__ = ["CombRules", "Model", "TimbrePrior"]
