"""Hierarchical eigeninstruments: the ``eigen`` model, which gives each part its own notes.

>>> model = eigen.Model(parts=["flute", "violin"])
>>> data = model.prepare("take.wav")
>>> notes = model.notes(eigen.decode(model, data), data)
"""

from jaxtrans.models.eigen.data import Data
from jaxtrans.models.eigen.decoding import decode
from jaxtrans.models.eigen.em import em
from jaxtrans.models.eigen.model import Model, TimbreSearch
from jaxtrans.models.eigen.notes import PartNaming

__all__ = ["Data", "Model", "PartNaming", "TimbreSearch", "decode", "em"]
