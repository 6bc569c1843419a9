"""Spectrogram factorization for piano: the ``intensity`` and ``variance`` models.

>>> model = factorization.Model()
>>> data = model.prepare("take.wav")
>>> notes = model.notes(factorization.decode(model, data), data)
"""

from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.decoding import decode
from jaxtrans.models.factorization.factors.em import em
from jaxtrans.models.factorization.factors.gibbs import gibbs
from jaxtrans.models.factorization.factors.variational import vb
from jaxtrans.models.factorization.model import Model
from jaxtrans.models.factorization.notes import NoteRules
from jaxtrans.models.factorization.roll.em import joint_em
from jaxtrans.models.factorization.roll.gibbs import roll_gibbs
from jaxtrans.models.factorization.roll.search import restrict, search
from jaxtrans.models.factorization.settings import RollSampling, RollSearch, TemplateAdaptation

__all__ = [
    "Data",
    "Model",
    "NoteRules",
    "RollSampling",
    "RollSearch",
    "TemplateAdaptation",
    "decode",
    "em",
    "gibbs",
    "joint_em",
    "restrict",
    "roll_gibbs",
    "search",
    "vb",
]
